"""What may be wrong with a fit."""

import math
from typing import Any

from ..candidates import fixed_sills
from ..conjugate import describe_failures, holding_out, posterior
from ..distributions import StudentTMixture, WarpedMixture
from ..families import warnings_of
from ..inputs import split_stations
from ..kernels import Matern
from ..models import Model, Sampled, Single
from ..solvers import Products, Removed
from ..weights import TOLERANCE
from .totals_check import wrong_total

_CLEAR_GAIN = 6  # in log likelihood; kernels fitted to pure noise seldom gain this much


def notes(model: Model) -> list[str]:
    """The data's warnings, and then those of each section of the summary."""
    found = warnings_of(model.family, model.data)
    if model.recipe is not None and model.recipe.has_proposals:
        found += split_stations(model.data)
    found += filter(None, [wrong_total(model)])
    for label, section in model.sections().items():
        found += [f"for the {label}, {note}" if label else note for note in _section_notes(section)]
    return found


def _section_notes(model: Model) -> list[str]:
    heaviest = model.scale.heaviest
    found = [
        describe_failures(model.scale.candidates, model.log_marginal_likelihood.reshape(-1).isfinite()),
        *dict.fromkeys(message for single in model.singles() for message in single.warnings),
        _unconverged(model),
        None if model.gap <= TOLERANCE else f"the weights did not converge: their gap is above {TOLERANCE:g}",
        _no_structure(heaviest),
        *(describe_diagnostics(model.diagnostics) if isinstance(model, Sampled) else _edges(model)),
    ]
    return [note for note in found if note]


def _unconverged(model: Model) -> str | None:
    listed = ", ".join(str(g) for g, candidate in enumerate(model.scale.candidates) if not candidate.converged)
    if not listed:
        return None
    return (
        f"the optimiser did not converge for candidate {listed}, so its ranges and variances may not be the likeliest; "
        "the held-out scores still hold"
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


def _no_structure(model: Single) -> str | None:
    """Compare the held-out errors with those of the trend and independent noise alone, on the model's scale."""
    working, regression, folds = model.problem.working, model.problem.regression, model.problem.fold_labels()
    if working.pseudo or working.values.ndim > 1:
        return None
    held_out, n = model.held_out, len(working)
    assert isinstance(held_out, StudentTMixture | WarpedMixture)
    stacked_error = (working.values - (held_out.weights * held_out.loc).sum(-1)).square().mean()
    columns = regression.columns[None]
    gram, logdet = columns.mT @ columns, columns.new_zeros(1)
    if regression.shrinkage is not None:  # the noise must stand for the field too
        g = int(model.weights.argmax())
        log_variances = regression.shrinkage.log_variances[g] - model.candidates[g].noise_ratio.log1p()
        gram, logdet = regression.shrink(gram, logdet, log_variances)
    identity = Products(  # what a solver would give for K = I
        ok=columns.new_ones(1) > 0,
        logdet=logdet,
        gram=gram,
        residual=columns,
        variance=columns.new_ones(1, n),
        removed=None if folds is None else Removed.of(columns, folds),
    )
    rate = regression.rate.reshape(-1, 1)[:1]
    whole = posterior.update(regression, identity.gram, n, rate)
    trend_error = holding_out.held_out(regression, identity, whole, rate, folds, False).error.square().mean()
    if trend_error > stacked_error * math.exp(2 * _CLEAR_GAIN / n):
        return None
    return "no spatial structure was found: the trend alone predicts held-out sites about as well"


def _edges(model: Model) -> list[str]:
    """For a product grid, the directions in which all the weight lies on its edge."""
    candidates, weights = model.scale.candidates, model.scale.weights.tolist()
    if not all(type(candidate.kernel) is Matern for candidate in candidates):
        return []
    axes = {
        "decay": [candidate.kernel.decay.item() for candidate in candidates],
        "nu": [float(candidate.kernel.nu) for candidate in candidates],
        "noise_ratio": [candidate.noise_ratio.item() for candidate in candidates],
    }
    if (sills := fixed_sills(candidates)) is not None:
        axes["sill"] = sills.tolist()
    if math.prod(len(set(values)) for values in axes.values()) != len(weights):
        return []
    notes = []
    for name, values in axes.items():
        for edge, end, way in ((min(values), "smallest", "smaller"), (max(values), "largest", "larger")):
            weight = sum(w for w, value in zip(weights, values, strict=True) if value == edge)
            if weight > 0.99 and edge > 0 and len(set(values)) > 1:
                notes.append(f"all weight is on the edge of the grid, at the {end} {name}; widen it with {way} values")
    return notes
