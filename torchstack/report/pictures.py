"""Figures as they go into the page."""

import base64
import io
import re
import warnings
from contextlib import ExitStack
from typing import NamedTuple

import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..runtime.threads import SharedSetting

_WIDTH = 4.8  # inches; its text is then still legible on a phone
_MANY_POINTS = 300  # more are drawn as pixels, to keep the file small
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


def with_legend_below(ax: Axes) -> Axes:
    """In so small a figure, a legend inside would cover the data."""
    legend = ax.get_legend()
    assert legend is not None
    legend.remove()
    ax.figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False, columnspacing=1)
    return ax


@SharedSetting
def _text_as_text(way_back: ExitStack) -> None:
    """The browser then finds a font for any alphabet, so it is no matter that Matplotlib's own lacks one."""
    way_back.enter_context(matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchstack"}))
    way_back.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")


def _svg(ax: Axes) -> str:
    for line in ax.lines:
        line.set_rasterized(len(line.get_path()) > _MANY_POINTS)
    for collection in ax.collections:
        collection.set_rasterized(True)
    file, figure = io.StringIO(), ax.figure
    assert isinstance(figure, Figure)
    with _text_as_text():
        figure.savefig(file, format="svg", dpi=160, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = file.getvalue()
    return _NOT_XML.sub("\ufffd", text[text.index("<svg") :])
