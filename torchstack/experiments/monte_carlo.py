"""The paper's way to the held-out densities, by refits and draws."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api import prepared
from ..candidates import ConjugateGP
from ..conjugate import Prior
from ..inputs import Request, refuse_several
from ..stacking import pose


@torch.no_grad()
def monte_carlo_log_density(
    candidates: Iterable[ConjugateGP],
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    prior: Prior | None = None,
    intercept: bool = True,
    folds: Any = 10,
    num_draws: int = 1000,
    seed: int = 0,
) -> Tensor:
    """The paper's Monte Carlo estimate ``[n, G]`` of the held-out log densities, which `cross_validate` has exactly.

    Each fold is refitted, and N(y | x'β + z, τ²) is averaged over posterior draws. Drawing z at the held-out site,
    instead of using its conditional mean, restores the kriging variance that the paper omits.

    Example:
        >>> experiments.monte_carlo_log_density(candidates, coords, y, X, folds=3).shape
        torch.Size([60, 4])
    """
    if candidates is None:
        raise TypeError("candidates must be a sequence of torchstack.ConjugateGP, such as torchstack.grid returns")
    request = Request(coords, y, X, candidates=candidates, prior=prior, intercept=intercept, folds=folds, seed=seed)
    with prepared(replace(request, trend="linear"), pose) as job:
        models, sites, y = job.candidates, job.data.sites, job.data.y
    refuse_several(y, "monte_carlo_log_density")
    if any(model.noise_ratio == 0 for model in models):
        raise ValueError("the Monte Carlo estimate needs noise_ratio greater than 0; cross_validate does not")
    labels = torch.arange(len(y), device=y.device) if job.folds is None else job.folds.to(y.device)
    covariates, result = sites.X[:, int(intercept) :], y.new_empty(len(y), len(models))
    rng = np.random.default_rng(seed)
    options: dict[str, Any] = {"prior": prior, "intercept": intercept, "trend": "linear"}
    for fold in labels.unique():
        out = labels == fold
        for g, model in enumerate(models):
            refit = model.condition(sites.coords[~out], y[~out], covariates[~out], **options)
            draws = refit.sample(num_draws, sites.coords[out], covariates[out], seed=int(rng.integers(2**62)))
            given = torch.distributions.Normal(draws.signal, draws.nugget.sqrt()[:, None])
            result[out, g] = given.log_prob(y[out]).logsumexp(0) - math.log(num_draws)
    return result
