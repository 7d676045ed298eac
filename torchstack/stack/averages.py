"""The response, averaged over areas that are each given as weighted points."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..distributions import StudentTMixture
from ..inputs import Sites
from ..models import Model, Single, Targets, Work
from ..runtime.batching import batch_size
from ..runtime.modes import full_precision
from ..runtime.tensors import concatenate
from .stack import Stack
from .targets import read_targets

_POINTS_AT_ONCE = 4000


class Averages(NamedTuple):
    """Each is ``[areas]`` or ``[areas, q]``, and the last two have a further dimension for the levels or thresholds."""

    mean: Tensor
    stddev: Tensor
    quantiles: Tensor
    above: Tensor


class Wanted(NamedTuple):
    """The levels of the quantiles, the thresholds, and the draws to take where block kriging is not exact."""

    levels: np.ndarray
    thresholds: np.ndarray
    num_draws: int
    seed: int


@torch.no_grad()
@full_precision()
def average(stack: Stack, points: dict[str, Any], weights: np.ndarray, sizes: list[int], wanted: Wanted) -> Averages:
    """Σ weight × response over each area.

    Args:
        points: The keywords of `Stack.predict` that say where the points are.
        weights: One for each point. An area's sum to 1.
        sizes: Each area's number of consecutive points.
    """
    model = stack.model
    sites = read_targets(model, **points).sites
    shares = sites.coords.new_tensor(weights)
    generator = torch.Generator(shares.device).manual_seed(wanted.seed)
    draws_bytes = 48 * wanted.num_draws * model.data.y[0].numel()
    limit = min(_POINTS_AT_ONCE, 8 * batch_size(draws_bytes, shares.device))
    parts = []
    for rows, own in _batches(sizes, limit):
        if isinstance(model, Single) and _is_linear(model):
            parts.append(_by_block_kriging(model, sites[rows], shares[rows], own, wanted))
        else:
            parts.append(_by_draws(model, sites[rows], shares[rows], own, wanted, generator))
    return concatenate(parts)


def _is_linear(model: Single) -> bool:
    """True if an average is a Student t under each candidate: the response is the signal, and has one sill."""
    return model.family.linear and (model.local is None or not model.local.variants.neighbors.any())


def _batches(sizes: list[int], limit: int) -> Iterator[tuple[slice, list[int]]]:
    """Whole areas, with about `limit` points in all."""
    ends = np.cumsum(sizes)
    for areas in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(ends // limit)) + 1):
        yield slice(int(ends[areas[0]]) - sizes[areas[0]], int(ends[areas[-1]])), [sizes[area] for area in areas]


def _sums(values: Tensor, weights: Tensor, sizes: list[int]) -> Tensor:
    """Each area's weighted sum, over the first dimension."""
    area = torch.from_numpy(np.arange(len(sizes)).repeat(sizes)).to(values.device)
    weighted = values * weights.view(-1, *[1] * (values.ndim - 1))
    return values.new_zeros(len(sizes), *values.shape[1:]).index_add_(0, area, weighted)


def _by_block_kriging(model: Single, sites: Sites, weights: Tensor, sizes: list[int], wanted: Wanted) -> Averages:
    """Under each candidate, w′signal is a t with the location w′m and the squared scale σ̂² w′Cw."""
    predictor, locs, variances = model.predictor(), [], []
    for mean, covariances in predictor.joint(sites, sizes):
        locs.append(_sums(mean, weights, sizes))
        variances.append(torch.stack([w @ C @ w for w, C in zip(weights.split(sizes), covariances, strict=True)]))
    shape, rate = predictor.posterior.shape, predictor.posterior.rate
    scale = (torch.stack(variances, -1)[:, None] * (rate / shape).mT).clamp_min(torch.finfo(rate.dtype).tiny).sqrt()
    found = StudentTMixture(predictor.weights, 2 * shape[:, 0], torch.stack(locs, -1).squeeze(1), scale.squeeze(1))
    above = 1 - found[..., None].cdf(wanted.thresholds)
    return Averages(found.mean, found.stddev, found.quantiles(wanted.levels).movedim(0, -1), above)


def _by_draws(
    model: Model, sites: Sites, weights: Tensor, sizes: list[int], wanted: Wanted, generator: torch.Generator
) -> Averages:
    """The mean needs no draws: it is that of the points' own."""
    mean = _sums(model.predict(Targets(sites), "response", Work()).mean, weights, sizes)
    draws = model.draw(wanted.num_draws, Targets(sites), generator, sizes).outcome
    draws = _sums(draws.movedim(0, -1), weights, sizes)
    quantiles = draws.quantile(draws.new_tensor(wanted.levels), -1).movedim(0, -1)
    return Averages(
        mean, draws.std(-1), quantiles, (draws[..., None] > draws.new_tensor(wanted.thresholds)).to(draws).mean(-2)
    )
