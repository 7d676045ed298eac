"""What the summary of a fit says. `layout` sets it as text or as HTML."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import findings_of_fit, suggestions
from ..findings import Finding
from ..folds import station_folds
from ..inputs import Place, space_units
from ..markup import Column, write_number
from ..models import Member, Model, Sampled, Stacked
from ..runtime.modes import full_precision
from . import tabulation
from .shares import bent_terms
from .tabulation import SHOWN_WEIGHT, Tabulated

_SHOWN_OUTCOMES = 6
_SHOWN_CLASSES = 20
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
    "accuracy": "{:.1%}",
    "R-hat": "{:.3f}",
    "ESS": "{:.0f}",
}


class Section(NamedTuple):
    """One stack's tables. Those that it lacks are empty.

    Attributes:
        heading: Empty if it is the only one.
        kind: What the table of `candidates` lists.
        shares: A sentence on the covariates' shares of the variance.
        remarks: Sentences on how to read the coefficients.
    """

    heading: str
    kind: str
    candidates: list[Column]
    terms: list[Column]
    shares: str
    coefficients: list[Column]
    remarks: list[str]


class Summary(NamedTuple):
    """All that is said of a fit.

    Attributes:
        method: How the candidates were weighted.
        subject: The outcome, and the number of rows.
        about_model: Sentences on the family and the trend.
        scheme: The name of the cross-validation that gave the `scores`.
        details: What a statistician wants, and a geologist can skip.
        kernels: A line for each candidate that has weight.
    """

    method: str
    subject: str
    about_model: list[str]
    sections: list[Section]
    correlation: list[Column]
    scheme: str
    scores: Tabulated
    confusion: list[Column]
    about_scores: list[str]
    suggestions: list[Finding]
    warnings: list[Finding]
    details: list[str]
    kernels: list[str]


@torch.no_grad()
@full_precision()
def summarise(model: Model) -> Summary:
    data, main = model.data, model.main
    about_model, about_scores = [], []
    if not model.direct:
        about_model.append(_family(model))
    if not main.has_field:
        about_model.append("It has no field over space.")
    if data.schema.covariates.encoded_names:
        has_curves = data.schema.trend != "flexible" and bool(bent_terms(main))
        curves = ", beside the curves among the terms" * has_curves
        about_model.append(f"Trend: {_TRENDS[data.schema.trend]}{curves}.")
    if model.recipe is not None and not isinstance(model, Sampled):
        about_scores.append(_optimism(model))
    if any(member.local is not None for member in main.members.values()):
        about_scores.append(_local_sill(main))
    return Summary(
        method=_method(main),
        subject=_subject(model),
        about_model=about_model,
        sections=[_section(label, section) for label, section in model.sections().items()],
        correlation=_correlation(model),
        scheme=f"{_scheme(model.all_members()[0])} cross-validation{_scored(model)}",  # the first has all the rows
        scores=_scores(model),
        confusion=_confusion(model),
        about_scores=about_scores,
        suggestions=suggestions(model),
        warnings=findings_of_fit(model),
        details=_details(main, model.gap.item()),
        kernels=[] if isinstance(model, Sampled) or not main.has_field else _kernels(main),
    )


def _correlation(model: Model) -> list[Column]:
    if model.data.y.ndim == 1 or model.data.y.shape[1] > _SHOWN_OUTCOMES:
        return []
    rounded = {x: {y: f"{r:.2f}" for y, r in row.items()} for x, row in tabulation.correlation(model).items()}
    return _columns(rounded, "correlation")


def _confusion(model: Model) -> list[Column]:
    """The columns are numbered, since names would make it too wide."""
    classes = model.data.schema.classes
    if classes is None or len(classes) > _SHOWN_CLASSES:
        return []
    counts = zip(*(row.values() for row in tabulation.confusion(model).values()), strict=True)
    labels = [f"{k:>2}: {name}" for k, name in enumerate(classes.names, 1)]
    each = [Column(str(k), [f"{x:,}" for x in own]) for k, own in enumerate(counts, 1)]
    return [Column("true \\ likeliest", labels, is_text=True), *each]


def _optimism(model: Model) -> str:
    if tabulation.optimism(model) and model.data.schema.classes is not None:
        return "The log probability allows for the parameters that were fitted. validate() refits them instead."
    if tabulation.optimism(model):
        return "The RMSE and the log score allow for the parameters that were fitted. validate() refits them instead."
    degree = "optimistic, the more so with a flexible trend" if model.data.schema.trend == "flexible" else "optimistic"
    return f"These rows also served to choose the model, so the scores are {degree}. validate() gives honest ones."


def _method(model: Stacked) -> str:
    method, count = model.method, len(model.weights)
    titles = {"mcmc": f"NUTS, {count:,} draws", "single": "One candidate"}
    return titles.get(method, f"Stacked {method} of {count} candidates")


def _subject(model: Model) -> str:
    schema = model.data.schema
    outcome = f"{len(schema.outcomes)} outcomes" if model.data.y.ndim > 1 else schema.outcome
    return f"{outcome} at {len(model.data.y):,} {schema.row_name}"


def write(column: str, value: Any) -> str:
    """A table's cell."""
    if value is None or isinstance(value, str):
        return value or ""
    if column in _FORMATS:
        return _FORMATS[column].format(value)
    digits = 3 if column.endswith("range") else 5 if column in ("mean", "sd", "2.5%", "97.5%") else 4
    return write_number(value, digits)


