"""Figures as they go into the page."""

import base64
import io
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, cast

import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import AxLine

_WIDTH = 4.8  # inches; its text is then still legible on a phone
_DRAWING = threading.Lock()
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Picture(NamedTuple):
    """A figure, its title, and a sentence on how to read it."""

    ax: Axes
    title: str
    reading: str

    def html(self) -> Markup:
        source = base64.b64encode(_svg(self.ax).encode()).decode()
        return Markup(
            '<figure><img alt="{0}" src="data:image/svg+xml;base64,{1}">'
            "<figcaption><strong>{0}.</strong> {2}</figcaption></figure>"
        ).format(self.title, source, self.reading)


def new_axes(height: float = 3.7) -> Axes:
    """Outside pyplot, so that no window opens and a notebook shows nothing."""
    return Figure((_WIDTH, height), layout="constrained").subplots()


def new_map(width: float, height: float) -> Axes:
    return new_axes(min(max(1 + 3.1 * height / width, 2.6), 4.8))


def with_legend_below(ax: Axes) -> Axes:
    """In so small a figure, a legend inside would cover the data."""
    legend = ax.get_legend()
    assert legend is not None
    legend.remove()
    ax.figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False, columnspacing=1)
    return ax


@contextmanager
def drawing() -> Iterator[None]:
    """Matplotlib's settings are the whole process's, so one report is drawn at a time.

    A caller's own style may be dark, or need LaTeX. Text stays text, for which the browser finds a font.
    """
    with _DRAWING, matplotlib.style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "torchstack"}]):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        ours = warnings.filters[0]
        try:
            yield
        finally:  # `catch_warnings` would also undo what other threads did meanwhile
            with suppress(ValueError):
                cast(list[Any], warnings.filters).remove(ours)


def _svg(ax: Axes) -> str:
    for artist in (*ax.lines, *ax.collections):  # as vectors, they would give back the readings digit for digit
        artist.set_rasterized(not isinstance(artist, AxLine))
    file, figure = io.StringIO(), ax.figure
    assert isinstance(figure, Figure)
    figure.savefig(file, format="svg", dpi=160, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = file.getvalue()
    return _NOT_XML.sub("\ufffd", text[text.index("<svg") :])
