"""Judges probabilities against a simulation's truth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def hypothesis_labels(names: Sequence[str]) -> list[str]:
    """In the order of the result's `posteriors`."""
    return [_label(groups, names) for groups in _growth_strings(len(names))]


def true_hypotheses(objects: Sequence[ArrayLike]) -> NDArray[np.intp]:
    """For tuples of one sub-match, given each member's object: the truth's place in `posteriors`."""
    members = np.column_stack(objects)
    n = members.shape[1]
    # A partition is known by the first member of each member's group.
    firsts = (members[:, :, None] == members[:, None, :]).argmax(axis=2)
    digits = n ** np.arange(n - 1, -1, -1)
    known = np.array([[groups.index(group) for group in groups] for groups in _growth_strings(n)]) @ digits
    return np.searchsorted(known, firsts @ digits)


def true_labels(objects: Mapping[str, ArrayLike]) -> NDArray[Any]:
    """As `best_hypothesis` would have them, for rows of any sub-matches. Object 0 stands for no source."""
    names, members = np.array(list(objects)), np.column_stack(list(objects.values()))
    labels = np.empty(len(members), dtype=object)
    for present in np.unique(members != 0, axis=0):
        rows = ((members != 0) == present).all(axis=1)
        places = true_hypotheses(list(members[rows][:, present].T))
        labels[rows] = np.array(hypothesis_labels(list(names[present])), dtype=object)[places]
    return labels


def calibration_error(probability: ArrayLike, is_true: ArrayLike) -> float:
    """Over ten equal bins of probability, the sum of |Σ p - number true|, for each tuple."""
    p = np.asarray(probability, dtype=float)
    excess = np.bincount(np.minimum(p * 10, 9).astype(int), weights=p - np.asarray(is_true))
    return float(np.abs(excess).sum() / len(p))


def brier_score(probability: ArrayLike, is_true: ArrayLike) -> float:
    return float(np.mean((np.asarray(probability, dtype=float) - np.asarray(is_true)) ** 2))


def found_at_purity(probability: ArrayLike, is_true: ArrayLike, purity: float = 0.9) -> int:
    """The most true tuples that any threshold on the probability selects at this purity or better."""
    p = np.asarray(probability, dtype=float)
    order = np.argsort(-p)
    found = np.cumsum(np.asarray(is_true)[order])
    # No threshold can part equal probabilities.
    can_cut = np.diff(p[order], append=-np.inf) != 0
    return int(found[can_cut & (found / np.arange(1, len(p) + 1) >= purity)].max(initial=0))


def promised_at_purity(probability: ArrayLike, purity: float = 0.9) -> NDArray[np.intp]:
    """The rows a user would take: the likeliest, while their mean probability is the purity or more."""
    p = np.asarray(probability, dtype=float)
    order = np.argsort(-p)
    return order[np.cumsum(p[order]) >= purity * np.arange(1, len(p) + 1)]


def _growth_strings(n: int) -> list[tuple[int, ...]]:
    """Each member's group, for every partition of n members, in lexical order."""
    strings: list[tuple[int, ...]] = [(0,)]
    for _ in range(n - 1):
        strings = [(*groups, group) for groups in strings for group in range(max(groups) + 2)]
    return strings


def _label(groups: tuple[int, ...], names: Sequence[str]) -> str:
    members = list(zip(names, groups, strict=True))
    return "|".join(
        "+".join(name for name, its in members if its == group) for group in range(max(groups) + 1)
    )
