"""Catalogues with known truth. Nothing here uses the kernel's geometry, so that it can judge the kernel."""

from chimatch._simulation.sky import Magnitudes, Sky, simulate

__all__ = ["Magnitudes", "Sky", "simulate"]
