"""Array types, and the few array operations that the whole kernel shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
# Named arrays. In a table of sources or tuples, all have one length along their first axis.
Table = dict[str, Array]


def length(table: Table) -> int:
    return len(next(iter(table.values()))) if table else 0


def take(table: Table, rows: Array | slice) -> Table:
    if isinstance(rows, slice):
        return {name: column[rows] for name, column in table.items()}
    if rows.dtype == bool:
        rows = np.flatnonzero(rows)
    return {name: column.take(rows, axis=0) for name, column in table.items()}


def concatenate(tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return dict(tables[0])
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def expand(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Every position in the ranges [start, start + count), and the range that each came from."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]


def middle(values: Floats) -> float:
    """The upper median. np.median would import numpy.ma, which takes a twentieth of a quick run."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def scramble(keys: Array) -> Ints:
    """A well-mixed 64-bit hash of 64-bit integers (the SplitMix64 finaliser)."""
    bits = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (bits ^ (bits >> np.uint64(31))).view(np.int64)


def unit_hash(keys: Array) -> Floats:
    """A number in [0, 1) that looks random and depends on the key alone."""
    return (scramble(keys).view(np.uint64) >> np.uint64(11)) / 2.0**53


def batches(costs: Ints, budget: int) -> list[slice]:
    """Consecutive rows in runs that cost about `budget`; one costly row can take a run past it."""
    total = np.cumsum(costs)
    if not len(costs) or total[-1] <= budget:
        return [slice(0, len(costs))]
    cuts = sorted({0, len(costs), *np.searchsorted(total, np.arange(budget, total[-1], budget)).tolist()})
    return [slice(start, stop) for start, stop in zip(cuts, cuts[1:], strict=False)]


def slices(rows: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
