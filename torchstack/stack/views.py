"""What figures and studies need to know of a fit, so that they need not know how it is built."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..distributions import Mixture
from ..inputs import Data, warn
from ..kernels import correlate
from ..models import Targets, Work
from . import tables
from .effects import effect_names
from .stack import Stack


class Covariance(NamedTuple):
    """One candidate's weight among those listed, its posterior mean of σ², and its K at some rows."""

    weight: float
    sill: float
    K: Tensor


def model_scale_data(stack: Stack) -> Data:
    """The rows that the candidates were fitted to, with y on their scale and less the fit of any shrunk columns."""
    single = stack.model.scale.heaviest
    data, regression = single.data, single.problem.regression
    if regression.shrinkage is None:
        return data
    predictor, shrunk = single.predictor(), slice(regression.flat_width, regression.width)
    fitted = regression.columns[:, shrunk] @ (predictor.posterior.mean[:, shrunk].movedim(0, -1) @ predictor.weights)
    sites, schema = replace(data.sites, X=data.flat_design), replace(data.schema, trend="linear")
    return replace(data, sites=sites, y=data.y - fitted.squeeze(1), schema=schema)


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


@torch.no_grad()
def ranked_effects(stack: Stack) -> list[str]:
    """All that `Stack.effect` takes: any seasons and random effects, and then the covariates by their shares."""
    shares, names = tables.covariates(stack.model), effect_names(stack.model)
    return sorted(names, key=lambda name: -shares[name]["share"] if name in shares else -1)


def name_scale(stack: Stack) -> str:
    """What the effects add to. Of a model with several sections, they are those of the last."""
    if stack.data.original is None:
        return stack.data.schema.outcome
    section = list(stack.model.sections())[-1]
    return f"the signal of the {section}" if section else "the signal"


def weighted_candidates(stack: Stack) -> tables.Table:
    """The summary's table of the candidates, which needs no pandas."""
    return tables.candidates(stack.model)


def size_name(stack: Stack) -> str | None:
    """The keyword for trials or exposure, if its family takes either."""
    return stack.model.family.size_name


def warn_if_size_is_missing(stack: Stack, options: dict[str, Any]) -> None:
    """For scores. A prediction for a size of 1 is a fine map, but it cannot be held against counts of other sizes."""
    name, size = size_name(stack), stack.data.readings.size
    if name is not None and size is not None and options.get(name) is None and (size != 1).any():
        warn(f"the fit had {name}=, but the scored rows have none, and so are taken to have 1; pass theirs too")
