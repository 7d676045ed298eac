"""The summary as it is printed, and as it is shown in a notebook or a report."""

import textwrap

from markupsafe import Markup

from ..markup import html_table, text_table
from .content import Section, Summary, score_columns, write

_WIDTH = 120


def as_text(summary: Summary) -> str:
    lines = [f"{summary.method}: {summary.subject}", *(_fill(text, 0) for text in summary.about_model)]
    for section in summary.sections:
        lines += ["", f"{section.heading}:"] * bool(section.heading)
        lines += ["", *_section_lines(section)]
    if summary.correlation:
        lines += ["", *text_table(summary.correlation)]
    each = {
        name: ", ".join(f"{x} {write(x, value)}" for x, value in row.items()) for name, row in summary.scores.items()
    }
    if len(each) == 1:
        lines += ["", f"{summary.scheme}: {each.popitem()[1]}"]
    else:
        lines += ["", f"{summary.scheme}:", *(f"  {name}: {text}" for name, text in each.items())]
    lines += summary.about_scores
    lines += ["", *text_table(summary.confusion)] if summary.confusion else []
    lines += [_fill(f"Suggestion: {text}.") for text in summary.suggestions]
    lines += [_fill(f"Warning: {text}.") for text in summary.warnings]
    kernels = (_fill(text, 11) for text in summary.kernels)
    return "\n".join([*lines, "", *summary.details, *kernels])


def _fill(text: str, indent: int = 2) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _section_lines(section: Section) -> list[str]:
    parts = [
        text_table(section.candidates),
        text_table(section.terms),
        [_fill(section.shares)] * bool(section.shares),
        text_table(section.coefficients) + section.remarks,
    ]
    return [line for part in parts if part for line in ("", *part)][1:]


def as_html(summary: Summary) -> Markup:
    """All but the details, with any warnings first."""
    parts = [
        Markup("<p><strong>{}: {}</strong></p>").format(summary.method, summary.subject),
        warnings_html(summary),
        paragraphs(summary.about_model),
        scores_html(summary),
        sections_html(summary),
    ]
    return Markup("\n").join(parts)


def paragraphs(texts: list[str]) -> Markup:
    return Markup("\n").join(Markup("<p>{}</p>").format(text) for text in texts if text)


def warnings_html(summary: Summary) -> Markup:
    return Markup("\n").join(Markup('<p class="warning">Warning: {}.</p>').format(text) for text in summary.warnings)


def scores_html(summary: Summary) -> Markup:
    """With what is said of them, and any suggestions."""
    remarks = summary.about_scores + [f"Suggestion: {text}." for text in summary.suggestions]
    confusion = (
        html_table(summary.confusion, "Rows by their true and their likeliest class") if summary.confusion else ""
    )
    return html_table(score_columns(summary.scores), summary.scheme) + paragraphs(remarks) + confusion


def sections_html(summary: Summary) -> Markup:
    """The candidates, terms and coefficients of each section, and the correlations of several outcomes."""
    parts = []
    for section in summary.sections:
        parts += [Markup("<h3>{}</h3>").format(section.heading)] * bool(section.heading)
        tables = {section.kind: section.candidates, "Terms": section.terms, "Coefficients": section.coefficients}
        parts += [html_table(columns, caption) for caption, columns in tables.items() if columns]
        parts.append(paragraphs([*section.remarks, section.shares]))
    if summary.correlation:
        parts.append(html_table(summary.correlation, "Correlations between the outcomes"))
    return Markup("\n").join(parts)
