"""The summary's tables. Each maps the labels of its rows to their values by column."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch

from ..candidates import ConjugateGP
from ..distributions import ClassMixture, Mixture, levels
from ..families import log_score
from ..inputs import Readings
from ..kernels import brief
from ..markup import unused_label
from ..models import Member, Mixed, Model, OutcomeSet, Sampled, Stacked
from ..queries import find_variogram
from ..queries.variogram import LEVELS
from ..runtime.extras import needs_extra
from ..runtime.modes import full_precision
from ..terms.between import SHARED_NOISE
from ..terms.description import describe_terms
from ..terms.varying import Varying
from ..trends.flexible import richest_part
from .shares import bent_terms, covariate_variances, describe_bases

Tabulated = dict[Any, dict[str, Any]]

SHOWN_WEIGHT = 0.001  # smaller weights are not listed
_COLUMNS = (
    "weight",
    "family",
    "model",
    "trend",
    "range",
    "short range",
    "azimuth",
    "ratio",
    "time range",
    "depth range",
    "nugget share",
    "fixed sill",
)
_NOT_AVERAGED = "variance", "variation", "model", "short range", "azimuth"  # of a term's description


@torch.no_grad()
@full_precision()
def as_frames(model: Model) -> dict[str, Any]:
    """The last section is the model's own scale, and has the plain names. Any other has its label before them."""
    with needs_extra("tables", "pandas", "Stack.tables"):
        import pandas as pd

    *others, (_, main) = model.sections().items()
    # A program's columns should not depend on which of the proposals got weight.
    always = ("short range", "azimuth") if main.recipe is not None and main.recipe.has_proposals else ()
    tables = {"draws": draws(main)} if isinstance(main, Sampled) else {"candidates": candidates(main, always)}
    tables |= {"coefficients": coefficients(main), "validation": validation(model)}
    if model.data.schema.classes is not None:
        tables["confusion"] = confusion(model)
    elif model.data.schema.outcomes:
        tables["correlation"] = correlation(model)
    tables |= {"terms": terms(main), "variogram": variogram(main)}
    if shares := covariates(main):
        tables["covariates"] = shares
    for label, section in others:
        tables |= {f"{label} {table.__name__}": table(section) for table in (candidates, coefficients, terms)}
    return {name: pd.DataFrame.from_dict(table, orient="index") for name, table in tables.items()}


def _aligned(table: Tabulated, columns: Any, always: Any = ()) -> Tabulated:
    """Give every row those of the columns that any row has."""
    used = [name for name in columns if name in always or any(name in row for row in table.values())]
    return {label: {name: row.get(name) for name in used} for label, row in table.items()}


@torch.no_grad()
def candidates(model: Stacked, always: tuple[str, ...] = ()) -> Tabulated:
    """Those with weight by their index, the heaviest first. The ranges are those of the field."""
    owners, weights, table = model.owners, model.weights.tolist(), {}
    noise = model.data.readings.relative_noise.median().item()
    for g in sorted(range(len(weights)), key=lambda g: -weights[g]):
        if weights[g] >= min(SHOWN_WEIGHT, max(weights)):
            member, own = owners[g]
            rows = describe_terms(member.candidates[own].kernel, member.problem.working.observations)
            nugget = member.candidates[own].noise_ratio.item() * noise
            total = nugget + sum(row["variance"] for row in rows.values())
            nugget += rows[SHARED_NOISE]["variance"] if SHARED_NOISE in rows else 0
            table[g] = next(iter(rows.values())) | {"weight": weights[g], "nugget share": nugget / total}
            if (sill := member.candidates[own].sill) is not None and model.has_field:
                table[g]["fixed sill"] = sill.item()
            if model.data.schema.trend == "flexible":
                table[g]["trend"] = richest_part(member.problem.regression.shrinkage, own)
            if not model.same_candidates:
                table[g]["family"] = member.family.name
    return _aligned(table, _COLUMNS, always)


def terms(model: Stacked, each_outcome: bool = True) -> Tabulated:
    """A row for each term, and one for the nugget, averaged over the candidates.

    A term's variance is Σ_g w_g E[σ²_g] λ_g, in the units of the model's scale. Its ranges and other parameters are
    geometric means, weighted by those same products. Its share is of the variation among the rows.

    With several outcomes, each has its own rows; or, without
    `each_outcome`, there are only the shares.
    """
    found = _describe_all(model)

    def total(label: str, moment: str) -> np.ndarray:
        return np.sum([sill * row[moment] for sill, row in found[label]], 0)

    all_variation = np.sum([total(label, "variation") for label in found], 0).clip(1e-300)
    suffixes = [f" of {name}" for name in model.data.schema.outcomes] or [""]
    table = {}
    for label, parts in found.items():
        variances, shares = total(label, "variance"), total(label, "variation") / all_variation
        ranges = _geometric_means([((sill * row["variance"] / all_variation).mean(), row) for sill, row in parts])
        if each_outcome:
            for suffix, variance, share in zip(suffixes, variances, shares, strict=True):
                table[label + suffix] = {"variance": variance, "share": share} | ranges
        else:
            table[label] = {"share": shares.mean()} | ranges
    return _aligned(table, dict.fromkeys(name for row in table.values() for name in row))


