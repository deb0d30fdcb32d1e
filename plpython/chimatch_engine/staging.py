"""Brings one state of the catalogues onto the shelf, or finds that it is there already."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from .chunks import plan_scan
from .inputs import Inputs
from .pieces import drop_all_but
from .plan import Plan, stored_plan
from .probing import may_probe
from .reading import read_catalogues
from .registry import definition_of
from .session import value
from .survey import Survey, take_survey
from .tasks import Host, Totals

# These settings bear on the probabilities and the rows, but not on which sources go to which tile.
_AFTER_READING = ("model", "keep", "unmatched", "exclusive")


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class State:
    """The catalogues as one snapshot shows them."""

    inputs: Inputs
    surveys: list[Survey]
    # Of the software, the catalogues' settings and their rows.
    data_digest: str

    @property
    def digest(self) -> str:
        """Equal digests give equal results."""
        match = self.inputs.match
        return digest_of(self.data_digest, match.settings(), match.result_schema, match.result_table)


def look(host: Host, inputs: Inputs) -> State:
    scans = [
        plan_scan(host.session, s, region) for s, region in zip(inputs.selections, inputs.stated, strict=True)
    ]
    surveys = take_survey(host, scans, may_probe(inputs))
    tables = [
        # A column can be dropped and added again under its name without a new version of any row.
        [s.name, definition_of(s).as_json(), s.relation.oid, s.id_type, survey.fingerprint()]
        + [s.relation.column_numbers.get(name) for name in (s.catalogue.id, *s.numbers)]
        for s, survey in zip(inputs.selections, surveys, strict=True)
    ]
    return State(inputs, surveys, digest_of(value(host.session, "SELECT chimatch._build()"), tables))


def stage(host: Host, state: State, tile_size: int) -> tuple[Plan, Totals]:
    inputs, session = state.inputs, host.session
    settings = {key: setting for key, setting in inputs.match.settings().items() if key not in _AFTER_READING}
    digest = digest_of(state.data_digest, settings, may_probe(inputs), tile_size)
    plan = stored_plan(session, inputs, digest)
    if plan is not None and _can_go_on(host, plan, state):
        return plan, read_catalogues(host, plan, None)
    from .planning import make_plan

    plan, gathered = make_plan(host, inputs, state.surveys, tile_size, digest)
    drop_all_but(session, inputs.match.name, [])
    if gathered is None:
        plan.save(session)
    totals = read_catalogues(host, plan, gathered)
    if gathered is not None:
        # Probed sources are kept nowhere else, so this plan is of use only once they are shelved.
        plan.save(session)
    return plan, totals


def _can_go_on(host: Host, plan: Plan, state: State) -> bool:
    """Unread chunks must still hold the rows that they held, which VACUUM FULL or CLUSTER would change."""
    chunks = sum(len(scan.chunks) for scan in plan.scans)
    if "probed" in plan.facts or len(plan.shelf.tiles(host.session, "done:read")) == chunks:
        return True
    surveys = state.surveys
    if [survey.scan.chunks for survey in surveys] != [scan.chunks for scan in plan.scans]:
        surveys = take_survey(host, plan.scans, False)
    return all(
        s.versions.tolist() == versions.tolist() for s, versions in zip(surveys, plan.versions, strict=True)
    )
