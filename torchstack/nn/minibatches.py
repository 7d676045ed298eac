"""Fits to a minibatch of a network's features, which may be dead, and may outnumber the rows."""

from dataclasses import replace

import torch
from torch import Tensor

from ..candidates import Candidates, as_candidates, fixed_sills, list_candidates
from ..conjugate import Prior, apply_prior, score
from ..conjugate.prior import VAGUE
from ..conjugate.regression import FEWEST_DEGREES
from ..families import Family, Iteration, NegativeBinomial, log_score
from ..fitting import Posed, Request, make_job, pose, pose_alternatives, score_candidates
from ..inputs import Observations
from ..models import Work
from ..weights import stack_densities

_SWEEPS = 3
_FIRST_SHAPE = 3.0  # of a negative binomial; those sweeps can take it 90 times as high or as low


def with_minibatch_prior(request: Request, family: Family, data: Observations) -> Request:
    """The default prior centres β on least squares, which overfits few rows. Give those a ridge prior instead.

    That of counts is a ridge already.
    """
    if request.prior is not None or family.counts or len(data.y) >= 2 * data.sites.X.shape[1] + FEWEST_DEGREES:
        return request
    X, y = data.sites.X[:, 1:], family.start(data).values.reshape(len(data.y), -1)
    spread, variance = X.var(0).sum() if X.numel() else X.sum(), y.var(0).mean()
    slope = spread.where(spread > 0, 1).reciprocal()  # so that the features vary as much as the field
    mean = torch.cat([y.mean(0, keepdim=True), y.new_zeros(X.shape[1], y.shape[1])]).squeeze(1)
    # The intercept must also absorb the features' means, however far those are from 0.
    covariance = torch.cat([VAGUE**2 * (1 + slope * X.mean(0).square().sum())[None], slope.expand(X.shape[1])])
    if data.y.ndim > 1 or fixed_sills(list_candidates(request.candidates or ())) is not None:
        return replace(request, prior=Prior(mean, covariance))
    return replace(request, prior=Prior(mean, covariance, 1, variance.where(variance > 0, 1)))


def held_out_loss(request: Request, family: Family, data: Observations) -> Tensor:
    """Minus the mean log density of each row given the others, under the weights that make that least.

    Those weights are optimal, so their own change adds no gradient. Most are 0, so only a few candidates need a graph.
    """
    job = make_job(with_minibatch_prior(request, family, data), family, data)
    parts = [posed for _, posed in pose_alternatives(pose(job), job.given)]
    parts = [_with_pseudo_data(part) for part in parts] if family.counts else parts
    with torch.no_grad():
        found = stack_densities(torch.cat([_log_densities(part, job.given) for part in parts], 1))
    if not torch.is_grad_enabled():
        return -found.objective
    terms = []
    for part, weights in zip(parts, found.weights.view(len(parts), -1), strict=True):
        if used := weights.nonzero()[:, 0].tolist():
            models = as_candidates(job.given[g] for g in used)
            terms.append(_log_densities(_with_sills_of(models, part), models) + weights[used].log())
    return -torch.cat(terms, 1).logsumexp(1).mean()


def _with_pseudo_data(posed: Posed) -> Posed:
    """From a few sweeps under the middle candidate.

    A fit iterates until nothing changes, under the likeliest. A fixed recipe is far quicker, and is a smooth function
    whose gradient autograd gives exactly.
    """
    job, problem = posed
    family = NegativeBinomial(_FIRST_SHAPE) if isinstance(job.family, NegativeBinomial) else job.family
    iteration = Iteration(family, family.start(job.data), job.recipe.prior, problem.solver)
    iteration.sweep(job.given[len(job.given) // 2], _SWEEPS)
    regression = apply_prior(job.recipe.prior, iteration.working, fixed_sills(job.given))
    return Posed(
        replace(job, family=iteration.family), replace(problem, working=iteration.working, regression=regression)
    )


def _log_densities(posed: Posed, models: Candidates) -> Tensor:
    """``[rows × outcomes, G]``; −inf for a candidate that failed."""
    if posed.job.family.counts:  # which have their pseudo-data
        scores = score(posed.problem, models)
    else:
        scores = score_candidates(posed, models, Work(progress=None)).scores
    readings = posed.job.data.readings
    return log_score(posed.job.family.each(scores.held_out(), readings), readings[..., None]).flatten(0, -2)


def _with_sills_of(models: Candidates, posed: Posed) -> Posed:
    """The problem for only some of its candidates, whose sills it holds if they are fixed."""
    job, problem = posed
    sills = fixed_sills(models)
    return posed if sills is None else Posed(job, replace(problem, regression=problem.regression.with_sills(sills)))