def _describe_all(model: Stacked) -> dict[str, list[tuple[np.ndarray, dict[str, Any]]]]:
    """For each term, each candidate's description of it, and its weighted sill ``[q]`` in the outcomes described."""
    found = defaultdict(list)
    for share, member in model.weighted():
        predictor = member.predictor()
        sills = predictor.posterior.rate / (predictor.posterior.shape - 1)
        weighted = share * (predictor.weights[:, None] * sills).cpu().double().numpy()
        for own in member.outcome_sets():
            units = np.zeros(len(model.data.schema.outcomes) or 1)
            units[own.outcomes] = own.unit**2
            for sill, rows in zip(weighted, _describe_candidates(member, own), strict=True):
                for label, row in rows.items():
                    found[label].append((units * sill, row))
    if not model.has_field:
        del found["field"]
    found["nugget"] = found.pop("nugget")  # last, whatever terms the later candidates brought
    return found


def _describe_candidates(member: Member, own: OutcomeSet) -> Iterator[Tabulated]:
    """Their terms, in the predictor's order. Noise that outcomes share counts as nugget."""
    predictor, data = member.predictor(), member.problem.working.observations[own.rows]
    noises = predictor.noise_ratio * member.problem.working.readings.relative_noise.median()
    for kernel, noise, bases in zip(predictor.kernels, noises.tolist(), describe_bases(own), strict=True):
        rows = describe_terms(kernel, data) | bases
        noise += rows.pop(SHARED_NOISE, {"variance": 0})["variance"]
        yield rows | {"nugget": {"variance": noise, "variation": noise}}


def covariates(model: Stacked) -> Tabulated:
    """Each covariate's share of all the variance on the model's scale, the largest first."""
    outcomes = model.data.schema.outcomes
    if not model.data.schema.covariates.encoded_names:
        return {}
    variances, counted = covariate_variances(model), bent_terms(model)
    others = {
        label: np.sum([sill * row["variation"] for sill, row in parts], 0)
        for label, parts in _describe_all(model).items()
        if label not in counted
    }
    for name in variances:  # its field can stand in for the whole of a slope
        for column in model.data.schema.covariates.encode_name(name):
            variances[name] = variances[name] + others.pop(f"{Varying.name} ({column})", 0)
    total = np.sum([*variances.values(), *others.values()], 0)
    table = {}
    for name, variance in variances.items():
        shares = variance / total.clip(1e-300)
        each = {f"share of {outcome}": share for outcome, share in zip(outcomes, shares, strict=False)}
        table[name] = {"share": shares.mean()} | each
    return dict(sorted(table.items(), key=lambda item: -item[1]["share"]))


def _geometric_means(rows: list[tuple[float, dict[str, Any]]]) -> dict[str, float]:
    """Of each parameter, over the weighted rows that have it."""
    means = {}
    for name in dict.fromkeys(name for _, row in rows for name in row if name not in _NOT_AVERAGED):
        weights, values = zip(*((weight + 1e-300, row[name]) for weight, row in rows if name in row), strict=True)
        means[name] = math.exp(np.average(np.log(values), weights=weights))
    return means


def parameters(model: ConjugateGP) -> str:
    sill = "" if model.sill is None else f", sill={model.sill.item():.3g}"
    return f"{brief(model.kernel)}, noise_ratio={model.noise_ratio.item():.3g}{sill}"


def coefficients(model: Stacked) -> Tabulated:
    """The coefficients, and then the sill and the nugget unless they are fixed. A dummy has its reference level."""
    schema = model.data.schema
    outcomes = [f" of {name}" for name in schema.outcomes] or [""]
    references = {f"{name}[{x}]": first for name, (first, *others) in schema.covariates.levels.items() for x in others}
    parts: list[tuple[list[str], Mixture]] = [(schema.coefficient_names, model.coefficients())]
    if not all(member.problem.regression.fixed for member in model.members.values()):
        parts += [([name], getattr(find_variogram(model), name)) for name in ["sill"] * model.has_field + ["nugget"]]
    table: Tabulated = {}
    for names, posterior in parts:
        values = torch.stack([posterior.mean, posterior.stddev, *posterior.interval(0.95)], -1).reshape(-1, 4).tolist()
        for (name, suffix), row in zip(product(names, outcomes), values, strict=True):
            label = unused_label(name + suffix, table)
            table[label] = dict(zip(("mean", "sd", "2.5%", "97.5%"), row, strict=True))
            if references:
                table[label]["reference"] = references.get(name)
    return table


