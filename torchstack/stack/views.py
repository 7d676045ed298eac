"""What figures and studies need to know of a fit, so that they need not know how it is built."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..distributions import Mixture
from ..inputs import Working, abridge, warn
from ..kernels import correlate
from ..models import Targets, Work
from . import tables
from .effects import effect_names
from .stack import Stack
from .summary import Summary, summarise


class Covariance(NamedTuple):
    """One candidate's weight among those listed, its posterior mean of σ², and its K at some rows."""

    weight: float
    sill: float
    K: Tensor


def find_outcome(stack: Stack, outcome: Any, taker: str) -> int | None:
    """The position of one of several outcomes, from its name or position; or None for a fit that has only one."""
    names = list(stack.data.schema.outcomes)
    if not names:
        if outcome is not None:
            raise ValueError(f"outcome= is for a fit of several outcomes, but this has one; got {outcome!r}")
        return None
    if isinstance(outcome, Integral) and not isinstance(outcome, bool) and 0 <= int(outcome) < len(names):
        return int(outcome)
    if isinstance(outcome, str) and outcome in names:
        return names.index(outcome)
    got = "" if outcome is None else f"; got {outcome!r}"
    raise ValueError(
        f"y has {len(names)} columns, but {taker} takes one outcome; "
        f"pass outcome= with a name or position from {abridge(names)}{got}"
    )


def model_scale_data(stack: Stack, outcome: int | None) -> Working:
    """One outcome's rows as the candidates saw them, less the fit of any shrunk columns."""
    single = stack.model.scale.heaviest
    working, regression = single.problem.working, single.problem.regression
    if regression.shrinkage is not None:
        data, predictor, shrunk = single.data, single.predictor(), slice(regression.flat_width, regression.width)
        mean = predictor.posterior.mean[:, shrunk].movedim(0, -1) @ predictor.weights
        flat = replace(data, sites=replace(data.sites, X=data.flat_design), schema=replace(data.schema, trend="linear"))
        values = working.values - (regression.columns[:, shrunk] @ mean).squeeze(1)
        working = replace(working, observations=flat, values=values)
    if outcome is None:
        return working
    if long_form := stack.model.outcome_rows():
        working, variance = long_form[outcome]
        return replace(working, values=working.values * variance**0.5)
    return replace(working, values=working.values[:, outcome])


def is_direct(stack: Stack) -> bool:
    """True if the model's scale is that of y."""
    return stack.model.direct


def has_pseudo_data(stack: Stack) -> bool:
    return stack.model.scale.heaviest.problem.working.pseudo


def candidate_covariances(
    stack: Stack, working: Working, outcome: int | None, count: int, rng: np.random.Generator
) -> Iterator[Covariance]:
    """For the `count` heaviest candidates, at some rows of `model_scale_data`. Equal weights are thinned at random."""
    single = stack.model.scale.heaviest
    predictor, problem, coords = single.predictor(), replace(single.problem, working=working), working.sites.coords
    weights, sills = predictor.weights.cpu().numpy(), predictor.posterior.rate / (predictor.posterior.shape - 1)
    if long_form := stack.model.outcome_rows():
        sills = sills * sills.new_tensor([variance for _, variance in long_form])
    shuffled = rng.permutation(len(weights))
    chosen = shuffled[np.argsort(-weights[shuffled], kind="stable")][:count]
    for g in chosen.tolist():
        noise = problem.noise(predictor.noise_ratio[g, None], predictor.rate[g, None])[0]
        K = correlate(predictor.kernels[g], coords, coords) + noise.diag()
        yield Covariance(weights[g] / weights[chosen].sum(), sills[g, outcome or 0].item(), K)


def latent_at_data(stack: Stack) -> Mixture:
    """The latent field at every training site."""
    sites = stack.data.sites
    return stack.model.predict(Targets(replace(sites, X=0 * sites.X)), "latent", Work())


@torch.no_grad()
def ranked_effects(stack: Stack) -> list[str]:
    """All that `Stack.effect` takes: any seasons and random effects, and then the covariates by their shares."""
    shares, names = tables.covariates(stack.model), effect_names(stack.model)
    return sorted(names, key=lambda name: -shares[name]["share"] if name in shares else -1)


def name_scale(stack: Stack, outcome: int | None) -> str:
    """What the effects add to. Of a model with several sections, they are those of the last."""
    if stack.model.direct:
        return stack.data.schema.outcome if outcome is None else stack.data.schema.outcomes[outcome]
    label, section = list(stack.model.sections().items())[-1]
    scale = section.family.scale if "log" in section.family.scale.split()[:2] else "the signal"  # the others are long
    return f"{scale}, for the {label}" if label else scale


def name_response(stack: Stack, outcome: str) -> str:
    """What a map of the response shows."""
    name, size = size_name(stack), stack.data.size
    if name == "trials":
        return f"probability of {outcome}"
    return outcome if size is None or (size == 1).all() else f"{outcome} per unit of {name}"


def summary_of(stack: Stack) -> Summary:
    return summarise(stack.model)


def weighted_candidates(stack: Stack) -> tables.Table:
    """The summary's table of the candidates, which needs no pandas."""
    return tables.candidates(stack.model)


def size_name(stack: Stack) -> str | None:
    """The keyword for trials or exposure, if its family takes either."""
    return stack.model.family.size_name


def is_count(stack: Stack) -> bool:
    return stack.model.family.counts


def is_discrete(stack: Stack) -> bool:
    """True for counts, and for a hurdle with its exact zeros."""
    return stack.model.family.discrete


def response_bounds(stack: Stack) -> tuple[float, float]:
    """Those of a prevalence or a share. Other responses have none."""
    family = stack.model.family
    return getattr(family, "bounds", (0, 1)) if family.bounded else (-math.inf, math.inf)


def warn_if_size_is_missing(stack: Stack, options: dict[str, Any]) -> None:
    """For scores. A prediction for a size of 1 is a fine map, but it cannot be held against counts of other sizes."""
    name, size = size_name(stack), stack.data.size
    if name is not None and size is not None and options.get(name) is None and (size != 1).any():
        warn(f"the fit had {name}=, but the scored rows have none, and so are taken to have 1; pass theirs too")
