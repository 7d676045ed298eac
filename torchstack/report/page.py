"""The page: its parts in their order, and what it tells a reader who has not seen the fit."""

import os
from collections.abc import Iterable
from importlib.resources import files
from typing import TYPE_CHECKING

import torch
from markupsafe import Markup

from ..api import Stack
from ..api.views import summary_of
from ..markup import STYLE
from ..runtime.extras import needs_extra
from ..storage import check_target, write_atomically
from ..summary.layout import paragraphs, scores_html, sections_html, warnings_html
from .brief import Brief
from .checks import checks
from .classes import class_checks, class_effects, class_maps, observed_classes
from .curves import effects
from .maps import maps_of
from .pictures import Picture, drawing

if TYPE_CHECKING:
    from .region import Region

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
_AREAS = (
    "The areas allow for the doubt about every place, so they differ from what counting the map's cells would give."
)
_EFFECTS = (
    "The largest come first, and those with the same label share one scale. An effect is an association, and need not "
    "be a cause."
)


@torch.no_grad()
def write_report(stack: Stack, path: str | os.PathLike[str], brief: Brief) -> None:
    check_target(path)
    region, schema = _region(stack, brief), stack.data.schema
    summary = summary_of(stack)
    with drawing():
        maps, checked, effects = (_of_outcomes if schema.classes is None else _of_classes)(stack, brief, region)
    parts = [
        warnings_html(summary),
        *maps,
        _part("How much", _AREAS, areas) if region and (areas := region.areas()) else Markup(""),
        _part("Scores", _CLASS_SCORES if schema.classes else _SCORES, scores_html(summary)),
        *checked,
        *effects,
        _part(
            "What was fitted",
            f"{_ABOUT} {_TABLES}",
            paragraphs([" ".join([f"{summary.method}.", *summary.about_model])]) + sections_html(summary),
        ),
        _part("Details", "", paragraphs(summary.details) + Markup("<pre>{}</pre>").format("\n".join(summary.kernels))),
    ]
    style = STYLE + Markup(files(__package__).joinpath("page.css").read_text("utf-8"))
    page = _PAGE.format(title=f"A model of {summary.subject}", style=style, content=Markup("\n").join(parts))
    write_atomically(path, page.encode(errors="replace"))


def _region(stack: Stack, brief: Brief) -> "Region | None":
    if not brief.has_region:
        return None
    with needs_extra("geo", "geopandas rioxarray", "a report on a region"):
        from .region import Region
    return Region(stack, brief)


def _of_classes(stack: Stack, brief: Brief, region: "Region | None") -> list[list[Markup]]:
    """The maps, the checks and the effects."""
    maps = class_maps(stack, brief) if region is None else region.of_classes(stack.data.schema.outcome)
    return [
        _figures("Maps", "", [*maps, observed_classes(stack)]),
        _figures("Checks", "", class_checks(stack)),
        _figures("Effects", _EFFECTS, class_effects(stack)),
    ]


def _of_outcomes(stack: Stack, brief: Brief, region: "Region | None") -> list[list[Markup]]:
    """Likewise, for each outcome."""
    schema, sources = stack.data.schema, maps_of(stack, brief) if region is None else [region]
    outcomes: dict[int | None, str] = dict(enumerate(schema.outcomes[:_MOST_OUTCOMES])) or {None: schema.outcome}
    maps, checked, curves = [], [], []
    if len(schema.outcomes) > _MOST_OUTCOMES:
        maps.append(
            paragraphs([f"The figures are of the first {_MOST_OUTCOMES} of {len(schema.outcomes):,} outcomes."])
        )
    for outcome, name in outcomes.items():
        suffix = "" if outcome is None else f": {name}"
        maps += _figures(f"Maps{suffix}", "", (x for source in sources for x in source.pictures(outcome, name)))
        checked += _figures(f"Checks{suffix}", "", checks(stack, outcome, name))
        curves += _figures(f"Effects{suffix}", _EFFECTS, effects(stack, outcome))
    return [maps, checked, curves]


def _part(heading: str, help_text: str, content: Markup) -> Markup:
    lead = Markup('<p class="help">{}</p>').format(help_text) if help_text else ""
    return Markup("<section>\n<h2>{}</h2>\n{}\n{}\n</section>").format(heading, lead, content)


def _figures(heading: str, help_text: str, pictures: Iterable[Picture]) -> list[Markup]:
    """A part, if there are any."""
    content = Markup("\n").join(x.html() for x in pictures)
    return [_part(heading, help_text, Markup('<div class="figures">\n{}\n</div>').format(content))] if content else []
