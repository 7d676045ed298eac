"""What figures and studies need to know of a fit, so that they need not know how it is built."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..distributions import Mixture
from ..inputs import Data
from ..kernels import correlate
from ..models import Targets, Work
from . import tables
from .stack import Stack


class Covariance(NamedTuple):
    """One candidate's weight among those listed, its posterior mean of σ², and its K at some rows."""

    weight: float
    sill: float
    K: Tensor


def model_scale_data(stack: Stack) -> Data:
    """The rows that the stack's candidates were fitted to, with y on their scale."""
    return stack.model.scale.heaviest.data


def candidate_covariances(stack: Stack, rows: Tensor, count: int, rng: np.random.Generator) -> Iterator[Covariance]:
    """For the `count` heaviest candidates, at some rows of `model_scale_data`. Equal weights are thinned at random."""
    single = stack.model.scale.heaviest
    predictor, coords = single.predictor(), single.data.sites.coords[rows]
    weights = predictor.weights.cpu().numpy()
    sills = (predictor.posterior.rate / (predictor.posterior.shape - 1))[:, 0].tolist()
    shuffled = rng.permutation(len(weights))
    chosen = shuffled[np.argsort(-weights[shuffled], kind="stable")][:count]
    for g in chosen.tolist():
        noise = single.problem.noise(predictor.noise_ratio[g, None], predictor.rate[g, None])[0, rows]
        K = correlate(predictor.kernels[g], coords, coords) + noise.diag()
        yield Covariance(weights[g] / weights[chosen].sum(), sills[g], K)


def latent_at_data(stack: Stack) -> Mixture:
    """The latent field at every training site."""
    sites = stack.data.sites
    return stack.model.predict(Targets(replace(sites, X=0 * sites.X)), "latent", Work())


def weighted_candidates(stack: Stack) -> tables.Table:
    """The summary's table of the candidates, which needs no pandas."""
    return tables.candidates(stack.model)
