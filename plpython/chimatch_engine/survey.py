"""The first look at the catalogues: which version of each is there, and a sample of its rows."""

from dataclasses import dataclass

import numpy as np

from chimatch_kernel.arrays import Floats, Ints, Table, concatenate
from chimatch_kernel.covariance import CONVENTIONS

from .chunks import Scan
from .selection import Selection
from .session import Row, Session
from .tasks import Host, Step, Workplace, perform_all

_MOST_SAMPLED = 500_000


@dataclass(frozen=True)
class Survey:
    scan: Scan
    # For each chunk, its number of rows and the hash of their versions.
    versions: Ints
    # For each chunk, the largest value of each of `extreme_terms`, or NaN.
    extremes: Floats

    @property
    def rows(self) -> int:
        return int(self.versions[:, 0].sum())

    def fingerprint(self) -> list[int]:
        """The same however the table is cut into chunks."""
        return [self.rows, sum(self.versions[:, 1].tolist()) % 2**63]


def version_columns(selection: Selection) -> str:
    return f"count(*) AS rows, {selection.version()} AS version"


def version_of(row: Row) -> list[int]:
    return [row["rows"], int(row["version"] or 0) % 2**63]


def reach_terms(selection: Selection, errors: bool) -> dict[str, str]:
    """By column, an SQL term that grows with how far away a row's partners can be."""
    catalogue = selection.catalogue
    rule = CONVENTIONS[catalogue.convention]
    terms = {}
    for name in catalogue.error_arguments[: rule.sizes] if errors else []:
        if isinstance(name, str):
            size = f"nullif({selection.number(name)}, 'NaN')"
            terms[name] = size if rule.power > 0 else f"CASE WHEN {size} > 1e-300 THEN 1 / {size} END"
    for given in selection.motion_arguments():
        if isinstance(given, str):
            terms[given] = f"abs(nullif({selection.number(given)}, 'NaN'))"
    return terms


def extreme_terms(selection: Selection, errors: bool) -> list[str]:
    """`reach_terms`, and then the latest epoch and minus the earliest, where epochs vary by row."""
    terms = list(reach_terms(selection, errors).values())
    epoch = selection.catalogue.epoch
    if selection.with_epochs and isinstance(epoch, str):
        from chimatch_kernel.motion import EPOCH_FORMS

        given = selection.number(epoch)
        cases = " ".join(
            f"WHEN {given} BETWEEN {low} AND {high} THEN 2000 + ({given} - {at_2000}) / {per_year}"
            for low, high, at_2000, per_year in EPOCH_FORMS
        )
        terms += [f"CASE {cases} END", f"-CASE {cases} END"]
    return terms


def survey_chunk(session: Session, scan: Scan, chunk: int, errors: bool) -> Table:
    terms = extreme_terms(scan.selection, errors)
    maxima = "".join(f", max({term}) AS m{place}" for place, term in enumerate(terms))
    (row,) = session.query(f"SELECT {version_columns(scan.selection)}{maxima} {scan.source(chunk)}")
    extremes = [row[f"m{place}"] for place in range(len(terms))]
    return {"versions": np.array([version_of(row)], np.int64), "extremes": np.array([extremes], float)}


def _survey_task(place: Workplace, context: tuple[list[Scan], bool], task: tuple[int, int]) -> Table:
    scans, errors = context
    return survey_chunk(place.session, scans[task[0]], task[1], errors)


def chunk_tasks(scans: list[Scan]) -> list[tuple[int, int]]:
    return [(catalogue, chunk) for catalogue, scan in enumerate(scans) for chunk in range(len(scan.chunks))]


def by_catalogue(n: int, tasks: list[tuple[int, int]], answers: list[Table]) -> list[Table]:
    return [
        concatenate([a for (c, _), a in zip(tasks, answers, strict=True) if c == own]) for own in range(n)
    ]


def take_survey(host: Host, scans: list[Scan], errors: bool) -> list[Survey]:
    """`errors` asks for the largest errors too."""
    tasks = chunk_tasks(scans)
    answers = list(perform_all(host, Step("survey", _survey_task, (scans, errors)), tasks))
    found = by_catalogue(len(scans), tasks, answers)
    return [Survey(scan, **table) for scan, table in zip(scans, found, strict=True)]


def sample_fraction(rows: int, fewest: int) -> float:
    """At least `fewest` rows, and enough of a large table to find its dense places."""
    return min(1.0, max(fewest, min(rows / 64, _MOST_SAMPLED), rows / 2048) / max(rows, 1))


def _sample_task(place: Workplace, context: tuple[list[Scan], list[float]], task: tuple[int, int]) -> Table:
    scan, fraction = context[0][task[0]], context[1][task[0]]
    selection = scan.selection
    # By a hash of the position, so that the sample does not depend on the order of the rows.
    ra, dec = (selection.number(name) for name in selection.numbers[:2])
    chosen = [f"hashfloat8extended({ra}, hashfloat8({dec})) < {int((2 * fraction - 1) * 2**63)}"] * (
        fraction < 1
    )
    return scan.rows(place.session, task[1], *chosen)


def draw_samples(host: Host, scans: list[Scan], fractions: list[float]) -> list[Table]:
    tasks = chunk_tasks(scans)
    answers = list(perform_all(host, Step("sample", _sample_task, (scans, fractions)), tasks))
    return by_catalogue(len(scans), tasks, answers)
