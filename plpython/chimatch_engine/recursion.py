"""Priors from the tiles' statistics, by rising size of sub-match."""

from collections.abc import Iterator

import numpy as np

from chimatch_kernel.arrays import Table, length, slices, take
from chimatch_kernel.error_summary import ErrorLaw, summarise
from chimatch_kernel.hypotheses import groups_of, hypotheses, members_of, subsets
from chimatch_kernel.interrupts import pulse
from chimatch_kernel.matching import geometry_of, members_at
from chimatch_kernel.priors import Priors, estimate_priors
from chimatch_kernel.regions import intersection
from chimatch_kernel.sphere import ARCSEC2_PER_DEG2
from chimatch_kernel.tallies import tally

from .model import Model
from .plan import Plan
from .tasks import Host, Step, Totals, Workplace, perform_all
from .tiles import Staged

_WEIGHTS_AT_ONCE = 400_000
# Stands in for the errors of a catalogue with no sources, which no count depends on.
_ANY_ERROR = {"xx": np.ones(1)}


def in_batches(subset: int, tuples: Table) -> Iterator[Table]:
    """The tuples, few enough at a time for a weight under each hypothesis."""
    for rows in slices(length(tuples), min(_WEIGHTS_AT_ONCE // len(hypotheses(subset)), 50_000)):
        pulse()
        yield take(tuples, rows)


def estimate_all_priors(host: Host, staged: Staged, totals: Totals) -> dict[int, Priors]:
    """Adds to `totals` what each size of sub-match says of its real groups."""
    plan = staged.plan
    n, match = plan.inputs.n, plan.inputs.match
    laws = {1 << c: _law(totals, f"errors/{1 << c}") or ErrorLaw(summarise(_ANY_ERROR)) for c in range(n)}
    priors: dict[int, Priors] = {}
    for size in range(2, n + 1):
        level = [subset for subset in subsets(n) if subset.bit_count() == size]
        for subset in level:
            found = totals.sum(f"chi/{subset}")
            area, counts = _counts_in_footprint(plan, totals, priors, subset, found > 0)
            drifted = laws | _drifted(plan, totals, laws, subset)
            priors[subset] = estimate_priors(subset, found, area, counts, drifted, match.completeness)
        if size < n and any(priors[subset].found for subset in level):
            model = Model(
                "positions" if match.model == "positions" else "distance", {s: priors[s] for s in level}
            )
            step = Step(f"priors {size}", _real_groups, (staged, model), staged.work)
            for answer in perform_all(host, step, range(len(plan.tiles))):
                totals.add(answer)
        for subset in level:
            singles = [laws[1 << c] for c in members_of(subset)]
            laws[subset] = _law(totals, f"errors/{subset}") or ErrorLaw.of_merged_means(singles)
    return priors


def _law(totals: Totals, name: str) -> ErrorLaw | None:
    summary = totals.tally(name)
    return ErrorLaw(summary) if summary is not None and summary[:, 1].max() > 1e-100 else None


def _counts_in_footprint(
    plan: Plan, totals: Totals, priors: dict[int, Priors], subset: int, has_tuples: bool
) -> tuple[float, dict[int, float]]:
    """Ω in arcsec², and N_g within it for each smaller group."""

    def within(group: int, zone: int) -> float:
        zones = totals.tally(f"zones/{group}")
        return 0.0 if zones is None else float(zones[zones[:, 0].astype(np.int64) & zone == zone, 1].sum())

    regions, zone = [plan.regions[c] for c in members_of(subset)], subset
    area = intersection(regions).area_deg2
    if has_tuples and not (area > 0 and all(within(1 << c, zone) for c in members_of(subset))):
        # Estimated footprints can miss each other where sparse catalogues touch. This overstates the chance.
        area, zone = min(region.area_deg2 for region in regions), 0
    counts = {}
    for group in groups_of(subset)[:-1]:
        if group in priors:
            own = within(group, group if zone else 0)
            share = max(within(group, zone) / own, 1e-6) if own else 1.0
            counts[group] = priors[group].counts[group] * share
        else:
            counts[group] = max(within(group, zone), float(has_tuples))
    return area * ARCSEC2_PER_DEG2, counts


def _drifted(plan: Plan, totals: Totals, laws: dict[int, ErrorLaw], subset: int) -> dict[int, ErrorLaw]:
    """The errors of the catalogue whose motions lead, at the epoch of its most precise partner."""
    if not plan.inputs.moving:
        return {}
    members, names = members_of(subset), plan.inputs.match.catalogues
    choices = []
    for c in members:
        partner = min((o for o in members if o != c), key=lambda o: (laws[1 << o].order(), names[o]))
        law = _law(totals, f"errors/{1 << c}/at/{partner}") or laws[1 << c]
        unmeasured = plan.inputs.selections[c].catalogue.pmra is None
        choices.append((unmeasured, law.mean_variance - laws[1 << c].mean_variance, names[c], c, law))
    *_, lead, law = min(choices)
    return {1 << lead: law}


def _real_groups(place: Workplace, context: tuple[Staged, Model], tile: int) -> Table:
    """The errors and zones of the tile's tuples, each weighted by its probability of being one object."""
    staged, model = context
    catalogues, sub_matches = staged.load(
        place, tile, lambda subset: subset in model.priors and model.priors[subset].found > 0
    )
    slim = (
        [geometry_of(sources) for sources in catalogues] if any(map(model.needs_members, sub_matches)) else []
    )
    answer: Table = {}
    for subset, tuples in sub_matches.items():
        weights = np.concatenate(
            [
                model.posteriors(subset, members_at(slim, subset, batch["rows"]) if slim else [], batch)[0][0]
                for batch in in_batches(subset, tuples)
            ]
        )
        if (standing_for := staged.weights(catalogues, subset, tuples["rows"])) is not None:
            weights = weights * standing_for
        answer[f"errors/{subset}"] = summarise(tuples, weights)
        answer[f"zones/{subset}"] = tally(staged.zones(catalogues, subset, tuples["rows"]), weights)
    return answer