def variogram(model: Stacked) -> Tabulated:
    """The median and the 95% interval of each property that the field has."""
    found, table = find_variogram(model), {}
    outcomes = [f" of {name}" for name in model.data.schema.outcomes] if found.sill.batch_shape else [""]
    if all("range" in field for _, field in found.fields):
        table["range"] = found.range.quantiles(LEVELS).tolist()
    for name, posterior in (("sill", found.sill), ("nugget", found.nugget)):
        table |= zip((name + x for x in outcomes), posterior.quantiles(LEVELS).reshape(3, -1).mT.tolist(), strict=True)
    for label, name in (
        ("depth range", "depth range"),
        ("smoothness", "smoothness"),
        ("anisotropy", "ratio"),
        ("azimuth", "azimuth"),
    ):
        if (row := found.quantiles(name)) is not None:
            table[label] = row
    return {label: dict(zip(("median", "lower", "upper"), row, strict=True)) for label, row in table.items()}


def correlation(model: Model) -> Tabulated:
    names, matrix = model.data.schema.outcomes, model.main.correlation().tolist()
    return {name: dict(zip(names, row, strict=True)) for name, row in zip(names, matrix, strict=True)}


def confusion(model: Model) -> Tabulated:
    """For each true class, the number of its rows by their likeliest held-out one."""
    found = model.held_out
    assert isinstance(found, ClassMixture)
    counts = zip(found.classes, found.confusion(model.data.y).tolist(), strict=True)
    return {label: dict(zip(found.classes, row, strict=True)) for label, row in counts}


def scored_rows(model: Model) -> tuple[Mixture, Readings]:
    """The held-out predictions and their readings, without any that a network was trained on."""
    if model.recipe is None or not model.recipe.unseen:
        return model.held_out, model.data.readings
    rows = torch.tensor(model.recipe.unseen, device=model.data.y.device)
    return model.held_out[rows], model.data.readings[rows]


def validation(model: Model) -> Tabulated:
    """The held-out scores of each outcome."""
    schema, (held_out, readings) = model.data.schema, scored_rows(model)
    if readings.y.ndim == 1:
        return {schema.outcome: scores(held_out, readings, optimism(model))}
    table = {}
    for j, name in enumerate(schema.outcomes):  # `Observations.apart` would copy the design for each of thousands
        rows = ~readings.y[:, j].isnan()
        table[name] = scores(held_out[rows, j], replace(readings, y=readings.y[:, j])[rows], optimism(model))
    return table


def optimism(model: Model) -> float:
    """What the held-out log score gained for each row, by parameters that were fitted to those rows (Akaike, 1974)."""
    if isinstance(model, Mixed):
        return float(np.dot(model.shares.tolist(), [optimism(part) for part in model.models.values()]))
    if model.recipe is None or not model.recipe.search_terms:
        return 0.0
    fitted = 0.0
    for section in model.sections().values():
        for share, member in section.weighted():
            own = [(w, x.fitted_parameters) for w, x in zip(member.weights.tolist(), member.candidates, strict=True)]
            fitted += share * sum(w * (count or own[0][1]) for w, count in own)
    return fitted / model.data.y.numel()


def scores(held_out: Mixture, readings: Readings, optimism: float) -> dict[str, float]:
    """A censored value has no error to count, and a count's coverage is randomised, so that it can be nominal."""
    if isinstance(held_out, ClassMixture):
        each = {name: x.mean().item() for name, x in held_out.scores_by_row(readings.y).items()}
        log_probability = each["mean_log_density"] - optimism
        return {"accuracy": each["accuracy"], "mean log probability": log_probability, "Brier score": each["brier"]}
    errors, level = readings.y - held_out.mean, levels(held_out, readings.y, readings.censored)
    errors = errors if readings.censored is None else errors[readings.censored == 0]
    kind = "probability" if held_out.is_count else "density"
    return {
        "RMSE": errors.square().mean().sqrt().item() * math.exp(optimism),
        f"mean log {kind}": log_score(held_out, readings).mean().item() - optimism,
        "95% coverage": ((level - 0.5).abs() <= 0.475).double().mean().item(),
    }


def draws(model: Sampled) -> Tabulated:
    """The range and the nugget's share, and then the parameters that were sampled or fixed."""
    found, table = model.draws, {}
    ranges = torch.stack([candidate.kernel.effective_range for candidate in model.candidates])
    derived = {"range": ranges, "nugget share": found["noise_ratio"] / (1 + found["noise_ratio"])}
    # A Gaussian fit's sill has an exact posterior, which is shown with the coefficients.
    more = [name for name in ("sill", "nugget", "shape") if model.family.counts and name in found]
    shown = derived | {name: found[name] for name in ("nu", "decay", "noise_ratio", *more)}
    for name, values in shown.items():
        if name.startswith(("nugget", "noise")) and not model.family.has_nugget:
            continue
        quantiles = values.quantile(values.new_tensor([0.5, 0.025, 0.975])).tolist()
        table[name] = dict(zip(("median", "2.5%", "97.5%"), quantiles, strict=True))
        for column, check in (("R-hat", "r_hat"), ("ESS", "effective_sample_size")):
            value = model.diagnostics[check].get(name)
            table[name][column] = None if value is None else value.item()
    return table
