"""What may be wrong with a fit."""

import math
from typing import Any

from ..candidates import fixed_sills
from ..conjugate import describe_failures, posterior
from ..distributions import StudentTMixture, WarpedMixture
from ..inputs import data_warnings
from ..kernels import Matern
from ..solvers import Products, gram_without_folds
from ..weights import TOLERANCE
from .parts import HurdleStack, PowerStack
from .stack import MCMCFit, Stack

_CLEAR_GAIN = 6  # in log likelihood; kernels fitted to pure noise seldom gain this much


def notes(stack: Stack) -> list[str]:
    data = stack.problem.data
    found = [
        describe_failures(stack.candidates, stack.log_marginal_likelihood.reshape(-1).isfinite()),
        *data_warnings(data),
        None if stack.gap <= TOLERANCE else f"the weights are not optimal: their gap is above {TOLERANCE:g}",
        None if data.pseudo or isinstance(stack, HurdleStack) or data.y.ndim > 1 else _no_structure(stack),
        *(describe_diagnostics(stack.diagnostics) if isinstance(stack, MCMCFit) else _edges(stack)),
    ]
    return [note for note in found if note]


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
    rate = regression.rate.reshape(-1, 1)[:1]
    whole = posterior.update(regression, products.gram, ones.numel(), rate)
    errors = posterior.held_out(regression, products, whole, rate, folds, False).error
    if errors.square().mean() > stacked_error * math.exp(2 * _CLEAR_GAIN / ones.numel()):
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
