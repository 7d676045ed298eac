"""What ``print(stack)`` says."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import torch

from ..candidates import ConjugateGP, fixed_sills
from ..conjugate import LocalSill, Problem, describe_failures, posterior
from ..distributions import Mixture, StudentTMixture, WarpedMixture, levels
from ..families import BoxCox, log_score, suggest_family
from ..folds import station_folds
from ..inputs import Readings, doubts
from ..kernels import Matern
from ..runtime.tensors import full_precision
from ..solvers import Products, gram_without_folds
from ..weights import TOLERANCE
from .parts import HurdleStack, PowerStack
from .stack import MCMCFit, Stack

SHOWN_WEIGHT = 0.001  # smaller weights are not listed
_SHOWN_OUTCOMES = 6
_SHOWN_SITES = 5000  # these stand for all in the spread of the local sill
_CLEAR_GAIN = 6  # in log likelihood; kernels fitted to pure noise seldom gain this much


@torch.no_grad()
@full_precision()
def summarise(stack: Stack) -> str:
    data, count = stack.problem.data, len(stack.weights)
    title = {"mcmc": f"NUTS, {count:,} draws", "single": "One candidate"}.get(
        stack.method, f"Stacked {stack.method} of {count} candidates (gap {stack.gap:.0e})"
    )
    outcome = f"{len(data.schema.outcomes)} outcomes" if data.y.ndim > 1 else data.schema.outcome
    rows = f"{len(stack.readings.y):,} sites" + " and times" * (data.schema.clock is not None)
    lines = [f"{title}: {outcome} at {rows}, solver {stack.solver}"]
    if data.original is not None:
        lines.append(_family(stack))
    parts = stack.parts if isinstance(stack, HurdleStack) else {"": stack}
    for label, part in parts.items():
        lines += ["", f"The {label}, on the scale of {part.family.scale}:"] * bool(label) + ["", *_tables(part)]
    lines += _correlation(stack) + ["", *_validation(stack, _scheme(next(iter(parts.values())).problem))]
    if names := [stack.coefficient_names[j] for j, *_ in data.schema.varying]:
        lines.append(
            f"Varying over space, as {', '.join(f'slope{j}: {x}' for j, x in enumerate(names))}; see coefficients_at."
        )
    if stack.local is not None:
        lines.append(_local_sill(stack, stack.local))
    if stack.method in ("densities", "means"):
        lines.append("The weights are not a posterior for the kernel, and the sill depends on the candidates.")
    if data.original is None and (suggestion := suggest_family(data)):
        lines.append(f"Suggestion: {suggestion}.")
    notes = [
        describe_failures(stack.candidates, stack.log_marginal_likelihood.reshape(-1).isfinite()),
        *doubts(data),
        None if stack.gap <= TOLERANCE else f"the weights are not optimal: their gap is above {TOLERANCE:g}",
        None if data.pseudo or len(parts) > 1 or data.y.ndim > 1 else _no_structure(stack),
        *(describe_diagnostics(stack.diagnostics) if isinstance(stack, MCMCFit) else _edges(stack)),
    ]
    lines += [textwrap.fill(f"Warning: {note}.", 120, subsequent_indent="  ") for note in notes if note]
    return "\n".join(lines)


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


def _tables(stack: Stack) -> list[str]:
    """The candidates or the draws, and then the parameters."""
    if isinstance(stack, MCMCFit):
        lines = _draws(stack)
    else:
        weights, lines = stack.weights.tolist(), ["weight  candidate"]
        for g in sorted(range(len(weights)), key=lambda g: -weights[g]):
            if weights[g] >= SHOWN_WEIGHT:
                lines.append(f"{weights[g]:6.3f}  {g}: {describe_candidate(stack.candidates[g])}")
    outcomes = [f" of {name}" for name in stack.problem.data.schema.outcomes] or [""]
    if len(outcomes) > _SHOWN_OUTCOMES:
        return [*lines, "", "Each outcome has its own coefficients, sill and nugget."]
    rows = _rows([name + of for name in stack.coefficient_names for of in outcomes], stack.coefficients)
    for name in () if stack.problem.regression.fixed else ("sill", "nugget"):
        rows += _rows([name + of for of in outcomes], getattr(stack, name))
    width = max((len(name) for name, _ in rows), default=0)
    lines += ["", " " * width + "".join(f"{head:>12}" for head in ("mean", "sd", "2.5%", "97.5%"))]
    return lines + [f"{name:<{width}}" + "".join(f"{value:12.5g}" for value in values) for name, values in rows]


def _correlation(stack: Stack) -> list[str]:
    names = stack.problem.data.schema.outcomes
    if not 0 < len(names) <= _SHOWN_OUTCOMES:
        return []
    width = max(map(len, [*names, "correlation"])) + 1
    lines = ["", "correlation".ljust(width) + "".join(name.rjust(width) for name in names)]
    for name, row in zip(names, stack.correlation.tolist(), strict=True):
        lines.append(name.ljust(width) + "".join(f"{value:{width}.2f}" for value in row))
    return lines


def _validation(stack: Stack, scheme: str) -> list[str]:
    names, held_out, readings = stack.problem.data.schema.outcomes, stack.held_out, stack.readings
    if not 0 < len(names) <= _SHOWN_OUTCOMES:
        return [f"{scheme} cross-validation: {_scores(held_out, readings)}"]
    each = [_scores(held_out[:, j], replace(readings, y=readings.y[:, j])) for j in range(len(names))]
    return [f"{scheme} cross-validation:", *(f"  {name}: {text}" for name, text in zip(names, each, strict=True))]


def _scores(held_out: Mixture, readings: Readings) -> str:
    """A censored value has no error to count, and a count's coverage is randomised, so that it can be nominal."""
    errors, level = readings.y - held_out.mean, levels(held_out, readings.y, readings.censored)
    errors = errors if readings.censored is None else errors[~readings.censored]
    kind = "density" if readings.size is None else "probability"
    return (
        f"RMSE {errors.square().mean().sqrt():.4g}, mean log {kind} {log_score(held_out, readings).mean():.4g}, "
        f"95% coverage {((level - 0.5).abs() <= 0.475).double().mean():.1%}"
    )


