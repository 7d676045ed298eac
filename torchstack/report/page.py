"""The page: its parts in their order, and what it tells a reader who has not seen the fit."""

import os
from collections.abc import Iterable
from importlib.resources import files

import torch
from markupsafe import Markup

from ..api import Stack
from ..api.views import summary_of
from ..markup import STYLE
from ..storage import check_target, write_atomically
from ..summary.layout import paragraphs, scores_html, sections_html, warnings_html
from .checks import checks
from .classes import class_checks, class_effects, class_maps
from .curves import effects
from .maps import maps_of
from .pictures import Picture, drawing

_MOST_OUTCOMES = 8
# The policy lets the browser load nothing and run nothing, whatever the page holds.
_PAGE = Markup("""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<main class="torchstack">
<h1>{title}</h1>
{content}
<footer>Made with torchstack. The method is from Zhang, Tang and Banerjee (2025), “Bayesian Geostatistics Using
Predictive Stacking”.</footer>
</main>
</body>
</html>
""")
_ABOUT = (
    "This is a kriging model: a trend, a field that varies over space, and noise. A candidate is one choice of the "
    "field's range and the noise's share, and the predictions mix all the candidates that have weight."
)
_SCORES = (
    "Each row was predicted from the others. RMSE is the typical size of an error, in the outcome's units. The mean "
    "log score compares fits to the same data, and higher is better. The coverage should be near 95%."
)
_CLASS_SCORES = (
    "Each row was predicted from the others. The accuracy is how often the likeliest class was the true one. The other "
    "two judge the chances: a higher log probability is better, and so is a lower Brier score."
)
_TABLES = (
    "The range is the distance at which two sites are nearly unrelated. The nugget is the noise between two readings "
    "at one place, and the sill is the variance of the field. The ratio is the longest range over the shortest, so "
    "1.0:1 means that direction does not matter. The columns 2.5% and 97.5% bound a 95% interval."
)
_EFFECTS = (
    "The largest come first, and those with the same label share one scale. An effect is an association, and need not "
    "be a cause."
)


@torch.no_grad()
def write_report(stack: Stack, path: str | os.PathLike[str]) -> None:
    check_target(path)
    summary = summary_of(stack)
    with drawing():
        figures = _figures(stack)
    parts = [
        warnings_html(summary),
        paragraphs([_ABOUT, " ".join([f"{summary.method}.", *summary.about_model])]),
        _part("Scores", _CLASS_SCORES if stack.data.schema.classes else _SCORES, scores_html(summary)),
        _part("What was fitted", _TABLES, sections_html(summary)),
        *figures,
        _part("Details", "", paragraphs(summary.details) + Markup("<pre>{}</pre>").format("\n".join(summary.kernels))),
    ]
    style = STYLE + Markup(files(__package__).joinpath("page.css").read_text("utf-8"))
    page = _PAGE.format(title=f"A model of {summary.subject}", style=style, content=Markup("\n").join(parts))
    write_atomically(path, page.encode(errors="replace"))


def _figures(stack: Stack) -> list[Markup]:
    """The maps, effects and checks of each outcome."""
    if stack.data.schema.classes is not None:
        each = ("Maps", "", class_maps), ("Effects", _EFFECTS, class_effects), ("Checks", "", class_checks)
        return [_part(heading, text, _gallery(found)) for heading, text, find in each if (found := list(find(stack)))]
    schema, maps, parts = stack.data.schema, maps_of(stack), []
    outcomes: dict[int | None, str] = dict(enumerate(schema.outcomes[:_MOST_OUTCOMES])) or {None: schema.outcome}
    if len(schema.outcomes) > _MOST_OUTCOMES:
        parts.append(
            paragraphs([f"The figures are of the first {_MOST_OUTCOMES} of {len(schema.outcomes):,} outcomes."])
        )
    for outcome, name in outcomes.items():
        suffix = "" if outcome is None else f": {name}"
        parts.append(_part(f"Maps{suffix}", "", _gallery(x for each in maps for x in each.pictures(outcome, name))))
        if pictures := effects(stack, outcome):
            parts.append(_part(f"Effects{suffix}", _EFFECTS, _gallery(pictures)))
        parts.append(_part(f"Checks{suffix}", "", _gallery(checks(stack, outcome, name))))
    return parts


def _part(heading: str, help_text: str, content: Markup) -> Markup:
    lead = Markup('<p class="help">{}</p>').format(help_text) if help_text else ""
    return Markup("<section>\n<h2>{}</h2>\n{}\n{}\n</section>").format(heading, lead, content)


def _gallery(pictures: Iterable[Picture]) -> Markup:
    return Markup('<div class="figures">\n{}\n</div>').format(Markup("\n").join(x.html() for x in pictures))
