"""Subsets of catalogues as bit masks, and hypotheses as partitions of them."""

from collections.abc import Sequence
from functools import lru_cache

# The groups of a partition, each a bit mask, in the order of their first members.
Hypothesis = tuple[int, ...]


def members_of(subset: int) -> list[int]:
    return [place for place in range(subset.bit_length()) if subset >> place & 1]


def subsets(n: int) -> list[int]:
    """Every subset of two or more of n catalogues, by rising size."""
    return sorted((mask for mask in range(1 << n) if mask.bit_count() > 1), key=_size_then_members)


def _size_then_members(subset: int) -> tuple[int, list[int]]:
    return subset.bit_count(), members_of(subset)


def groups_of(subset: int) -> list[int]:
    """Every non-empty part of a subset, itself last."""
    return [mask for mask in range(1, subset + 1) if mask & subset == mask]


def spread(mask: int, subset: int) -> int:
    """A mask over a tuple's members as a mask over all the catalogues."""
    return sum(1 << catalogue for place, catalogue in enumerate(members_of(subset)) if mask >> place & 1)


@lru_cache(maxsize=512)
def hypotheses(subset: int) -> tuple[Hypothesis, ...]:
    """The partitions of a subset in restricted-growth order: all one object first, all apart last."""
    partitions: list[Hypothesis] = [()]
    for member in members_of(subset):
        bit = 1 << member
        partitions = [
            (*groups[:place], (groups[place] if place < len(groups) else 0) | bit, *groups[place + 1 :])
            for groups in partitions
            for place in range(len(groups) + 1)
        ]
    return tuple(partitions)


def label(hypothesis: Hypothesis, names: Sequence[str]) -> str:
    return "|".join("+".join(names[member] for member in members_of(group)) for group in hypothesis)
