"""Learned ratios: the density of a group's measures among real groups, over that in the field.

A source's measures are its magnitudes, the size of its error, or both. What is learned is a table:

    measures                whether magnitudes, and errors, are measures
    scale.C.M               the normal scores of catalogue C's measure M; absent if that never varies
    field.C.*               the mixture of C's scores in the field
    real.G.F.*              the mixture of group G's scores, fitted without the tuples of fold F
    folds.G                 the number of those folds
    unrelated.G             the share of real groups that look like unrelated sources
    heirs.G                 for a group with no mixture, the smaller groups whose mean ratio it takes
    widths                  each catalogue's number of scores
    errors.*                beside magnitudes, the same table for errors alone
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints, Table, scramble
from .covariance import Covariance
from .hypotheses import members_of
from .mixtures import Mixture
from .normal_scores import normal_scores

# No sample of the field is large enough to vouch for more than this from one more source.
_MOST_LOG_RATIO_PER_SOURCE = 11.0


def is_placeholder(magnitudes: Floats) -> Bools:
    """Whether each value stands for a null, as infinities, -9.99, ±99, ±999 and ±9999 do."""
    size = np.abs(magnitudes)
    nines = (size >= 99) & (size <= 100) | (size >= 999) & (size <= 1000) | (size >= 9999) & (size <= 10000)
    return nines | (size > 1e18) | (magnitudes < -9.989) & (magnitudes > -10)


def magnitudes_of(sources: Table) -> Floats:
    """Bands × sources, NaN where there is no measurement."""
    if "magnitudes" not in sources:
        return np.empty((0, len(sources["key"])))
    magnitudes = np.array(sources["magnitudes"].T, dtype=float, order="C")
    magnitudes[is_placeholder(magnitudes)] = np.nan
    return magnitudes


def measures_of(learned: Table, sources: Table) -> list[Floats]:
    with_magnitudes, with_errors = learned["measures"]
    measures = list(magnitudes_of(sources)) if with_magnitudes else []
    if with_errors:
        # Equal ellipses at different angles differ by rounding, which must not count as variety.
        measures.append(np.log(Covariance.of(sources).determinant()).round(6))
    return measures


def scores_of(learned: Table, catalogue: int, sources: Table) -> Floats:
    scores = [
        normal_scores(learned[name], values, sources["key"])
        for place, values in enumerate(measures_of(learned, sources))
        if (name := f"scale.{catalogue}.{place}") in learned
    ]
    return np.array(scores).reshape(len(scores), len(sources["key"]))


def prefixed(prefix: str, table: Table) -> Table:
    return {f"{prefix}.{name}": column for name, column in table.items()}


def errors_alone(learned: Table) -> Table:
    return {name.removeprefix("errors."): learned[name] for name in learned if name.startswith("errors.")}


def _mixture(learned: Table, prefix: str) -> Mixture:
    return Mixture(*(learned[f"{prefix}.{name}"] for name in Mixture._fields))


def is_fitted(learned: Table, group: int) -> bool:
    return f"unrelated.{group}" in learned


def is_informed(learned: Table, group: int) -> bool:
    return is_fitted(learned, group) or f"heirs.{group}" in learned


def tuple_hashes(members: list[Table]) -> Ints:
    """A non-negative hash of each tuple's keys, whatever the order of its members."""
    return scramble(reduce(np.add, (scramble(member["key"]) for member in members))) & (2**62 - 1)


def bounded(log_ratio: Floats, unrelated: float, size: int) -> Floats:
    """A mixture's ratio, allowing for real groups that no mixture describes."""
    capped = np.minimum(log_ratio, _MOST_LOG_RATIO_PER_SOURCE * max(size - 1, 1))
    return np.log((1 - unrelated) * np.exp(capped) + unrelated)


class Scored(NamedTuple):
    scores: Floats
    log_field: Floats