def _columns(table: Tabulated, corner: str | None = "", units: dict[str, str | None] | None = None) -> list[Column]:
    """Without a corner, the rows have no labels."""
    rows = list(table.values())
    columns = [] if corner is None else [Column(corner, [str(label) for label in table], is_text=True)]
    for name in rows[0] if rows else ():
        unit, cells = (units or {}).get(name), [write(name, row[name]) for row in rows]
        columns.append(Column(name + f" ({unit})" * bool(unit), cells, name in ("family", "model", "reference")))
    return columns


def score_columns(scores: Tabulated) -> list[Column]:
    return _columns(scores, "outcome")


def _section(label: str, model: Stacked) -> Section:
    """The candidates, the terms if there are several, and the coefficients."""
    schema, terms = model.data.schema, []
    few_outcomes = len(schema.outcomes) <= _SHOWN_OUTCOMES
    if isinstance(model, Sampled):
        table = tabulation.draws(model)
        for name in set(table) & set(model.draws) - set(model.diagnostics["r_hat"]):
            table[name]["R-hat"] = "fixed"
        kind, candidates = "Parameters of the kernel", _columns(table)
    else:
        kind, candidates = "Candidates with weight", _columns(tabulation.candidates(model), None, schema.range_units)
        table = tabulation.terms(model, few_outcomes)
        if len(table) > (1 + model.has_field) * (
            len(schema.outcomes) or 1 if few_outcomes else 1
        ):  # more than the field and the nugget
            terms = _columns(table, "term", schema.range_units)

    shares = dict(list(tabulation.covariates(model).items())[: _SHOWN_COVARIATES + 1])
    listed = [f"{name} {write('share', row['share'])}" for name, row in shares.items()]
    listed[_SHOWN_COVARIATES:] = ["…"] * (len(listed) > _SHOWN_COVARIATES)
    if few_outcomes:
        coefficients, remarks = _coefficients(model, list(shares)[:_SHOWN_COVARIATES])
    else:
        coefficients, remarks = (
            [],
            ["Each has its own coefficients; see tables()."]
            if schema.classes
            else ["Each outcome has its own coefficients, sill and nugget; see tables()."],
        )
    heading = f"The {label}, on the scale of {model.family.scale}" * bool(label)
    sentence = f"Shares of the variance: {', '.join(listed)}" * bool(listed)
    return Section(heading, kind, candidates, terms, sentence, coefficients, remarks)


