"""What may be wrong with a fit."""

import math
from typing import Any

from ..candidates import fixed_sills
from ..conjugate import holding_out, not_factorised, posterior
from ..distributions import StudentTMixture, WarpedMixture
from ..families import Family, outcomes_apart
from ..findings import Finding
from ..inputs import Observations, split_stations
from ..kernels import Matern
from ..models import Member, Model, Sampled, Stacked
from ..runtime.sparse import cross_product
from ..solvers import Products, Removed
from ..weights import TOLERANCE
from .means import wrong_total

_CLEAR_GAIN = 6  # in log likelihood; kernels fitted to pure noise seldom gain this much
_MOST_R_HAT, _FEWEST_DRAWS = 1.05, 100


def findings_of_data(family: Family, data: Observations, gaps: bool) -> list[Finding]:
    """What is probably not meant. With `gaps`, what holds for only some outcomes names them."""
    if not gaps:
        return family.findings(family.start(data))
    each = {own.schema.outcome: its_family.findings(own) for its_family, own in outcomes_apart(family, data)}
    shared = [x for x in next(iter(each.values())) if all(x in own for own in each.values())]
    others = (Finding("of outcome", name=name, finding=x) for name, own in each.items() for x in own if x not in shared)
    return [*shared, *others]


def findings_of_fit(model: Model) -> list[Finding]:
    """Those of the data, and then those of each section."""
    recipe = model.recipe
    found = [
        *findings_of_data(model.family, model.data, recipe is not None and recipe.gaps),
        split_stations(model.data) if recipe is not None and recipe.has_proposals else None,
        wrong_total(model),
    ]
    for label, section in model.sections().items():
        found += [Finding("of part", label=label, finding=x) if label else x for x in _of_stack(section)]
    return list(filter(None, found))


def _of_stack(stack: Stacked) -> list[Finding]:
    members = stack.members.values()
    plain = [member for member in members if not (x := member.problem.working).pseudo and x.values.ndim == 1]
    unconverged = [g for g, candidate in enumerate(stack.candidates) if not candidate.converged]
    found = [
        not_factorised(stack.candidates, stack.log_marginal_likelihood.reshape(-1).isfinite()),
        *dict.fromkeys(finding for member in members for finding in member.findings),
        Finding("unsettled kernels", candidates=unconverged) if unconverged else None,
        None if stack.gap <= TOLERANCE else Finding("unsettled weights", gap=stack.gap.item(), tolerance=TOLERANCE),
        Finding("no structure") if plain and stack.has_field and all(map(_has_no_structure, plain)) else None,
        *(findings_of_chains(stack.diagnostics) if isinstance(stack, Sampled) else _edges(stack)),
    ]
    return list(filter(None, found))


def findings_of_chains(diagnostics: dict[str, Any]) -> list[Finding]:
    found = []
    if high := [name for name, x in diagnostics["r_hat"].items() if not (x <= _MOST_R_HAT).all()]:
        found.append(Finding("high r_hat", limit=_MOST_R_HAT, names=sorted(high)))
    if low := [name for name, x in diagnostics["effective_sample_size"].items() if not (x >= _FEWEST_DRAWS).all()]:
        found.append(Finding("few draws", limit=_FEWEST_DRAWS, names=sorted(low)))
    if diagnostics["divergences"]:
        found.append(Finding("divergences", count=diagnostics["divergences"]))
    return found


def _has_no_structure(model: Member) -> bool:
    """Compare the held-out errors with those of the trend and independent noise alone, on the model's scale."""
    working, regression, folds = model.problem.working, model.problem.regression, model.problem.fold_labels()
    held_out, n = model.held_out, len(working)
    assert isinstance(held_out, StudentTMixture | WarpedMixture)
    stacked_error = (working.values - (held_out.weights * held_out.loc).sum(-1)).square().mean()
    columns = regression.columns[None]
    gram, logdet = cross_product(columns), working.values.new_zeros(1)
    if regression.shrinkage is not None:  # the noise must stand for the field too
        g = int(model.weights.argmax())
        log_variances = regression.shrinkage.log_variances[g] - model.candidates[g].noise_ratio.log1p()
        gram, logdet = regression.shrink(gram, logdet, log_variances)
    identity = Products(  # what a solver would give for K = I
        ok=logdet.isfinite(),
        logdet=logdet,
        gram=gram,
        residual=columns,
        variance=logdet.new_ones(1, n),
        removed=None if folds is None else Removed.of(columns, folds),
    )
    rate = regression.rate.reshape(-1, 1)[:1]
    whole = posterior.update(regression, identity.gram, n, rate)
    trend_error = holding_out.held_out(regression, identity, whole, rate, folds, False).error.square().mean()
    return bool(trend_error <= stacked_error * math.exp(2 * _CLEAR_GAIN / n))


def _edges(stack: Stacked) -> list[Finding]:
    """For the caller's own product grid, the directions in which all the weight lies on its edge."""
    candidates, weights = stack.candidates, stack.weights.tolist()
    if any(candidate.proposed_for or type(candidate.kernel) is not Matern for candidate in candidates):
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
    found = []
    for name, values in axes.items():
        for edge, kind in ((min(values), "lower edge"), (max(values), "upper edge")):
            weight = sum(w for w, value in zip(weights, values, strict=True) if value == edge)
            if weight > 0.99 and edge > 0 and len(set(values)) > 1:
                found.append(Finding(kind, name=name))
    return found
