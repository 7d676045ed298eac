"""The posterior that NUTS samples for a Gaussian outcome: the decay, ν and δ², with all else integrated out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ..conjugate import Problem, apply_prior, check_repeats
from ..inputs import as_number
from .marginal import MarginalLikelihood
from .priors import Priors, kernel_priors

_LARGEST_NU = 1000  # a leap beyond this counts as a divergence, since the kernel's table grows with ν


class Target:
    """The posterior of the sampled parameters, in unconstrained coordinates with log δ² last."""

    def __init__(self, problem: Problem, decay: Any, nu: Any, nugget: Any) -> None:
        working = problem.working
        check_repeats(working)
        problem.solver.check_memory(working.sites, None, 2)  # the likelihood keeps about as much as two graphs
        self.priors = Priors(kernel_priors(working.sites.coords, decay, nu))
        if nugget is None:
            self.nugget_shape, self.nugget_rate = 0.1, apply_prior(None, working).rate.item()
        elif isinstance(nugget, torch.distributions.InverseGamma | dist.InverseGamma):
            self.nugget_shape = as_number(nugget.concentration, "the nugget's shape").item()
            self.nugget_rate = as_number(nugget.rate, "the nugget's rate").item()
        else:
            raise ValueError(f"nugget must be an InverseGamma, for which the sill integrates out; got {nugget!r}")
        self.problem = replace(
            problem, regression=replace(problem.regression, shape=problem.regression.shape + self.nugget_shape)
        )
        self.likelihood, self.sill_rate, self.shape = (
            MarginalLikelihood(self.problem),
            problem.regression.rate.item(),
            self.problem.regression.shape.item(),
        )

    def constrain(self, point: Tensor) -> dict[str, Tensor]:
        return self.priors.constrain(point) | {"noise_ratio": point[..., -1].exp()}

    def rate(self, noise_ratio: Tensor) -> Tensor:
        return self.problem.regression.rate + self.nugget_rate / noise_ratio

    def starts(self) -> list[np.ndarray]:
        """Points around the priors' medians."""
        middle = self.priors.middle()
        offsets = [(shift, noise) for shift in (-1, 0, 1) for noise in (-3, 0)]
        return [np.array([*(x + shift for x in middle), noise], float) for shift, noise in offsets]

    def energy(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density, up to a constant, and its gradient. A divergence has infinite energy."""
        here, divergence = self.priors.at(point), (math.inf, np.zeros(len(point)))
        if here is None or not (abs(point[-1]) < 300 and here.values["nu"] < _LARGEST_NU):
            return divergence
        noise_ratio = math.exp(point[-1])
        rate = self.sill_rate + self.nugget_rate / noise_ratio
        loss, slopes = self.likelihood(here.values["decay"], here.values["nu"], noise_ratio, rate)
        # p(log δ²) ∝ (δ²)^(−a₂) (b₁ + b₂/δ²)^(−a₁−a₂)
        energy = here.energy + (loss + self.shape * math.log(rate) + self.nugget_shape * point[-1])
        last = slopes[2] + self.nugget_shape - (slopes[3] + self.shape) * self.nugget_rate / noise_ratio / rate
        gradient = np.r_[here.gradient_with({"decay": slopes[0], "nu": slopes[1]}), last]
        return (energy, gradient) if np.isfinite(energy + gradient.sum()) else divergence
