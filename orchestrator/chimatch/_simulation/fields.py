"""Where objects are scattered, and steps across the sphere."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chimatch._simulation.calls import read_call
from chimatch_kernel.problems import ChimatchError

Floats = NDArray[np.float64]
_FORMS = {"cone": ("ra", "dec", "radius"), "box": ("ra1", "ra2", "dec1", "dec2"), "sky": ()}
_DEG2_PER_SR = math.degrees(1) ** 2


@dataclass(frozen=True)
class Cone:
    ra: float
    dec: float
    radius: float

    def __str__(self) -> str:
        return f"cone({self.ra:.14g}, {self.dec:.14g}, {self.radius:.14g})"

    @property
    def area_deg2(self) -> float:
        return 4 * math.pi * math.sin(math.radians(self.radius) / 2) ** 2 * _DEG2_PER_SR

    def scaled(self, scale: float) -> "Cone":
        half_chord = min(1, math.sqrt(scale) * math.sin(math.radians(self.radius) / 2))
        return Cone(self.ra, self.dec, math.degrees(2 * math.asin(half_chord)))

    def scatter(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        distance = 2 * np.arcsin(np.sqrt(rng.random(count)) * math.sin(math.radians(self.radius) / 2))
        return step(self.ra, self.dec, distance, rng.uniform(0, 2 * math.pi, count))


@dataclass(frozen=True)
class Box:
    """Runs east from `ra` for `width` degrees."""

    ra: float
    width: float
    dec1: float
    dec2: float

    def __str__(self) -> str:
        if self.width == 360 and (self.dec1, self.dec2) == (-90, 90):
            return "sky"
        ra1, ra2 = (0, 360) if self.width == 360 else (self.ra % 360, (self.ra + self.width) % 360 or 360)
        return f"box({ra1:.14g}, {round(ra2, 11):.14g}, {self.dec1:.14g}, {self.dec2:.14g})"

    @property
    def _sines(self) -> tuple[float, float]:
        return math.sin(math.radians(self.dec1)), math.sin(math.radians(self.dec2))

    @property
    def area_deg2(self) -> float:
        low, high = self._sines
        return math.radians(self.width) * (high - low) * _DEG2_PER_SR

    def scaled(self, scale: float) -> "Box":
        """Grows alike both ways about its middle, as far as the sphere allows."""
        low, high = self._sines
        area = self.width * (high - low) * scale
        width = min(360, max(self.width * math.sqrt(scale), area / 2))
        height = min(2, area / width)
        low = max(-1, min((low + high - height) / 2, 1 - height))
        dec1, dec2 = (math.degrees(math.asin(min(1, sine))) for sine in (low, low + height))
        return Box(self.ra + (self.width - width) / 2, width, dec1, dec2)

    def scatter(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        ra = (self.ra + rng.uniform(0, self.width, count)) % 360
        return ra, np.degrees(np.arcsin(rng.uniform(*self._sines, count)))


def read_field(footprint: str, scale: float) -> Cone | Box:
    """The footprint, grown to `scale` times its area."""
    field: Cone | Box
    match read_call(footprint, "a footprint that can be simulated", _FORMS):
        case "cone", [ra, dec, radius] if abs(dec) <= 90 and 0 < radius <= 180:
            field = Cone(ra % 360, dec, radius)
        case "box", [ra1, ra2, dec1, dec2] if -90 <= dec1 < dec2 <= 90 and 0 < abs(ra2 - ra1) <= 360:
            field = Box(ra1, (ra2 - ra1) % 360 or 360, dec1, dec2)
        case "sky", []:
            field = Box(0, 360, -90, 90)
        case _:
            raise ChimatchError(
                f'the footprint "{footprint}" is empty or off the sphere',
                hint="Angles are in degrees, declinations lie from -90 to 90, and dec1 is below dec2.",
            )
    most = 4 * math.pi * _DEG2_PER_SR / field.area_deg2
    if not 0 < scale <= most * (1 + 1e-12):
        raise ChimatchError(
            f"a scale of {scale:g} is impossible for {footprint}",
            hint=f"Give one above 0 and at most {most:.6g}, which is the whole sky.",
        )
    return field if scale == 1 else field.scaled(scale)


def step(
    ra: Floats | float, dec: Floats | float, distance_rad: Floats, bearing_rad: Floats
) -> tuple[Floats, Floats]:
    """Where a great circle leads, setting out at a bearing east of north. Exact at the poles too."""
    sin_dec, cos_dec = np.sin(np.radians(dec)), np.cos(np.radians(dec))
    up, across = np.cos(distance_rad), np.sin(distance_rad)
    north, east = across * np.cos(bearing_rad), across * np.sin(bearing_rad)
    # Axes turned about the pole so that the start is at RA 0.
    x, z = up * cos_dec - north * sin_dec, up * sin_dec + north * cos_dec
    # Twice, because a tiny negative angle first rounds to 360.
    return (ra + np.degrees(np.arctan2(east, x))) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, east)))
