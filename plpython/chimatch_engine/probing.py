"""With an anchor, reads only the parts of large catalogues that the match and its priors need.

The seeds are the anchor's sources and a sample of each other catalogue's. Every source that could share a
tuple with a seed is fetched. A tuple then counts with the weight of its first member in `counting_order`:
1 for the anchor's, the inverse of the sampled share for another seed, and 0 for a source that is no seed.
"""

import math

import numpy as np

from chimatch_kernel.arrays import Table, concatenate, length, take, unit_hash
from chimatch_kernel.matching import error_reach_arcsec
from chimatch_kernel.sphere import Frame

from .inputs import Inputs
from .nearby import can_probe, distinct, rows_near
from .outliers import Bounds, Epochs, fetch_outliers, largest_error_arcsec, travel_of
from .session import Session
from .sources import USED
from .survey import Survey
from .tasks import Host

_SEEDS = 12_000
_MOST_ANCHOR_ROWS = 300_000
_MOST_CHANCE_PAIRS = 2_000_000
# A probe costs about as much as reading and matching this many rows.
_ROWS_PER_PROBE = 10


def may_probe(inputs: Inputs) -> bool:
    """Islands, local densities and unknown motions need the sources that no probe would fetch."""
    match = inputs.match
    return match.anchor is not None and not (
        match.exclusive or match.density == "local" or match.max_speed_mas_yr
    )


def counting_order(inputs: Inputs) -> list[int]:
    names = inputs.match.catalogues
    return sorted(range(inputs.n), key=lambda c: (names[c] != inputs.match.anchor, names[c]))


def is_worth_probing(session: Session, inputs: Inputs, surveys: list[Survey]) -> bool:
    if not may_probe(inputs):
        return False
    anchor, *others = counting_order(inputs)
    large = [c for c in others if surveys[c].rows > 4 * _SEEDS]
    probes = sum(surveys[anchor].rows + others.index(c) * _SEEDS for c in large)
    return (
        surveys[anchor].rows <= _MOST_ANCHOR_ROWS
        and probes * _ROWS_PER_PROBE < sum(surveys[c].rows for c in large)
        # The error of FIRST's formula has no bound in any one column.
        and all(inputs.selections[c].catalogue.convention != "first" for c in others)
        and all(can_probe(session, inputs.selections[c]) for c in large)
    )


def fits_in_memory(inputs: Inputs, chance: dict[int, float]) -> bool:
    anchor = inputs.match.anchor_mask()
    return (
        sum(n for subset, n in chance.items() if subset & anchor and subset.bit_count() == 2)
        < _MOST_CHANCE_PAIRS
    )


def gather(
    host: Host,
    inputs: Inputs,
    surveys: list[Survey],
    samples: list[Table],
    fractions: list[float],
    epochs: Epochs,
) -> list[Table]:
    """Each catalogue's sources, with `weight`. `samples` are rows, all of them for the anchor."""
    order = counting_order(inputs)
    seeds, weights = {}, {}
    for c in order:
        sources, reasons = inputs.sources(c, samples[c])
        share = 1.0 if c == order[0] else min(1.0, _SEEDS / max(length(sources), 1))
        chosen = unit_hash(sources["key"]) < share
        seeds[c] = take(samples[c], np.flatnonzero(reasons == USED)[chosen])
        weights[c] = length(sources) / fractions[c] / max(int(chosen.sum()), 1)
    bounds = {c: Bounds.of(surveys[c], samples[c], True, True) for c in order[1:]}
    margin = 2 * max(bound.travel_arcsec(inputs, epochs) for bound in bounds.values())

    def discs(c: int, rows: Table) -> Table:
        sources = inputs.sources(c, rows)[0]
        radius = error_reach_arcsec(sources, inputs.k) + 2 * travel_of(inputs, sources, epochs) + margin
        return {"ra": sources["ra"], "dec": sources["dec"], "radius": radius}

    def seed_discs(before: int) -> list[Table]:
        return [discs(c, seeds[c]) for c in order[: order.index(before)]]

    every_seed = concatenate(seed_discs(order[-1]))
    outliers = {c: fetch_outliers(host, inputs, c, bounds[c], epochs, every_seed) for c in order[1:]}
    # A fast star can tie a seed to a source far from both.
    fast = [discs(c, rows) for c, found in outliers.items() for rows in found] if inputs.moving else []
    gathered = {}
    for c in order:
        rows = samples[c]
        if fractions[c] < 1:
            around = concatenate(seed_discs(c) + fast)
            around["radius"] = around["radius"] + _ordinary_reach_arcsec(inputs, c, bounds[c])
            near = rows_near(host, surveys[c].scan, around)
            rows = distinct(inputs.selections[c], concatenate([seeds[c], near, *outliers[c]]))
        sources = inputs.sources(c, rows)[0]
        gathered[c] = sources | {"weight": np.isin(sources["key"], seeds[c]["key"]) * weights[c]}
    return [gathered[c] for c in range(inputs.n)]


def _ordinary_reach_arcsec(inputs: Inputs, catalogue: int, bounds: Bounds) -> float:
    """How far from its stored position an ordinary row can reach, once it is calibrated and shifted."""
    stored = largest_error_arcsec(inputs.selections[catalogue], bounds.limits)
    used = inputs.calibrated(catalogue, stored)
    offset = Frame.at(stored["ra"], stored["dec"]).separation_arcsec(Frame.at(used["ra"], used["dec"]))
    shift = inputs.shift[1] if inputs.shift is not None and inputs.shift[0] == catalogue else 0.0
    return float(error_reach_arcsec(used, inputs.k)[0] + offset[0] + math.fabs(shift))
