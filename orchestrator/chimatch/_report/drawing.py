"""The look that all figures share."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH_IN = 10.5
DPI = 150
INK, GREY, PALE = "#1d2430", "#6b7482", "#d5dae1"
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#555555")
_STYLE = {
    # A name with two dollar signs is no formula.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.hspace": 0.05,
    "figure.constrained_layout.wspace": 0.04,
    "svg.fonttype": "none",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The page's own text has the name in the reader's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def shown(text: str, longest: int = 32) -> str:
    """A user's text on one line, short enough for a plot."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    # Legends skip a label that starts with an underscore.
    return "\u200b" * text.startswith("_") + text


def panels(count: int, height_in: float, width_in: float | None = None) -> tuple[Figure, list[Axes]]:
    """`width_in` is that of one panel, where it should not fill the page."""
    columns = {1: 1, 2: 2, 4: 2}.get(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure((min(WIDTH_IN, columns * (width_in or WIDTH_IN)), rows * height_in))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)


def image(figure: Figure, format: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=format, dpi=DPI)
    if format != "png" or any(axes.images or axes.collections for axes in figure.axes):
        return file.getvalue()
    from PIL import Image

    # Without a colour scale to spoil, a palette halves the size.
    small = io.BytesIO()
    Image.open(file).convert("RGB").quantize(256).save(small, "png")
    return small.getvalue()


def amount(count: float) -> str:
    """An expected number, to a precision that suits its size."""
    return f"{count:,.0f}" if count >= 100 else f"{count:.1f}" if count >= 1 else f"{count:.2g}"
