"""Draws a source among its candidates' ellipses, beside the hypotheses of its tuples."""

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from chimatch_engine.session import Row
from chimatch_kernel.hypotheses import hypotheses, label

from .drawing import COLOURS, GREY, INK, PALE, WIDTH_IN, say, shown
from .source import Source
from .subject import Subject

_OUTER_SIGMAS = 3
_MOST_IN_LEGEND = 12
_HEIGHT_IN = 5.2


def figure(subject: Subject, sources: list[Source]) -> Figure:
    whole = Figure((WIDTH_IN, _HEIGHT_IN * len(sources)))
    for part, source in zip(whole.subfigures(len(sources), squeeze=False).flat, sources, strict=True):
        name, id = source.members[0]
        title = f"{shown(name)} {shown(id, 40)}" + f"   {source.place}" * bool(source.place)
        part.suptitle(title, x=0.01, ha="left", fontsize=10, fontweight="bold")
        left, right = part.subfigures(1, 2)
        _draw_sky(left.subplots(), subject, source)
        _draw_hypotheses(right.subplots(), subject, source)
    return whole


def _draw_sky(axes: Axes, subject: Subject, source: Source) -> None:
    ellipses = {} if isinstance(source.ellipses, str) else source.ellipses
    handles, labelled = [], []
    reach = max(
        (
            max(abs(e.east_arcsec), abs(e.north_arcsec)) + _OUTER_SIGMAS * e.major_arcsec
            for e in ellipses.values()
        ),
        default=1.0,
    )
    for number, (name, id) in enumerate(source.members, 1):
        colour = COLOURS[subject.names.index(name)]
        handles.append(Line2D([], [], color=colour, label=f"{number}: {shown(name, 14)} {shown(id, 20)}"))
        if (own := ellipses.get((name, id))) is None:
            continue
        centre = (own.east_arcsec, own.north_arcsec)
        for sigmas, face, dashes in ((1, (colour, 0.15), "-"), (_OUTER_SIGMAS, "none", ":")):
            size = (2 * sigmas * own.major_arcsec, 2 * sigmas * own.minor_arcsec)
            axes.add_patch(
                patches.Ellipse(centre, *size, angle=90 - own.pa_deg, fc=face, ec=colour, ls=dashes)
            )
        axes.plot(*centre, "+" if number == 1 else ".", color=colour, ms=9 if number == 1 else 5)
        # The numbers of sources that nearly coincide go round their common place.
        turn = 0.8 + 1.3 * sum(np.hypot(*np.subtract(centre, other)) < reach / 12 for other in labelled)
        labelled.append(centre)
        axes.annotate(
            str(number),
            centre,
            (9 * np.cos(turn), 9 * np.sin(turn)),
            textcoords="offset points",
            ha="center",
            va="center",
            color=colour,
            fontweight="bold",
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
    if ellipses:
        axes.set(xlim=(1.04 * reach, -1.04 * reach), ylim=(-1.04 * reach, 1.04 * reach), aspect="equal")
        axes.set(xlabel="east (arcsec)", ylabel="north (arcsec)")
    else:
        axes.set_axis_off()
        say(axes, "the positions cannot be read")
    if len(handles) > _MOST_IN_LEGEND:
        more = f"and {len(handles) - _MOST_IN_LEGEND + 1} more"
        handles[_MOST_IN_LEGEND - 1 :] = [Line2D([], [], color="none", label=more)]
    columns = 2 if max(len(str(handle.get_label())) for handle in handles) > 18 else 3
    axes.figure.legend(handles=handles, loc="outside lower center", ncols=columns, handlelength=1.2)


def numbers_of(source: Source, row: Row) -> list[str]:
    return [str(source.members.index(member) + 1) for member in row["members"]]


def posteriors_of(source: Source, row: Row) -> list[tuple[str, float]]:
    """Hypotheses in the sources' numbers, from the fewest objects. Of the largest tuples, two at most are kept."""
    numbers = numbers_of(source, row)
    every = hypotheses((1 << len(numbers)) - 1)
    known = dict(zip(every, row["posteriors"] or [], strict=False))
    if not known:
        names = [name for name, _ in row["members"]]
        best = next(each for each in every if label(each, names) == row["best_hypothesis"])
        known = {every[0]: row["p_same"], best: row["p_best"]}
    return [(label(each, numbers), known[each]) for each in sorted(known, key=len)]


def _draw_hypotheses(axes: Axes, subject: Subject, source: Source) -> None:
    if not source.tuples:
        axes.set_axis_off()
        return say(axes, "no tuple of the result holds this source")
    seen = set()
    for place, row in enumerate(source.tuples):
        axes.barh(place, 1, 0.7, color=PALE)
        start = 0.0
        for text, posterior in posteriors_of(source, row):
            objects = text.count("|") + 1
            if posterior > 0.002:
                axes.barh(place, posterior, 0.7, start, color=COLOURS[objects - 1], ec="white", linewidth=0.6)
                seen.add(objects)
            if posterior > 0.025 * len(text) + 0.02:
                axes.text(start + posterior / 2, place, text, color="white", ha="center", va="center", size=8)
            start += posterior
        axes.text(1.02, place, f"{row['p']:.3f}", va="center", color=INK)
    axes.text(1.02, -0.65, subject.probability, va="center", color=GREY, size=8)
    labels = [f"{', '.join(numbers_of(source, row))}   χ = {row['chi']:.2f}" for row in source.tuples]
    axes.set_yticks(range(len(labels)), labels)
    spare = max(6 - len(labels), 0)
    axes.set(xlim=(0, 1), ylim=(len(labels) - 0.5 + spare, -0.9), xlabel="probability of each hypothesis")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    handles = [patches.Patch(color=COLOURS[k - 1], label=f"{k} object{'s' * (k > 1)}") for k in sorted(seen)]
    axes.figure.legend(handles=handles, loc="outside lower center", ncols=4, handlelength=1.2)
