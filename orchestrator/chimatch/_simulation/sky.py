"""Scatters objects over a field, and observes them with each catalogue's errors."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chimatch._simulation.fields import read_field, step
from chimatch._simulation.laws import Law
from chimatch_kernel.problems import LIMIT, ChimatchError, suggestion

Columns = dict[str, NDArray[Any]]

# The test of Pineau et al. 2017, with the values of the script in its appendix.
PAPER_COUNTS = {"a": 40000, "b": 20000, "c": 35000, "a+b": 6000, "a+c": 12000, "b+c": 18000, "a+b+c": 10000}
PAPER_ERRORS = {"a": "constant(0.4)", "b": "linear(0.8, 1.2)", "c": "normal(0.75, 0.1, 0.5, 1)"}
PAPER_FOOTPRINT = "cone(22.5, 33.5, 0.42)"
OTHER_ERRORS = "constant(1)"
MAX_CATALOGUES = 8
_MAX_OBJECTS = 2**31 - 1
_CHUNK = 1 << 18


class Magnitudes(NamedTuple):
    """Objects scatter by `between` about `mean`, and the sources of one object by `within` about it."""

    mean: float = 20.0
    between: float = 1.5
    within: float = 0.3


@dataclass(frozen=True)
class Sky:
    """Each catalogue has `id` (its row number, from 1), `object`, `ra`, `dec`, and `mag` if asked for.

    Errors are 1σ in arcsec: `err` for circles, else `err_major`, `err_minor` and `err_pa` (degrees).
    `counts` are the objects seen in exactly each subset, such as "a+b".
    """

    catalogues: dict[str, Columns]
    counts: dict[str, int]
    footprint: str
    area_deg2: float

    def error(self, name: str) -> str:
        """The catalogue's `error` key."""
        return "circle(err)" if "err" in self.catalogues[name] else "ellipse(err_major, err_minor, err_pa)"

    def shared(self, *names: str) -> int:
        """The number of objects seen in all of these catalogues, whether or not in others too."""
        return sum(count for subset, count in self.counts.items() if set(names) <= set(subset.split("+")))


def simulate(
    counts: Mapping[str, int] | None = None,
    errors: Mapping[str, str | float] | None = None,
    *,
    axis_ratios: Mapping[str, tuple[float, float]] | None = None,
    footprint: str = PAPER_FOOTPRINT,
    scale: float = 1.0,
    magnitudes: Magnitudes | None = None,
    seed: int = 1,
) -> Sky:
    """By default the paper's sky. `scale` multiplies the area and the counts alike.

    A catalogue in `axis_ratios` has ellipses at random angles, whose major axis follows its error law.
    A source that its error carries over the footprint's edge is kept.
    """
    field = read_field(footprint, scale)
    subsets, names = _read_counts(PAPER_COUNTS if counts is None else counts, scale)
    errors, axis_ratios = errors or {}, axis_ratios or {}
    _check(names, errors, axis_ratios, magnitudes, seed)
    laws = {name: Law.read(errors.get(name, PAPER_ERRORS.get(name, OTHER_ERRORS))) for name in names}

    # A stream for each purpose, so that changing one catalogue's errors changes nothing else.
    places, light, *streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2 + len(names)))
    total = sum(subsets.values())
    ra, dec = np.empty(total), np.empty(total)
    for rows in _chunks(total):
        ra[rows], dec[rows] = field.scatter(places, len(ra[rows]))
    brightness = light.normal(magnitudes.mean, magnitudes.between, total) if magnitudes else np.empty(0)

    catalogues = {}
    for name, rng in zip(names, streams, strict=True):
        is_seen = np.repeat([name in subset.split("+") for subset in subsets], list(subsets.values()))
        # Shuffled, so that neither row order nor ids give the truth away.
        seen = rng.permutation(np.flatnonzero(is_seen))
        columns: Columns = {"id": np.arange(1, len(seen) + 1), "ra": ra[seen], "dec": dec[seen]}
        _observe(columns, laws[name], axis_ratios.get(name), rng)
        if magnitudes:
            columns["mag"] = rng.normal(brightness[seen], magnitudes.within)
        seen += 1
        catalogues[name] = columns | {"object": seen}
    return Sky(catalogues, subsets, str(field), field.area_deg2)


