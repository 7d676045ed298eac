"""The summary's tables. Each maps the labels of its rows to their values by column."""

from dataclasses import replace
from typing import Any

import torch

from ..candidates import ConjugateGP
from ..distributions import Mixture, levels
from ..families import log_score
from ..inputs import Readings
from ..kernels import brief, correlate
from ..runtime.extras import needs_extra
from ..runtime.modes import full_precision
from .ground import describe_kernel
from .stack import MCMCFit, Stack

Table = dict[Any, dict[str, Any]]

SHOWN_WEIGHT = 0.001  # smaller weights are not listed
_COLUMNS = "weight", "model", "range", "short range", "azimuth", "ratio", "time range", "nugget share"
_SITES = 1000  # stand for all in a kernel's mean variance


@torch.no_grad()
@full_precision()
def as_frames(stack: Stack) -> dict[str, Any]:
    with needs_extra("tables", "pandas", "Stack.tables"):
        import pandas as pd

    first = {"draws": draws(stack)} if isinstance(stack, MCMCFit) else {"candidates": candidates(stack)}
    tables = first | {"coefficients": coefficients(stack), "validation": validation(stack)}
    tables |= {"correlation": correlation(stack)} if stack.problem.data.schema.outcomes else {}
    return {name: pd.DataFrame.from_dict(table, orient="index") for name, table in tables.items()}


@torch.no_grad()
def candidates(stack: Stack) -> Table:
    """Those with weight by their index, the heaviest first."""
    data, weights, table = stack.problem.data, stack.weights.tolist(), {}
    coords, noise = data.sites.coords[:_SITES], stack.readings.relative_noise.median()
    for g in sorted(range(len(weights)), key=lambda g: -weights[g]):
        if weights[g] >= min(SHOWN_WEIGHT, max(weights)):
            model = stack.candidates[g]
            nugget, field = model.noise_ratio * noise, correlate(model.kernel, coords, coords, diag=True).mean()
            table[g] = describe_kernel(model.kernel, data) | {"weight": weights[g]}
            table[g]["nugget share"] = (nugget / (nugget + field)).item()
    used = [name for name in _COLUMNS if any(name in row for row in table.values())]
    return {g: {name: row.get(name) for name in used} for g, row in table.items()}


def parameters(model: ConjugateGP) -> str:
    sill = "" if model.sill is None else f", sill={model.sill.item():.3g}"
    return f"{brief(model.kernel)}, noise_ratio={model.noise_ratio.item():.3g}{sill}"


def coefficients(stack: Stack) -> Table:
    """Then the sill and the nugget, unless they are fixed. A dummy has the level that it is measured from."""
    schema = stack.problem.data.schema
    outcomes = [f" of {name}" for name in schema.outcomes] or [""]
    references = {f"{name}[{x}]": first for name, (first, *others) in schema.covariates.levels.items() for x in others}
    parts: list[tuple[list[str], Mixture]] = [(stack.coefficient_names, stack.coefficients)]
    parts += [] if stack.problem.regression.fixed else [(["sill"], stack.sill), (["nugget"], stack.nugget)]
    table: Table = {}
    for names, posterior in parts:
        values = torch.stack([posterior.mean, posterior.stddev, *posterior.interval(0.95)], -1).reshape(-1, 4).tolist()
        for (name, of), row in zip(((name, of) for name in names for of in outcomes), values, strict=True):
            label = name + of
            while label in table:  # a covariate may have any name
                label += "′"
            table[label] = dict(zip(("mean", "sd", "2.5%", "97.5%"), row, strict=True))
            table[label] |= {"reference": references.get(name)} if references else {}
    return table


def correlation(stack: Stack) -> Table:
    names = stack.problem.data.schema.outcomes
    return {
        name: dict(zip(names, row, strict=True)) for name, row in zip(names, stack.correlation.tolist(), strict=True)
    }


def validation(stack: Stack) -> Table:
    schema, held_out, readings = stack.problem.data.schema, stack.held_out, stack.readings
    if not schema.outcomes:
        return {schema.outcome: scores(held_out, readings)}
    return {x: scores(held_out[:, j], replace(readings, y=readings.y[:, j])) for j, x in enumerate(schema.outcomes)}


def scores(held_out: Mixture, readings: Readings) -> dict[str, float]:
    """A censored value has no error to count, and a count's coverage is randomised, so that it can be nominal."""
    errors, level = readings.y - held_out.mean, levels(held_out, readings.y, readings.censored)
    errors = errors if readings.censored is None else errors[~readings.censored]
    kind = "density" if readings.size is None else "probability"
    return {
        "RMSE": errors.square().mean().sqrt().item(),
        f"mean log {kind}": log_score(held_out, readings).mean().item(),
        "95% coverage": ((level - 0.5).abs() <= 0.475).double().mean().item(),
    }


def draws(stack: MCMCFit) -> Table:
    """The range and the nugget's share, and then the parameters that were sampled or fixed."""
    found, table = stack.draws, {}
    ranges = torch.stack([model.kernel.effective_range for model in stack.candidates])
    derived = {"range": ranges, "nugget share": found["noise_ratio"] / (1 + found["noise_ratio"])}
    for name, values in (derived | {name: found[name] for name in ("nu", "decay", "noise_ratio")}).items():
        quantiles = values.quantile(values.new_tensor([0.5, 0.025, 0.975])).tolist()
        table[name] = dict(zip(("median", "2.5%", "97.5%"), quantiles, strict=True))
        for column, check in (("R-hat", "r_hat"), ("ESS", "effective_sample_size")):
            value = stack.diagnostics[check].get(name)
            table[name][column] = None if value is None else value.item()
    return table