class Ratios:
    """The learned ratios of some tuples' groups. What groups share is worked out once."""

    def __init__(self, learned: Table, subset: int, members: list[Table]) -> None:
        self.learned = learned
        self.members = dict(zip(members_of(subset), members, strict=True))
        self.count = len(members[0]["key"])
        self._errors = (
            Ratios(errors_alone(learned), subset, members) if "errors.measures" in learned else None
        )
        self._sources: dict[int, Scored] = {}
        self._logs: dict[int, Floats] = {}

    def scored(self, group: int) -> Scored:
        for catalogue in set(members_of(group)) - set(self._sources):
            scores = scores_of(self.learned, catalogue, self.members[catalogue])
            field = _mixture(self.learned, f"field.{catalogue}") if len(scores) else None
            log_field = np.zeros(self.count) if field is None else field.log_density(scores)
            self._sources[catalogue] = Scored(scores, log_field)
        scores, log_fields = zip(*(self._sources[catalogue] for catalogue in members_of(group)), strict=True)
        return Scored(np.vstack(scores), reduce(np.add, log_fields))

    def folds(self, group: int, count: int) -> Ints:
        return tuple_hashes([self.members[catalogue] for catalogue in members_of(group)]) % count

    def log_ratio(self, group: int) -> Floats:
        if group not in self._logs:
            fitted = is_fitted(self.learned, group)
            self._logs[group] = self._held_out(group) if fitted else self.inherited(group)
        return self._logs[group]

    def log_ratio_of_errors(self, group: int) -> Floats:
        """The part of the ratio that the `volume` model has already counted."""
        return np.zeros(self.count) if self._errors is None else self._errors.log_ratio(group)

    def inherited(self, group: int) -> Floats:
        """The log ratio of a group with no mixture of its own.

        Were it 1, a real triple would lose to its own pair whenever that pair looked real.
        """
        heirs = self.learned.get(f"heirs.{group}", np.empty(0)).tolist()
        logs = [self.log_ratio(part) - self.log_ratio_of_errors(part) for part in heirs]
        mean = np.logaddexp.reduce(logs, axis=0) - np.log(len(logs)) if logs else 0.0
        return self.log_ratio_of_errors(group) + mean

    def log_presence(self, larger: int, group: int) -> Floats:
        """The log density of `group`'s measures among real groups of `larger`, over that in the field."""
        widths = self.learned["widths"]
        if larger == group or not widths[members_of(group)].any():
            return self.log_ratio(group)
        if not is_fitted(self.learned, larger):
            return self.log_ratio(group) + self._inherited_presence(larger, group)
        catalogues = members_of(larger)
        kept = np.repeat([bool(group >> catalogue & 1) for catalogue in catalogues], widths[catalogues])
        pooled, *others = self._mixtures(larger)
        for done, other in enumerate(others, 1):
            pooled = pooled.blended(other, 1 / (done + 1))
        scores, log_field = self.scored(group)
        return self._bounded(pooled.marginal(kept).log_density(scores) - log_field, larger, group)

    def _inherited_presence(self, larger: int, group: int) -> Floats | float:
        if self._errors is None:
            return 0.0
        return self._errors.log_presence(larger, group) - self._errors.log_ratio(group)

    def _mixtures(self, group: int) -> list[Mixture]:
        folds = int(self.learned[f"folds.{group}"][0])
        return [_mixture(self.learned, f"real.{group}.{fold}") for fold in range(folds)]

    def _held_out(self, group: int) -> Floats:
        mixtures = self._mixtures(group)
        scores, log_field = self.scored(group)
        log_real = held_out_log_density(mixtures, scores, self.folds(group, len(mixtures)))
        return self._bounded(log_real - log_field, group, group)

    def _bounded(self, log_ratio: Floats, larger: int, group: int) -> Floats:
        return bounded(log_ratio, self.learned[f"unrelated.{larger}"][0], group.bit_count())


def held_out_log_density(mixtures: list[Mixture], scores: Floats, folds: Ints) -> Floats:
    """Each tuple's log density under the mixture that was fitted without it."""
    log_density = np.empty(len(folds))
    for fold, mixture in enumerate(mixtures):
        rows = np.flatnonzero(folds == fold)
        log_density[rows] = mixture.log_density(scores.take(rows, axis=1))
    return log_density
