"""What ``print(stack)`` says."""

import textwrap
from typing import Any

import numpy as np
import torch

from ..conjugate import LocalSill, Problem
from ..families import BoxCox, suggest_family
from ..folds import station_folds
from ..runtime.modes import full_precision
from . import tables
from .notes import notes
from .parts import HurdleStack, PowerStack
from .stack import MCMCFit, Stack
from .tables import SHOWN_WEIGHT, Table

_SHOWN_OUTCOMES = 6
_SHOWN_SITES = 5000  # these stand for all in the spread of the local sill
_FORMATS = {
    "weight": "{:.3f}",
    "azimuth": "{:.0f}°",
    "ratio": "{:.1f}:1",
    "nugget share": "{:.0%}",
    "95% coverage": "{:.1%}",
    "R-hat": "{:.3f}",
    "ESS": "{:.0f}",
}


@torch.no_grad()
@full_precision()
def summarise(stack: Stack) -> str:
    data, count, schema = stack.problem.data, len(stack.weights), stack.problem.data.schema
    title = {"mcmc": f"NUTS, {count:,} draws", "single": "One candidate"}.get(
        stack.method, f"Stacked {stack.method} of {count} candidates"
    )
    outcome = f"{len(schema.outcomes)} outcomes" if schema.outcomes else schema.outcome
    lines = [f"{title}: {outcome} at {len(stack.readings.y):,} sites" + " and times" * (schema.clock is not None)]
    if data.original is not None:
        lines.append(_family(stack))
    parts = stack.parts if isinstance(stack, HurdleStack) else {"": stack}
    for label, part in parts.items():
        lines += ["", f"The {label}, on the scale of {part.family.scale}:"] * bool(label) + ["", *_model(part)]
    if 0 < len(schema.outcomes) <= _SHOWN_OUTCOMES:
        rounded = {x: {y: f"{r:.2f}" for y, r in row.items()} for x, row in tables.correlation(stack).items()}
        lines += ["", *_layout(rounded, "correlation")]
    lines += ["", *_validation(stack, _scheme(next(iter(parts.values())).problem))]
    if stack.local is not None:
        lines.append(_local_sill(stack, stack.local))
    if data.original is None and (suggestion := suggest_family(data)):
        lines.append(f"Suggestion: {suggestion}.")
    lines += [textwrap.fill(f"Warning: {note}.", 120, subsequent_indent="  ") for note in notes(stack)]
    return "\n".join([*lines, "", *_details(stack)])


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
        unit, align = (units or {}).get(name), str.ljust if name in ("model", "reference") else str.rjust
        columns.append((name + f" ({unit})" * bool(unit), [write(name, row[name]) for row in rows], align))
    cells = [[align(x, max(map(len, [head, *texts]))) for x in (head, *texts)] for head, texts, align in columns]
    return ["   ".join(line).rstrip() for line in zip(*cells, strict=True)]


def _model(stack: Stack) -> list[str]:
    schema = stack.problem.data.schema
    if isinstance(stack, MCMCFit):
        table = tables.draws(stack)
        for name in {"nu", "decay"} - set(stack.diagnostics["r_hat"]):
            table[name]["R-hat"] = "fixed"
        lines = _layout(table)
    else:
        days = "days" if schema.clock is not None and schema.clock.kind != "numbers" else None
        units = dict.fromkeys(("range", "short range"), schema.distance_unit) | {"time range": days}
        lines = _layout(tables.candidates(stack), None, units)
    if len(schema.outcomes) > _SHOWN_OUTCOMES:
        return [*lines, "", "Each outcome has its own coefficients, sill and nugget; see tables()."]
    lines += ["", *_layout(tables.coefficients(stack))]
    if names := [f"{stack.coefficient_names[column]} (slope{j})" for j, (column, *_) in enumerate(schema.varying)]:
        lines.append(f"These vary over space about the values above: {', '.join(names)}; see coefficients_at.")
    return lines


def _validation(stack: Stack, scheme: str) -> list[str]:
    def text(scores: dict[str, float]) -> str:
        return ", ".join(f"{name} {write(name, value)}" for name, value in scores.items())

    if not 0 < len(stack.problem.data.schema.outcomes) <= _SHOWN_OUTCOMES:
        return [f"{scheme} cross-validation: {text(tables.scores(stack.held_out, stack.readings))}"]
    return [f"{scheme} cross-validation:", *(f"  {name}: {text(x)}" for name, x in tables.validation(stack).items())]


def _details(stack: Stack) -> list[str]:
    """What a statistician wants, and a geologist can skip."""
    lines = ["A range is where the correlation falls to 0.05. It is longest along the azimuth, clockwise from north."]
    azimuths = [] if isinstance(stack, MCMCFit) else [row.get("azimuth") for row in tables.candidates(stack).values()]
    if stack.problem.data.schema.map_crs is None and {0, 90} & set(azimuths):
        lines.append(
            "Without a CRS, proposals scale each axis by its spread, so 0° or 90° may be only the region's shape."
        )
    if stack.method in ("densities", "means"):
        lines.append("The weights are not a posterior for the kernel, and the sill depends on the candidates.")
    lines.append(f"Solver {stack.solver}" + f", gap {stack.gap:.0e}" * (stack.method in ("densities", "means")))
    weights = stack.weights.cpu().numpy()
    for g in [] if isinstance(stack, MCMCFit) else np.argsort(-weights, kind="stable").tolist():
        if weights[g] >= SHOWN_WEIGHT:
            text = f"{weights[g]:6.3f}  {g}: {tables.parameters(stack.candidates[g])}"
            lines.append(textwrap.fill(text, 120, subsequent_indent=" " * 11))
    return lines


def _family(stack: Stack) -> str:
    family, censored = stack.family, stack.readings.censored
    text = f"Family {family.name}" + ("" if censored is None else f", with {int(censored.sum()):,} censored values")
    if isinstance(stack, PowerStack):
        shares = zip(stack.parts, stack.shares.tolist(), strict=True)
        text += ", powers " + ", ".join(f"{power} (weight {share:.2f})" for power, share in shares)
    elif isinstance(family, BoxCox):
        text += f", power {family.power:g}"
    text += "." if isinstance(stack, HurdleStack) else f". The model's scale is {family.scale}."
    return textwrap.fill(text, 120)


def _scheme(problem: Problem) -> str:
    folds = problem.fold_labels()
    if folds is None:
        return "Leave-one-out"
    stations = station_folds(problem.data)
    return "Leave-one-site-out" if stations is not None and folds.equal(stations) else f"{int(folds.max()) + 1}-fold"


def _local_sill(stack: Stack, local: LocalSill) -> str:
    share = local.weights[local.variants.neighbors > 0].sum()
    if share < SHOWN_WEIGHT:
        return "Local sill: it got no weight, so one sill serves the whole map."
    predictor = stack.predictor()
    shape, rate = predictor.local_sills(local.coords[:: -(-local.squares[..., 0].numel() // _SHOWN_SITES)])
    whole = (predictor.posterior.rate / (predictor.posterior.shape - 1))[predictor.owner].mT
    ratio = (rate / (shape - 1) / whole) @ local.weights
    low, high = ratio.quantile(ratio.new_tensor([0.05, 0.95])).tolist()
    return f"Local sill (weight {share:.2f}): at 90% of the sites it is {low:.2g} to {high:.2g} times the sill above."
