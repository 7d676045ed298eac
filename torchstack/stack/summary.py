"""What ``print(stack)`` says."""

import math
import textwrap
from typing import Any

import numpy as np
import torch

from ..families import suggest_family
from ..folds import station_folds
from ..inputs import Place, space_units
from ..models import Model, Sampled, Single
from ..runtime.modes import full_precision
from . import tables
from .notes import notes
from .shares import bent_terms
from .suggestions import suggest_terms
from .tables import SHOWN_WEIGHT, Table

_SHOWN_OUTCOMES = 6
_SHOWN_COVARIATES = 12  # by their shares
_SHOWN_COEFFICIENTS = 40  # of a shrunk trend; with more, only those of the covariates above
_TRENDS = {
    "linear": "linear",
    "shrunk": "shrunk, so the slopes have fitted prior variances",
    "flexible": "flexible, with curves and interactions",
}
_SHOWN_SITES = 5000  # these stand for all in the spread of the local sill
_FORMATS = {
    "weight": "{:.3f}",
    "azimuth": "{:.0f}°",
    "ratio": "{:.1f}:1",
    "nugget share": "{:.0%}",
    "share": "{:.0%}",
    "95% coverage": "{:.1%}",
    "R-hat": "{:.3f}",
    "ESS": "{:.0f}",
}


@torch.no_grad()
@full_precision()
def summarise(model: Model) -> str:
    data, heaviest = model.data, model.scale.heaviest
    lines = [_title(model)]
    if data.original is not None:
        lines.append(_family(model))
    if data.schema.covariates.encoded_names:
        lines.append(f"Trend: {_TRENDS[data.schema.trend]}.")
    for label, section in model.sections().items():
        if label:
            lines += ["", f"The {label}, on the scale of {section.family.scale}:"]
        lines += ["", *_section(section)]
    if 0 < len(data.schema.outcomes) <= _SHOWN_OUTCOMES:
        rounded = {x: {y: f"{r:.2f}" for y, r in row.items()} for x, row in tables.correlation(model).items()}
        lines += ["", *_layout(rounded, "correlation")]
    lines += ["", *_validation(model)]
    if model.recipe is not None and not isinstance(model, Sampled):
        lines.append(_optimism(model))
    if heaviest.local is not None:
        lines.append(_local_sill(heaviest))
    if data.original is None and (suggestion := suggest_family(data)):
        lines.append(f"Suggestion: {suggestion}.")
    for label, section in model.sections().items() if data.readings.measured is None else ():
        lead = f"Suggestion: for the {label}, " if label else "Suggestion: "
        lines += [_fill(f"{lead}{advice}.") for advice in suggest_terms(section.scale.heaviest)]
    lines += [_fill(f"Warning: {note}.") for note in notes(model)]
    return "\n".join([*lines, "", *_details(model)])


def _fill(text: str) -> str:
    return textwrap.fill(text, 120, subsequent_indent="  ")


def _optimism(model: Model) -> str:
    degree = "optimistic, the more so with a flexible trend" if model.data.schema.trend == "flexible" else "optimistic"
    return f"The fit has seen these rows, so the scores are {degree}. validate() gives honest ones."


def _title(model: Model) -> str:
    single, schema = model.scale.heaviest, model.data.schema
    count = len(model.scale.weights)
    titles = {"mcmc": f"NUTS, {count:,} draws", "single": "One candidate"}
    title = titles.get(single.method, f"Stacked {single.method} of {count} candidates")
    outcome = f"{len(schema.outcomes)} outcomes" if schema.outcomes else schema.outcome
    return f"{title}: {outcome} at {len(model.data.y):,} {schema.row_name}"


def write(column: str, value: Any) -> str:
    """A table's cell."""
    if value is None or isinstance(value, str):
        return value or ""
    if column in _FORMATS:
        return _FORMATS[column].format(value)
    digits = 3 if column.endswith("range") else 5 if column in ("mean", "sd", "2.5%", "97.5%") else 4
    if 1000 <= abs(value) < 1e9:
        return f"{float(f'{value:.{digits}g}'):,.0f}"
    return f"{value:.{digits}g}"


def _layout(table: Table, corner: str | None = "", units: dict[str, str | None] | None = None) -> list[str]:
    """Text is set to the left, and numbers to the right. Without a corner, the rows have no labels."""
    rows = list(table.values())
    columns = [] if corner is None else [(corner, [str(label) for label in table], str.ljust)]
    for name in rows[0] if rows else ():
        unit, align = (units or {}).get(name), str.ljust if name in ("family", "model", "reference") else str.rjust
        columns.append((name + f" ({unit})" * bool(unit), [write(name, row[name]) for row in rows], align))
    cells = [[align(x, max(map(len, [head, *texts]))) for x in (head, *texts)] for head, texts, align in columns]
    return ["   ".join(line).rstrip() for line in zip(*cells, strict=True)]


