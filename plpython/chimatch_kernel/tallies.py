"""Sparse sums by bin. Tallies of tiles add up to the tally of the sky, in any order."""

import numpy as np

from .arrays import Array, Floats

# One row for each bin in use, in rising order: the bin's number, then its sums.
Tally = Floats
_DENSE_BINS = 1 << 16


def tally(bins: Array, *weights: Array | None) -> Tally:
    """The sum of each array of weights in each bin. None counts the rows."""
    if not len(bins):
        return np.zeros((0, 1 + len(weights)))
    bins = bins.astype(np.int64, copy=False)
    lowest = bins.min()
    spread = bins.max() - lowest
    if not spread:
        return np.array([[lowest, *(len(bins) if w is None else w.sum() for w in weights)]], float)
    if spread < _DENSE_BINS:
        places = bins - lowest
        counts = np.bincount(places)
        used = np.flatnonzero(counts)
        sums = (counts if w is None else np.bincount(places, w) for w in weights)
        return np.column_stack([used + lowest, *(own[used] for own in sums)]).astype(float)
    numbers, places = np.unique(bins, return_inverse=True)
    return np.column_stack([numbers, *(np.bincount(places, w) for w in weights)]).astype(float)


def added(*tallies: Tally) -> Tally:
    rows = np.concatenate(tallies)
    return tally(rows[:, 0], *rows[:, 1:].T)


def dense(counts: Tally | None, bins: int) -> Floats:
    """The first sum of every bin from 0 up."""
    values = np.zeros(bins)
    if counts is not None:
        values[counts[:, 0].astype(np.int64)] = counts[:, 1]
    return values