def _observe(
    columns: Columns, law: Law, ratios: tuple[float, float] | None, rng: np.random.Generator
) -> None:
    """Adds the error columns, and moves each position by a draw from its error."""
    ra, dec = columns["ra"], columns["dec"]
    for name in ("err_major", "err_minor", "err_pa") if ratios else ("err",):
        columns[name] = np.empty(len(ra))
    for rows in _chunks(len(ra)):
        count = len(ra[rows])
        major = law.draw_arcsec(rng, count)
        minor = major * rng.uniform(*ratios, count) if ratios else major
        along, across = rng.normal(0, major), rng.normal(0, minor)
        # The error is drawn about the position reported, and the walk from there to the object is reversed,
        # because near a pole north is not the same direction at the two ends.
        distance_rad = np.radians(np.hypot(along, across) / 3600)
        outward = rng.uniform(0, 2 * math.pi, count)
        homeward = _bearing_back(dec[rows], distance_rad, outward)
        ra[rows], dec[rows] = step(ra[rows], dec[rows], distance_rad, outward)
        if ratios:
            columns["err_major"][rows], columns["err_minor"][rows] = major, minor
            columns["err_pa"][rows] = np.degrees(homeward - np.arctan2(across, along)) % 180
        else:
            columns["err"][rows] = major


def _bearing_back(dec: NDArray[Any], distance_rad: NDArray[Any], bearing_rad: NDArray[Any]) -> NDArray[Any]:
    """At the end of a step, the bearing of its start."""
    sin_dec, cos_dec = np.sin(np.radians(dec)), np.cos(np.radians(dec))
    north = cos_dec * np.cos(distance_rad) * np.cos(bearing_rad) - sin_dec * np.sin(distance_rad)
    return np.arctan2(-cos_dec * np.sin(bearing_rad), -north)


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def _read_counts(counts: Mapping[str, int], scale: float) -> tuple[dict[str, int], list[str]]:
    """Scaled counts by subset, and the catalogues in the order of their first mention."""
    members = {subset: [name.strip() for name in subset.split("+")] for subset in counts}
    names = list(dict.fromkeys(name for each in members.values() for name in each))
    for name in names:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
            raise ChimatchError(
                f'"{name}" cannot name a simulated catalogue',
                hint="Use a lower-case letter, then up to 39 more or digits or _. Join names with +.",
            )
    if not 1 <= len(names) <= MAX_CATALOGUES:
        raise ChimatchError(f"cannot simulate {len(names)} catalogues", hint=f"Name 1 to {MAX_CATALOGUES}.")
    subsets: dict[str, int] = {}
    for subset, count in counts.items():
        label = "+".join(name for name in names if name in members[subset])
        if label in subsets or len(set(members[subset])) < len(members[subset]):
            raise ChimatchError(
                f'the subset "{subset}" repeats', hint="Give each subset, and each name in it, once."
            )
        if not count >= 0:
            raise ChimatchError(f'the subset "{subset}" cannot have {count} objects', hint="Give 0 or more.")
        subsets[label] = round(count * scale)
    if sum(subsets.values()) > _MAX_OBJECTS:
        raise ChimatchError(
            f"{sum(subsets.values()):.3g} objects are too many to simulate",
            hint="Lower the counts or the scale. A source takes about 60 bytes of memory.",
            sqlstate=LIMIT,
        )
    return subsets, names


def _check(
    names: list[str],
    errors: Mapping[str, str | float],
    axis_ratios: Mapping[str, tuple[float, float]],
    magnitudes: Magnitudes | None,
    seed: int,
) -> None:
    for name in (*errors, *axis_ratios):
        if name not in names:
            raise ChimatchError(f'no catalogue "{name}" is simulated', hint=suggestion(name, names))
    for name, (low, high) in axis_ratios.items():
        if not 0 < low <= high <= 1:
            raise ChimatchError(
                f'catalogue "{name}" cannot have axis ratios from {low:g} to {high:g}',
                hint="They are minor over major: above 0, at most 1, and the lower first.",
            )
    if magnitudes and not (all(map(math.isfinite, magnitudes)) and min(magnitudes[1:]) >= 0):
        raise ChimatchError(
            f"the magnitudes {tuple(magnitudes)} are impossible", hint="A scatter is 0 or more."
        )
    if seed < 0:
        raise ChimatchError(f"the seed cannot be {seed}", hint="Give 0 or more.")