def _section(model: Model) -> list[str]:
    """The candidates, the terms if there are several, and the coefficients."""
    schema = model.data.schema
    few_outcomes = len(schema.outcomes) <= _SHOWN_OUTCOMES
    if isinstance(model, Sampled):
        table = tables.draws(model)
        for name in set(table) & set(model.draws) - set(model.diagnostics["r_hat"]):
            table[name]["R-hat"] = "fixed"
        lines = _layout(table)
    else:
        lines = _layout(tables.candidates(model), None, schema.range_units)
        terms = tables.terms(model, few_outcomes)
        if len(terms) > 2 * (len(schema.outcomes) or 1 if few_outcomes else 1):  # more than the field and the nugget
            lines += ["", *_layout(terms, "term", schema.range_units)]
    shares = dict(list(tables.covariates(model).items())[: _SHOWN_COVARIATES + 1])
    if shares:
        listed = [f"{name} {write('share', row['share'])}" for name, row in shares.items()]
        listed[_SHOWN_COVARIATES:] = ["…"] * (len(listed) > _SHOWN_COVARIATES)
        lines += ["", _fill(f"Shares of the variance: {', '.join(listed)}")]
    if not few_outcomes:
        return [*lines, "", "Each outcome has its own coefficients, sill and nugget; see tables()."]
    lines += ["", *_coefficients(model, list(shares)[:_SHOWN_COVARIATES])]
    if bent_terms(model.scale.heaviest):
        lines.append("Beside a curve, a coefficient is only its average slope over the data; see effect().")
        lines.append("The table of terms shares out what the slopes leave; a covariate's own share includes its slope.")
    if schema.varying:
        names = ", ".join(schema.coefficient_names[j] for j in schema.varying)
        lines.append(f"These vary about the values above: {names}; see coefficients_at.")
    return lines


def _coefficients(model: Model, leading: list[str]) -> list[str]:
    """All of them; or if a shrunk trend has very many, those of the leading covariates."""
    schema, table = model.data.schema, tables.coefficients(model)
    count, each = len(schema.coefficient_names), len(schema.outcomes) or 1
    if schema.trend == "linear" or count <= _SHOWN_COEFFICIENTS:
        return _layout(table)
    positions = schema.positions
    hidden = set(range(schema.intercept, count)) - {j for name in leading for j in positions[name]}
    shown = {label: row for j, (label, row) in enumerate(table.items()) if j // each not in hidden}
    return [*_layout(shown), *[f"The other {len(hidden):,} coefficients are in tables()."] * bool(hidden)]


def _validation(model: Model) -> list[str]:
    def text(scores: dict[str, float]) -> str:
        return ", ".join(f"{name} {write(name, value)}" for name, value in scores.items())

    heading = f"{_scheme(next(model.singles()))} cross-validation:"  # the first stack has all the rows
    if not 0 < len(model.data.schema.outcomes) <= _SHOWN_OUTCOMES and model.data.readings.measured is None:
        return [f"{heading} {text(tables.scores(model.held_out, model.data.readings))}"]
    return [heading, *(f"  {name}: {text(scores)}" for name, scores in tables.validation(model).items())]


def _details(model: Model) -> list[str]:
    """What a statistician wants, and a geologist can skip."""
    single = model.scale.heaviest
    lines = ["A range is where the correlation falls to 0.05. It is longest along the azimuth, clockwise from north."]
    if isinstance(model, Sampled):
        return [*lines, f"Solver {single.problem.solver}"]
    azimuths, space = {row.get("azimuth") for row in tables.candidates(model).values()}, model.data.array(Place.SPACE)
    if azimuths & {0, 90} and np.ptp(space_units(space, model.data.schema.ground_axes)[:2]):
        lines.append(
            "The axes' spreads differ so much that each got its own unit, so 0° or 90° may be only their ratio."
        )
    if single.method == "single":
        lines.append(f"Solver {single.problem.solver}")
    else:
        lines.append("The weights are not a posterior for the kernel, and the sill depends on the candidates.")
        lines.append(f"Solver {single.problem.solver}, gap {model.gap:.0e}")
    weights, candidates = model.scale.weights.cpu().numpy(), model.scale.candidates
    for g in np.argsort(-weights, kind="stable").tolist():
        if weights[g] >= SHOWN_WEIGHT:
            text = f"{weights[g]:6.3f}  {g}: {tables.parameters(candidates[g])}"
            lines.append(textwrap.fill(text, 120, subsequent_indent=" " * 11))
    return lines


def _family(model: Model) -> str:
    text, censored = f"Family {model.family.name}", model.data.readings.censored
    if censored is not None:
        text += f", with {int(censored.sum()):,} censored values"
    return textwrap.fill(text + model.describe_family(), 120)


def _scheme(model: Single) -> str:
    folds = model.problem.fold_labels()
    if folds is None:
        return "Leave-one-out"
    stations = station_folds(model.data)
    return "Leave-one-site-out" if stations is not None and folds.equal(stations) else f"{int(folds.max()) + 1}-fold"


def _local_sill(model: Single) -> str:
    local, predictor = model.local, model.predictor()
    assert local is not None
    share = local.weights[local.variants.neighbors > 0].sum()
    if share < SHOWN_WEIGHT:
        return "Local sill: it got no weight, so one sill serves the whole map."
    step = math.ceil(local.squares[..., 0].numel() / _SHOWN_SITES)
    shape, rate = predictor.local_sills(local.coords[::step])
    whole = (predictor.posterior.rate / (predictor.posterior.shape - 1))[predictor.owner].mT
    ratio = (rate / (shape - 1) / whole) @ local.weights
    low, high = ratio.quantile(ratio.new_tensor([0.05, 0.95])).tolist()
    return f"Local sill (weight {share:.2f}): at 90% of the sites it is {low:.2g} to {high:.2g} times the sill above."
