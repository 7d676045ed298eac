"""Fits to a minibatch of a network's features, which may be dead, and may outnumber the rows."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..api import make_job
from ..candidates import Candidates, as_candidates, fixed_sills, scaled_grid
from ..conjugate import Prior, score
from ..conjugate.prior import VAGUE
from ..conjugate.regression import FEWEST_DEGREES
from ..families import Family, Iteration, NegativeBinomial, log_score
from ..inputs import Observations, Place, Request, extent
from ..stacking import Posed, pose, score_candidates
from ..weights import stack_densities

_SWEEPS = 3
_FIRST_SHAPE = 3.0  # of a negative binomial; those sweeps can take it 90 times as high or as low


def with_minibatch_prior(request: Request, family: Family, data: Observations) -> Request:
    """The default prior leaves each slope nearly free, which overfits few rows. Give those a ridge prior instead."""
    if request.prior is not None or len(data.y) >= 2 * data.sites.X.shape[1] + FEWEST_DEGREES:
        return request
    X, y = data.sites.X[:, 1:], family.start(data).values.reshape(len(data.y), -1)
    spread, variance = X.var(0).sum() if X.numel() else X.sum(), y.var(0).mean()
    slope = spread.where(spread > 0, 1).reciprocal()  # so that the features vary as much as the field
    mean = torch.cat([y.mean(0, keepdim=True), y.new_zeros(X.shape[1], y.shape[1])]).squeeze(1)
    # The intercept must also absorb the features' means, however far those are from 0.
    covariance = torch.cat([VAGUE**2 * (1 + slope * X.mean(0).square().sum())[None], slope.expand(X.shape[1])])
    if data.y.ndim > 1 or family.counts or fixed_sills(list(request.candidates or ())) is not None:
        return replace(request, prior=Prior(mean, covariance))
    return replace(request, prior=Prior(mean, covariance, 1, variance.where(variance > 0, 1)))


def held_out_loss(request: Request, family: Family, data: Observations) -> Tensor:
    """Minus the mean log density of each row given the others, under the weights that make that least.

    Those weights are optimal, so their own change adds no gradient. Most are 0, so only a few candidates need a graph.
    """
    request = replace(request, trend="linear", candidates=request.candidates or _grid_for(family, data))
    job = make_job(with_minibatch_prior(request, family, data), family, data)
    parts = list(pose(job).members().values())
    parts = [_with_pseudo_data(part) for part in parts] if family.counts else parts
    with torch.no_grad():
        found = stack_densities(torch.cat([_log_densities(part) for part in parts], 1))
    if not torch.is_grad_enabled():
        return -found.objective
    terms = []
    for part, weights in zip(parts, found.weights.view(len(parts), -1), strict=True):
        if used := weights.nonzero()[:, 0].tolist():
            terms.append(_log_densities(_with_only(used, part)) + weights[used].log())
    return -torch.cat(terms, 1).logsumexp(1).mean()


def _grid_for(family: Family, data: Observations) -> Candidates:
    """In proportion to the minibatch's extent in space, and in time."""
    space, stretch = extent(data.column(Place.SPACE).detach()).item(), None
    if data.schema.columns.has_time:
        stretch = np.diag([*[1] * data.schema.space, space / extent(data.column(Place.TIME).detach()).item()])
    return scaled_grid(space, stretch, family.counts)


def _with_pseudo_data(posed: Posed) -> Posed:
    """From a few sweeps under the middle candidate.

    A fit iterates until nothing changes, under the likeliest. A fixed recipe is far quicker, and is a smooth function
    whose gradient autograd gives exactly.
    """
    family = NegativeBinomial(_FIRST_SHAPE) if isinstance(posed.family, NegativeBinomial) else posed.family
    iteration = Iteration(family, family.start(posed.data), posed.recipe.prior, posed.problem.solver)
    iteration.converge(posed.candidates[len(posed.candidates) // 2], _SWEEPS, smooth=True)
    return posed.under(iteration.family, iteration.working)


def _log_densities(posed: Posed) -> Tensor:
    """``[rows × outcomes, G]``; −inf for a candidate that failed. Counts have their pseudo-data already."""
    scores = score(posed.problem, posed.candidates) if posed.family.counts else score_candidates(posed).scores
    readings = posed.data.readings
    return log_score(posed.family.each(scores.held_out(), readings), readings[..., None]).flatten(0, -2)


def _with_only(used: list[int], posed: Posed) -> Posed:
    """With some of its candidates, whose sills the problem holds if they are fixed."""
    models, regression = as_candidates(posed.candidates[g] for g in used), posed.problem.regression
    regression = regression if (sills := fixed_sills(models)) is None else regression.with_sills(sills)
    return replace(posed, candidates=models, problem=replace(posed.problem, regression=regression))
