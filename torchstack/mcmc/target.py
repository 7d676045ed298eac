"""The posterior that NUTS samples."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import expit
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
)

from ..candidates.variogram import diameter
from ..conjugate import Problem, apply_prior, check_repeats
from ..inputs import as_number
from ..runtime.tensors import constant, snapshot
from .likelihood import Likelihood

_LARGEST_NU = 1000  # a leap beyond this counts as a divergence, since the kernel's table grows with ν
_STEP = 1e-5  # of the priors' central differences, which cost a third of what autograd does


class Target:
    """The posterior of the sampled parameters, in unconstrained coordinates with log δ² last."""

    def __init__(self, problem: Problem, decay: Any, nu: Any, nugget: Any) -> None:
        data = problem.data
        check_repeats(data)
        problem.solver.check_memory(data.sites, None, 2)  # the likelihood keeps about as much as two graphs
        defaults = {
            "decay": dist.LogNormal(torch.tensor(10 / diameter(data.sites.coords), dtype=torch.float64).log(), 1.5),
            "nu": dist.Uniform(0.25, 2.0),
        }
        given = {
            name: defaults[name] if x is None else _read_prior(x, name) for name, x in (("decay", decay), ("nu", nu))
        }
        self.priors: dict[str, Any] = {name: x for name, x in given.items() if isinstance(x, Distribution)}
        self.transforms = {name: biject_to(_support(x)) for name, x in self.priors.items()}
        self.fixed = {name: x for name, x in given.items() if isinstance(x, float)}
        if nugget is None:
            self.nugget_shape, self.nugget_rate = 0.1, apply_prior(None, data).rate.item()
        elif isinstance(nugget, torch.distributions.InverseGamma | dist.InverseGamma):
            self.nugget_shape = as_number(nugget.concentration, "the nugget's shape").item()
            self.nugget_rate = as_number(nugget.rate, "the nugget's rate").item()
        else:
            raise ValueError(f"nugget must be an InverseGamma, for which the sill integrates out; got {nugget!r}")
        self.problem = replace(
            problem, regression=replace(problem.regression, shape=problem.regression.shape + self.nugget_shape)
        )
        self.likelihood, self.sill_rate, self.shape = (
            Likelihood(self.problem),
            problem.regression.rate.item(),
            self.problem.regression.shape.item(),
        )

    def constrain(self, point: Tensor) -> dict[str, Tensor]:
        values = {name: transform(point[..., j]) for j, (name, transform) in enumerate(self.transforms.items())}
        values |= {name: torch.full_like(point[..., -1], x) for name, x in self.fixed.items()}
        return values | {"noise_ratio": point[..., -1].exp()}

    def rate(self, noise_ratio: Tensor) -> Tensor:
        return self.problem.regression.rate + self.nugget_rate / noise_ratio

    def starts(self) -> list[np.ndarray]:
        """Points around the priors' medians."""
        middle = [self.transforms[name].inv(x.sample((201,)).median()).item() for name, x in self.priors.items()]
        offsets = [(shift, noise) for shift in (-1, 0, 1) for noise in (-3, 0)]
        return [np.array([*(x + shift for x in middle), noise], float) for shift, noise in offsets]

    def energy(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density, up to a constant, and its gradient. A divergence has infinite energy."""
        energy, gradient, divergence = 0.0, np.zeros(len(point)), (math.inf, np.zeros(len(point)))
        values, log_slopes = dict(self.fixed), {}
        for j, (name, prior) in enumerate(self.priors.items()):
            (below, values[name], above), density = _near(prior, self.transforms[name], point[j])
            if density is None:
                return divergence
            energy, gradient[j] = energy - density[1], (density[0] - density[2]) / (2 * _STEP)
            log_slopes[name] = math.log(above / below) / (2 * _STEP)
        if not (abs(point[-1]) < 300 and values["nu"] < _LARGEST_NU):
            return divergence
        noise_ratio = math.exp(point[-1])
        rate = self.sill_rate + self.nugget_rate / noise_ratio
        loss, slopes = self.likelihood(values["decay"], values["nu"], noise_ratio, rate)
        gradient[:-1] += [slopes[("decay", "nu").index(name)] * slope for name, slope in log_slopes.items()]
        # p(log δ²) ∝ (δ²)^(−a₂) (b₁ + b₂/δ²)^(−a₁−a₂)
        energy += loss + self.shape * math.log(rate) + self.nugget_shape * point[-1]
        gradient[-1] = slopes[2] + self.nugget_shape - (slopes[3] + self.shape) * self.nugget_rate / noise_ratio / rate
        return (energy, gradient) if np.isfinite(energy + gradient.sum()) else divergence


@torch.inference_mode()
def _near(prior: Any, transform: Transform, x: float) -> tuple[list[float], list[float] | None]:
    """The parameter and the log density of x, at x and a step to either side. The support may exclude them."""
    steps = np.array([x - _STEP, x, x + _STEP])
    # The two usual priors, without torch's overhead, which would be a sixth of a gradient's time.
    if type(prior) is dist.Uniform and abs(x) < 30:
        low, high, share = prior.low.item(), prior.high.item(), expit(steps)
        return (low + (high - low) * share).tolist(), (2 * np.log(share) - steps).tolist()
    if type(prior) is dist.LogNormal and abs(x) < 300:
        return np.exp(steps).tolist(), (-(((steps - prior.loc.item()) / prior.scale.item()) ** 2) / 2).tolist()
    free = torch.from_numpy(steps)
    near = transform(free)
    values = near.tolist()
    if not 0 < min(values) <= max(values) < math.inf:
        return values, None
    try:
        return values, (prior.log_prob(near) + transform.log_abs_det_jacobian(free, near)).tolist()
    except ValueError:  # rounding has reached the edge of the support
        return values, None


def _support(prior: Any) -> Any:
    """A transformed distribution claims all that its last transform can reach, so its ends are carried through."""
    if not isinstance(prior, TransformedDistribution) or type(prior).support is not TransformedDistribution.support:
        return prior.support
    if not all(transform.bijective for transform in prior.transforms):
        return prior.support
    base = _support(prior.base_dist)
    ends = [float(getattr(base, "lower_bound", -math.inf)), float(getattr(base, "upper_bound", math.inf))]
    low, high = ComposeTransform(prior.transforms)(torch.tensor(ends, dtype=torch.float64)).sort().values.tolist()
    return constraints.greater_than(low) if high == math.inf else constraints.interval(low, high)


def _read_prior(value: Any, name: str) -> Distribution | float:
    if not isinstance(value, Distribution):
        return as_number(value, name).item()
    if value.batch_shape or value.event_shape or getattr(value.support, "is_discrete", True):
        raise ValueError(f"{name} must be one continuous distribution over a single number; got {value!r}")
    prior = snapshot(constant(value), torch.device("cpu"), torch.float64)
    if not getattr(_support(prior), "lower_bound", -math.inf) >= 0:
        raise ValueError(f"{name} must be greater than 0, but {value!r} has support {_support(prior)}")
    return prior
