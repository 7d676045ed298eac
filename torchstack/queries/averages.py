"""The response, summed over areas that are each given as weighted points."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..distributions import StudentTMixture
from ..inputs import Sites
from ..models import Member, Model
from ..runtime.modes import full_precision
from ..runtime.tensors import concatenate
from .targets import read_targets
from .totals import Groups, quantiles_of, total_draws, total_means

_POINTS_AT_ONCE = 4000
_LARGEST_BLOCK = 2000  # points; block kriging takes the covariance of every pair in an area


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
def average(model: Model, points: dict[str, Any], weights: np.ndarray, sizes: list[int], wanted: Wanted) -> Averages:
    """Σ weight × response over each area.

    Args:
        points: The keywords of `Stack.predict` that say where the points are.
        weights: One for each point.
        sizes: Each area's number of consecutive points. It may be 0.
    """
    sites = read_targets(model, **points).sites
    area = torch.from_numpy(np.arange(len(sizes)).repeat(sizes)).to(sites.coords.device)
    groups = Groups(area, sites.coords.new_tensor(weights), len(sizes))
    if not _is_linear(model) or max(sizes) > _LARGEST_BLOCK or min(sizes) == 0:
        return _by_draws(model, sites, groups, wanted)
    (member,), batches = model.all_members(), _batches(sizes, _POINTS_AT_ONCE)
    return concatenate(
        [_by_block_kriging(member, sites[rows], groups.weights[rows], own, wanted) for rows, own in batches]
    )


def _is_linear(model: Model) -> bool:
    """True if a sum is a Student t under each candidate: the response is the signal, and has one sill."""
    member, *others = model.all_members()
    has_one_sill = member.local is None or not member.local.variants.neighbors.any()
    return model.family.linear and not others and len(member.outcome_sets()) == 1 and has_one_sill


def _batches(sizes: list[int], limit: int) -> Iterator[tuple[slice, list[int]]]:
    """Whole areas, with about `limit` points in all."""
    ends = np.cumsum(sizes)
    for areas in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(ends // limit)) + 1):
        yield slice(int(ends[areas[0]]) - sizes[areas[0]], int(ends[areas[-1]])), [sizes[area] for area in areas]


def _by_block_kriging(member: Member, sites: Sites, weights: Tensor, sizes: list[int], wanted: Wanted) -> Averages:
    """Under each candidate, w′signal is a t with the location w′m and the squared scale σ̂² w′Cw."""
    predictor, locs, variances = member.predictor(), [], []
    for mean, covariances in predictor.joint(sites, sizes):
        locs.append(torch.stack([w @ own for w, own in zip(weights.split(sizes), mean.split(sizes), strict=True)]))
        variances.append(torch.stack([w @ C @ w for w, C in zip(weights.split(sizes), covariances, strict=True)]))
    shape, rate = predictor.posterior.shape, predictor.posterior.rate
    scale = (torch.stack(variances, -1)[:, None] * (rate / shape).mT).clamp_min(torch.finfo(rate.dtype).tiny).sqrt()
    found = StudentTMixture(predictor.weights, 2 * shape[:, 0], torch.stack(locs, -1).squeeze(1), scale.squeeze(1))
    above = 1 - found[..., None].cdf(wanted.thresholds)
    return Averages(found.mean, found.stddev, found.quantiles(wanted.levels).movedim(0, -1), above)


def _by_draws(model: Model, sites: Sites, groups: Groups, wanted: Wanted) -> Averages:
    draws = total_draws(model, sites, groups, wanted.num_draws, wanted.seed, None)
    above = (draws[..., None] > draws.new_tensor(wanted.thresholds)).to(draws).mean(0)
    quantiles = quantiles_of(draws, wanted.levels).movedim(0, -1)
    return Averages(total_means(model, sites, groups), draws.std(0), quantiles, above)