def describe_diagnostics(diagnostics: dict[str, Any]) -> list[str]:
    """What is wrong with the chains, if anything."""
    notes = []
    if high := [name for name, value in diagnostics["r_hat"].items() if not (value <= 1.05).all()]:
        notes.append(f"R-hat is above 1.05 for {', '.join(sorted(high))}; raise warmup_steps and num_samples")
    if low := [name for name, value in diagnostics["effective_sample_size"].items() if not (value >= 100).all()]:
        notes.append(f"the effective sample size is below 100 for {', '.join(sorted(low))}; raise num_samples")
    if diagnostics["divergences"]:
        notes.append(f"NUTS had {diagnostics['divergences']} divergences; raise warmup_steps or narrow the priors")
    return notes


def describe_candidate(model: ConjugateGP) -> str:
    kernel = repr(model.kernel)
    if "\n" in kernel:  # GPyTorch's own kernels print as trees without values
        kernel = type(model.kernel).__name__
    sill = "" if model.sill is None else f", sill={model.sill.item():.3g}"
    return f"{kernel}, noise_ratio={model.noise_ratio.item():.3g}{sill}"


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


def _rows(names: list[str], distribution: Mixture) -> list[tuple[str, list[float]]]:
    table = torch.stack([distribution.mean, distribution.stddev, *distribution.interval(0.95)], -1)
    return list(zip(names, table.reshape(-1, 4).tolist(), strict=True))


def _draws(stack: MCMCFit) -> list[str]:
    lines = [" " * 11 + "".join(f"{head:>12}" for head in ("median", "2.5%", "97.5%", "R-hat", "ESS"))]
    for name in ("decay", "nu", "noise_ratio"):
        draws = stack.draws[name]
        values = draws.quantile(draws.new_tensor([0.5, 0.025, 0.975])).tolist()
        checks = [stack.diagnostics[check].get(name) for check in ("r_hat", "effective_sample_size")]
        mixing = f"{'fixed':>12}" if checks[0] is None else f"{checks[0]:12.3f}{checks[1]:12.0f}"
        lines.append(f"{name:<11}" + "".join(f"{value:12.4g}" for value in values) + mixing)
    return lines


def _no_structure(stack: Stack) -> str | None:
    """Compare with a model that has the trend and independent noise only, on the model's scale."""
    if isinstance(stack, PowerStack):
        return _no_structure(stack.lead)
    problem, held_out = stack.problem, stack.held_out
    assert isinstance(held_out, StudentTMixture | WarpedMixture)
    stacked_error = (problem.data.y - (held_out.weights * held_out.loc).sum(-1)).square().mean()
    regression, folds = problem.regression, problem.fold_labels()
    columns = regression.columns[None]
    ones = columns.new_ones(columns.shape[:2])
    fold_gram = None if folds is None else gram_without_folds(columns, folds)
    products = Products(ones[:, 0] > 0, ones[:, 0] - 1, columns.mT @ columns, columns, ones, fold_gram)
    error = (
        posterior.held_out(regression, products, regression.rate.reshape(-1, 1)[:1], folds, False).error.square().mean()
    )
    if error > stacked_error * math.exp(2 * _CLEAR_GAIN / ones.numel()):
        return None
    return "no spatial structure was found: the trend alone predicts held-out sites about as well"


def _edges(stack: Stack) -> list[str]:
    """For a product grid, the directions in which all the weight lies on its edge."""
    if not all(type(model.kernel) is Matern for model in stack.candidates):
        return []
    axes = {
        "decay": [model.kernel.decay.item() for model in stack.candidates],
        "nu": [float(model.kernel.nu) for model in stack.candidates],
        "noise_ratio": [model.noise_ratio.item() for model in stack.candidates],
    }
    if (sills := fixed_sills(stack.candidates)) is not None:
        axes["sill"] = sills.tolist()
    if math.prod(len(set(values)) for values in axes.values()) != len(stack.weights):
        return []
    notes, weights = [], stack.weights.tolist()
    for name, values in axes.items():
        for edge, end, way in ((min(values), "smallest", "smaller"), (max(values), "largest", "larger")):
            weight = sum(w for w, value in zip(weights, values, strict=True) if value == edge)
            if weight > 0.99 and edge > 0 and len(set(values)) > 1:
                notes.append(f"all weight is on the edge of the grid, at the {end} {name}; widen it with {way} values")
    return notes
