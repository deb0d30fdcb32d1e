"""The bounded, uniform samples of tuples from which likelihoods are learned."""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Table, take


class Sample(NamedTuple):
    """Accepted tuples of one sub-match, each drawn with the same probability."""

    # One table for each catalogue of the subset, in rising order: `key`, `ra`, `dec`, the covariance
    # and, where the catalogue has them, `magnitudes` (tuples × bands, NaN where missing).
    members: list[Table]
    chi2: Floats
    # Under the `positions` model whatever the run's own, tuples × hypotheses. Above six sources, the
    # first column alone.
    posteriors: Floats
    # The whole sub-match's expected count under each hypothesis, the real one first.
    expected: Floats
    # The whole sub-match's number of tuples.
    found: int
    # The covariance columns of each tuple's weighted mean.
    merged: Table

    def in_key_order(self) -> "Sample":
        order = np.lexsort([member["key"] for member in self.members])
        return self._replace(
            members=[take(member, order) for member in self.members],
            chi2=self.chi2[order],
            posteriors=self.posteriors[order],
            merged=take(self.merged, order),
        )