def _coefficients(model: Stacked, leading: list[str]) -> tuple[list[Column], list[str]]:
    """Their table, and remarks on it. If a shrunk trend has very many, only the leading covariates' are listed."""
    schema, table, remarks = model.data.schema, tabulation.coefficients(model), []
    count, each = len(schema.coefficient_names), len(schema.outcomes) or 1
    if schema.trend != "linear" and count > _SHOWN_COEFFICIENTS:
        positions = schema.positions
        hidden = set(range(schema.intercept, count)) - {j for name in leading for j in positions[name]}
        table = {label: row for j, (label, row) in enumerate(table.items()) if j // each not in hidden}
        remarks += [f"The other {len(hidden):,} coefficients are in tables()."] * bool(hidden)
    if bent_terms(model):
        remarks.append("Beside a curve, a coefficient is only its average slope over the data; see effect().")
        remarks.append(
            "The table of terms shares out what the slopes leave; a covariate's own share includes its slope."
        )
    if schema.varying:
        names = ", ".join(schema.coefficient_names[j] for j in schema.varying)
        remarks.append(f"These vary about the values above: {names}; see coefficients_at.")
    return _columns(table), remarks


def _scores(model: Model) -> Tabulated:
    """A row for each outcome, or one for them all if they are many."""
    count, readings = len(model.data.schema.outcomes), model.data.readings
    if readings.y[0].numel() > _SHOWN_OUTCOMES and not readings.y.isnan().any():
        return {f"all {count:,}": tabulation.scores(*tabulation.scored_rows(model), tabulation.optimism(model))}
    return tabulation.validation(model)


def _details(model: Stacked, gap: float) -> list[str]:
    lines = ["A range is where the correlation falls to 0.05. It is longest along the azimuth, clockwise from north."]
    if isinstance(model, Sampled) or not model.has_field:
        return [*lines * model.has_field, f"Solver {model.solver}"]
    azimuths, space = (
        {row.get("azimuth") for row in tabulation.candidates(model).values()},
        model.data.array(Place.SPACE),
    )
    if azimuths & {0, 90} and np.ptp(space_units(space, model.data.schema.ground_axes)[:2]):
        lines.append(
            "The axes' spreads differ so much that each got its own unit, so 0° or 90° may be only their ratio."
        )
    if model.method == "single":
        lines.append(f"Solver {model.solver}")
    else:
        lines.append("The weights are not a posterior for the kernel; see tables()['variogram'].")
        lines.append(f"Solver {model.solver}, gap {gap:.0e}")
    return lines


def _kernels(model: Stacked) -> list[str]:
    weights, candidates = model.weights.cpu().numpy(), model.candidates
    shown = [g for g in np.argsort(-weights, kind="stable").tolist() if weights[g] >= SHOWN_WEIGHT]
    return [f"{weights[g]:6.3f}  {g}: {tabulation.parameters(candidates[g])}" for g in shown]


def _family(model: Model) -> str:
    text, censored = f"Family {model.family.name}", model.data.censored
    if censored is not None:
        text += f", with {int(censored.count_nonzero()):,} censored values"
    return text + model.describe_family()


def _scored(model: Model) -> str:
    count = 0 if model.recipe is None else len(model.recipe.unseen)
    return f" of the {count:,} rows that training never saw" * (count > 0)


def _scheme(model: Member) -> str:
    folds = model.problem.fold_labels()
    if folds is None:
        return "Leave-one-out"
    stations = station_folds(model.problem.working.observations)
    return "Leave-one-site-out" if stations is not None and folds.equal(stations) else f"{int(folds.max()) + 1}-fold"


def _local_sill(stack: Stacked) -> str:
    each = [(share, member.local) for share, member in stack.weighted() if member.local is not None]
    weight = sum(share * local.weights[local.variants.neighbors > 0].sum() for share, local in each)
    if weight < SHOWN_WEIGHT:
        return "Local sill: it got no weight, so one sill serves the whole map."
    coords = each[0][1].coords[:: math.ceil(each[0][1].squares[..., 0].numel() / _SHOWN_SITES)]
    ratio = sum(share * _over_whole_sill(member, coords) for share, member in stack.weighted())
    low, high = np.quantile(ratio, [0.05, 0.95])
    return (
        f"Local sill (weight {weight:.2f}): at 90% of the sites it is {low:.2g} to {high:.2g} times the overall sill."
    )


def _over_whole_sill(member: Member, coords: Tensor) -> np.ndarray | float:
    if member.local is None:
        return 1
    predictor = member.predictor()
    shape, rate = predictor.local_sills(coords)
    whole = (predictor.posterior.rate / (predictor.posterior.shape - 1))[predictor.owner].mT
    return ((rate / (shape - 1) / whole) @ member.local.weights).cpu().numpy()
