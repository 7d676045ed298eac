"""Tables of text, set for a terminal or in HTML. Names from users' data are always escaped."""

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

_SHOWN_ROWS = 5  # at each end of a long table in a notebook

STYLE = Markup(
    """
.torchstack .wide { overflow-x: auto; }
.torchstack table { border-collapse: collapse; table-layout: auto; margin: 0.6em 0; }
.torchstack caption { caption-side: top; text-align: left; font-weight: 600; white-space: nowrap; color: inherit; }
.torchstack th, .torchstack td { padding: 0.2em 0.7em; text-align: right; white-space: nowrap; }
.torchstack td { font-variant-numeric: tabular-nums; }
.torchstack .text { text-align: left; }
.torchstack thead th { border-bottom: 1px solid #888; }
.torchstack tbody tr:nth-child(even) { background: #8881; }
.torchstack .warning { border-left: 4px solid #d9730d; background: #d9730d1a; padding: 0.4em 0.8em; }
"""
)


class Column(NamedTuple):
    """Text is set to the left, and numbers to the right."""

    heading: str
    cells: Sequence[str]
    is_text: bool = False


def write_number(value: float, digits: int = 4) -> str:
    """With that many significant digits, and thousands written out."""
    if 1000 <= abs(value) < 1e9:
        return f"{float(f'{value:.{digits}g}'):,.0f}"
    return f"{value:.{digits}g}"


def text_table(columns: Sequence[Column]) -> list[str]:
    """Its lines, for a font of fixed width."""
    padded = []
    for heading, cells, is_text in columns:
        width, align = max(map(len, [heading, *cells])), str.ljust if is_text else str.rjust
        padded.append([align(text, width) for text in (heading, *cells)])
    return ["   ".join(line).rstrip() for line in zip(*padded, strict=True)]


def html_table(columns: Sequence[Column], caption: str = "") -> Markup:
    """One that scrolls sideways if it is wider than the page."""

    def row(tag: str, texts: Sequence[str]) -> Markup:
        kinds = ("text" if column.is_text else "number" for column in columns)
        cells = (Markup('<{0} class="{1}">{2}</{0}>').format(tag, *cell) for cell in zip(kinds, texts, strict=True))
        return Markup("<tr>{}</tr>").format(Markup().join(cells))

    head = row("th", [column.heading for column in columns])
    body = Markup("\n").join(row("td", texts) for texts in zip(*(column.cells for column in columns), strict=True))
    title = Markup("<caption>{}</caption>").format(caption) if caption else ""
    return Markup('<div class="wide"><table>{}<thead>{}</thead><tbody>{}</tbody></table></div>').format(
        title, head, body
    )


def abridged_table(count: int, most: int, columns_at: Callable[[np.ndarray], list[Column]], caption: str) -> Markup:
    """A table of `count` rows. If that is more than `most`, only its two ends are worked out."""
    if count <= most:
        return html_table(columns_at(np.arange(count)), caption)
    ends = columns_at(np.r_[:_SHOWN_ROWS, count - _SHOWN_ROWS : count])
    return html_table([x._replace(cells=[*x.cells[:_SHOWN_ROWS], "…", *x.cells[_SHOWN_ROWS:]]) for x in ends], caption)


def for_notebook(content: Markup) -> str:
    """With its own style. The two classes stop Jupyter from reading text between two $ as mathematics."""
    return str(
        Markup('<style>{}</style><div class="torchstack tex2jax_ignore mathjax_ignore">{}</div>').format(STYLE, content)
    )


def unused_label(label: str, taken: Container[str]) -> str:
    """With primes until it is new. A covariate may have any name, even "intercept"."""
    while label in taken:
        label += "′"
    return label
