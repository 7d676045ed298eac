"""The priors of the parameters that NUTS samples, in unconstrained coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import expit
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    PowerTransform,
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
)

from ..candidates.variogram import diameter
from ..inputs import as_number
from ..runtime.tensors import constant, snapshot

_STEP = 1e-5  # of the priors' central differences, which cost a third of what autograd does


class Point(NamedTuple):
    """The parameters at a point, and minus the log density of their priors there.

    Attributes:
        values: By name, the fixed ones too.
        log_slopes: For each sampled one in order, the derivative of its log in its coordinate.
    """

    values: dict[str, float]
    log_slopes: dict[str, float]
    energy: float
    gradient: np.ndarray

    def gradient_with(self, slopes: dict[str, float]) -> np.ndarray:
        """That of the prior's energy plus another, which has these derivatives in the parameters' logs."""
        return self.gradient + [slopes[name] * slope for name, slope in self.log_slopes.items()]


class HalfNormalRoot(dist.Gamma):
    """The prior of a variance whose root is half normal. Its coordinate is that root, with either sign.

    Where the data cannot tell the variance from 0, its log has a long tail and a steep wall, on which NUTS diverges.
    """

    def __init__(self, scale: float) -> None:
        super().__init__(0.5, torch.tensor(0.5 / scale**2, dtype=torch.float64))


class Priors:
    """Independent positive parameters. Each has a Pyro distribution, or a number that fixes it."""

    def __init__(self, given: dict[str, Any]) -> None:
        read = {name: _read_prior(x, name) for name, x in given.items()}
        self.sampled: dict[str, Any] = {name: x for name, x in read.items() if isinstance(x, Distribution)}
        self.transforms = {name: _transform(x) for name, x in self.sampled.items()}
        self.fixed = {name: x for name, x in read.items() if isinstance(x, float)}

    def constrain(self, points: Tensor) -> dict[str, Tensor]:
        """The parameters at points, whose first coordinates are those of the sampled ones."""
        values = {name: transform(points[..., j]) for j, (name, transform) in enumerate(self.transforms.items())}
        return values | {name: points.new_full(points.shape[:-1], x) for name, x in self.fixed.items()}

    def middle(self) -> list[float]:
        """The coordinates of the medians, roughly."""
        return [self.transforms[name].inv(x.sample((201,)).median()).item() for name, x in self.sampled.items()]

    def at(self, point: np.ndarray) -> Point | None:
        """None outside the support."""
        values, log_slopes = dict(self.fixed), {}
        energy, gradient = 0.0, np.zeros(len(self.sampled))
        for j, (name, prior) in enumerate(self.sampled.items()):
            if isinstance(prior, HalfNormalRoot):
                root, rate = float(point[j]), prior.rate.item()
                if not 1e-100 < abs(root) < 1e100:
                    return None
                values[name], log_slopes[name] = root**2, 2 / root
                energy, gradient[j] = energy + rate * root**2, 2 * rate * root
                continue
            (below, values[name], above), density = _near(prior, self.transforms[name], point[j])
            if density is None:
                return None
            energy, gradient[j] = energy - density[1], (density[0] - density[2]) / (2 * _STEP)
            log_slopes[name] = math.log(above / below) / (2 * _STEP)
        return Point(values, log_slopes, energy, gradient)


def _transform(prior: Any) -> Transform:
    return PowerTransform(prior.rate.new_tensor(2)) if isinstance(prior, HalfNormalRoot) else biject_to(_support(prior))


def kernel_priors(coords: Tensor, decay: Any, nu: Any) -> dict[str, Any]:
    """Those of the Matérn, with defaults for any that is None."""
    if decay is None:
        decay = dist.LogNormal(torch.tensor(10 / diameter(coords), dtype=torch.float64).log(), 1.5)
    return {"decay": decay, "nu": dist.Uniform(0.25, 2.0) if nu is None else nu}


@torch.inference_mode()
def _near(prior: Any, transform: Transform, x: float) -> tuple[list[float], list[float] | None]:
    """The parameter and the log density of x, at x and a step to either side. The support may exclude them."""
    steps = np.array([x - _STEP, x, x + _STEP])
    # The usual priors, without torch's overhead, which would be a sixth of a gradient's time.
    if type(prior) in (dist.Uniform, torch.distributions.Uniform) and abs(x) < 30:
        low, high, share = prior.low.item(), prior.high.item(), expit(steps)
        return (low + (high - low) * share).tolist(), (2 * np.log(share) - steps).tolist()
    if type(prior) is dist.LogNormal and abs(x) < 300:
        return np.exp(steps).tolist(), (-(((steps - prior.loc.item()) / prior.scale.item()) ** 2) / 2).tolist()
    if type(prior) in (dist.Gamma, dist.InverseGamma) and abs(x) < 300:
        logs = steps if type(prior) is dist.Gamma else -steps
        return np.exp(steps).tolist(), (prior.concentration.item() * logs - prior.rate.item() * np.exp(logs)).tolist()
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
