"""Where to sample next."""

import numpy as np
import torch
from torch import Tensor

from ..inputs import Sites
from ..runtime.batching import require_memory
from ..runtime.sums import add_at_
from .prediction import Predictor

_MOST_SITES = 3000


def choose_sites(predictors: list[tuple[float, Predictor]], sites: Sites, count: int) -> Tensor:
    """Choose sites one at a time, each to reduce the signal's summed variance most, and return their positions.

    With C the posterior covariance of the signal among the sites, a reading at s lowers that sum by
    Σ_t C_st² / (C_ss + noise), whatever its value. The candidates' reductions are added, weighted as in the stack:
    each of its members has a share and a predictor.
    """
    if count > min(len(sites), _MOST_SITES):
        raise ValueError(
            f"count is {count}, but there are {len(sites)} possible sites, and at most {_MOST_SITES:,} count"
        )
    rows = np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_SITES])
    index = torch.from_numpy(rows).to(sites.coords.device)
    sites, m = sites[index], len(rows)
    needed = 8 * m * m * (sum(len(predictor.order) for _, predictor in predictors) + 3)
    require_memory(needed, index.device, f"choosing among {m:,} sites", "pass fewer possible sites")

    covariances = [matrix for _, predictor in predictors for _, (matrix,) in predictor.joint(sites, [m])]
    sills = torch.cat([share * _weighted_sills(predictor, sites) for share, predictor in predictors])
    noises = torch.cat([_typical_noises(predictor) for _, predictor in predictors])
    free, chosen = torch.ones_like(index, dtype=torch.bool), []
    for _ in range(count):
        # With no nugget, a site that is already known has 0 / 0 to give.
        totals = [(C.diagonal() + noise).clamp_min(1e-10) for C, noise in zip(covariances, noises, strict=True)]
        gain = torch.stack([C.square() @ w / total for C, w, total in zip(covariances, sills, totals, strict=True)])
        best = int(gain.sum(0).where(free, -1).argmax())
        for C, total in zip(covariances, totals, strict=True):
            C -= torch.outer(C[best], C[best] / total[best])
        free[best] = False
        chosen.append(best)
    return index[chosen]


def _typical_noises(predictor: Predictor) -> Tensor:
    """That of a new reading under each candidate, over its sill."""
    known, shape, rate = predictor.problem.working.known_noise, predictor.posterior.shape, predictor.posterior.rate
    return predictor.noise_ratio + (0 if known is None else known.median() * shape[:, 0] / rate[:, 0])


def _weighted_sills(predictor: Predictor, sites: Sites) -> Tensor:
    """``[candidates, m]``, a candidate's weight times its sill at a site. Each outcome counts the same."""
    sill = predictor.posterior.rate / predictor.posterior.shape
    unit = predictor.weights @ sill
    if predictor.local is None:
        return (predictor.weights * (sill / unit).mean(1))[:, None].expand(-1, len(sites))
    shape, rate = predictor.local_sills(sites.coords)
    each = (rate / shape / unit[:, None]).mean(1) * predictor.local.weights
    return add_at_(each.new_zeros(len(sill), len(sites)), 0, predictor.owner, each.mT)
