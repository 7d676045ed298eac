"""Fits to a minibatch of a network's features, which may be dead, and may outnumber the rows."""

from dataclasses import replace

import torch
from torch import Tensor

from ..candidates import fixed_sills, list_candidates
from ..conjugate import Prior, Request
from ..conjugate.prior import FEWEST_DEGREES, VAGUE
from ..families import Family, log_score
from ..fitting import at_each_power, pose_outcome, score_candidates
from ..inputs import Data
from ..weights import stack_densities


def with_bearable_prior(request: Request, data: Data) -> Request:
    """The default prior centres β on least squares, which few rows cannot bear. They get a ridge instead."""
    X, y = data.sites.X[:, 1:], data.y.reshape(len(data.y), -1)
    if request.prior is not None or len(X) >= 2 * data.sites.X.shape[1] + FEWEST_DEGREES:
        return request
    spread, variance = X.var(0).sum() if X.numel() else X.sum(), y.var(0).mean()
    slope = spread.where(spread > 0, 1).reciprocal()  # so that the features vary as much as the field
    mean = torch.cat([y.mean(0, keepdim=True), y.new_zeros(X.shape[1], y.shape[1])]).squeeze(1)
    # The intercept must also absorb the features' means, however far those are from 0.
    covariance = torch.cat([VAGUE**2 * (1 + slope * X.mean(0).square().sum())[None], slope.expand(X.shape[1])])
    if data.y.ndim > 1 or fixed_sills(list_candidates(request.candidates or ())) is not None:
        return replace(request, prior=Prior(mean, covariance))
    return replace(request, prior=Prior(mean, covariance, 1, variance.where(variance > 0, 1)))


def held_out_loss(request: Request, family: Family, data: Data) -> Tensor:
    """Minus the mean log density of each row given the others, under the weights that make that least."""
    request, tables = with_bearable_prior(request, data), []
    for posed in at_each_power(pose_outcome(request, family, data)[0], request):
        scores = score_candidates(posed, request).scores
        tables.append(log_score(posed.family.each(scores.held_out(scores.ok), data.readings), data.readings[..., None]))
    table = torch.cat(tables, -1).flatten(0, -2)
    weights = stack_densities(table.detach()).weights  # they are optimal, so their own change adds no gradient
    return -(table + weights.log()).logsumexp(1).mean()
