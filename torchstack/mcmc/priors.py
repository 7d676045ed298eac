"""The priors of the parameters that NUTS samples, in unconstrained coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import expit, gamma, kv, log_expit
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
from ..inputs import as_number
from ..runtime.tensors import constant, snapshot

_LEAST_RISE = 0.01  # keeps the coordinates apart where the field is nearly flat at the lag
_STEP = 1e-5  # of the priors' central differences, which cost a third of what autograd does


class Point(NamedTuple):
    """The parameters at a point, and minus the log density of their priors there.

    Attributes:
        values: By name, the fixed ones too.
        log_slopes: For each sampled one in order, the derivative of its log in its own coordinate.
        jacobian: The derivatives of those coordinates in the point's, if they are not the same.
    """

    values: dict[str, float]
    log_slopes: dict[str, float]
    energy: float
    gradient: np.ndarray
    jacobian: np.ndarray | None = None

    def gradient_with(self, slopes: dict[str, float]) -> np.ndarray:
        """That of the prior's energy plus another, which has these derivatives in the parameters' logs."""
        own = self.gradient + [slopes[name] * slope for name, slope in self.log_slopes.items()]
        return own if self.jacobian is None else own @ self.jacobian


class Priors:
    """Independent positive parameters. Each has a Pyro distribution, or a number that fixes it."""

    def __init__(self, given: dict[str, Any]) -> None:
        read = {name: _read_prior(x, name) for name, x in given.items()}
        self.sampled: dict[str, Any] = {name: x for name, x in read.items() if isinstance(x, Distribution)}
        self.transforms = {name: biject_to(_support(x)) for name, x in self.sampled.items()}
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
            (below, values[name], above), density = _near(prior, self.transforms[name], point[j])
            if density is None:
                return None
            energy, gradient[j] = energy - density[1], (density[0] - density[2]) / (2 * _STEP)
            log_slopes[name] = math.log(above / below) / (2 * _STEP)
        return Point(values, log_slopes, energy, gradient)


class SharedPriors(Priors):
    """Those of a sampled sill and nugget have two other coordinates: their semivariance at a lag, and its division.

    The data fixes that semivariance far better than either part. In the parts' own logs it is a narrow, bent ridge, on
    which NUTS diverges. With a and b for the coordinates, and ρ for the correlation at the lag:

        log nugget = a + log expit(b)        log sill = a + log expit(−b) − log(1 − ρ)

    That keeps volumes, so the density needs no further term.
    """

    def __init__(self, given: dict[str, Any], lag: float) -> None:
        super().__init__(given)
        self.lag, names = lag, list(self.sampled)
        self.pair = [names.index("sill"), names.index("nugget")]

    def _log_rises(self, point: np.ndarray) -> np.ndarray:
        """log(1 − ρ); and then the same after a step in the log of the decay, and in that of ν."""
        names = list(self.sampled)
        decay, nu = (
            self.fixed.get(x) or _near(self.sampled[x], self.transforms[x], point[names.index(x)])[0][1]
            for x in ("decay", "nu")
        )
        with np.errstate(all="ignore"):
            x, nus = decay * self.lag * np.exp([0, _STEP, 0]), nu * np.exp([0, 0, _STEP])
            return np.log(1 + _LEAST_RISE - 2 * (x / 2) ** nus * kv(nus, x) / gamma(nus))

    def _own(self, point: np.ndarray, log_rise: float) -> np.ndarray:
        """The coordinates that `Priors` has."""
        own, (a, b) = point[: len(self.sampled)].copy(), point[self.pair]
        own[self.pair] = a + log_expit(-b) - log_rise, a + log_expit(b)
        return own

    def constrain(self, points: Tensor) -> dict[str, Tensor]:
        own = np.apply_along_axis(lambda point: self._own(point, self._log_rises(point)[0]), -1, points.numpy())
        return super().constrain(torch.from_numpy(own))

    def middle(self) -> list[float]:
        point = np.array(super().middle())
        field, nugget = point[self.pair] + [self._log_rises(point)[0], 0]
        point[self.pair] = np.logaddexp(field, nugget), nugget - field
        return point.tolist()

    def at(self, point: np.ndarray) -> Point | None:
        log_rise, *stepped = self._log_rises(point)
        if not math.isfinite(log_rise) or (here := super().at(self._own(point, log_rise))) is None:
            return None
        slopes = dict(zip(("decay", "nu"), (np.array(stepped) - log_rise) / _STEP, strict=True))
        jacobian, share = np.eye(len(self.sampled)), expit(point[self.pair[1]])
        jacobian[self.pair[0]] = [-slopes.get(name, 0) * slope for name, slope in here.log_slopes.items()]
        jacobian[np.ix_(self.pair, self.pair)] = [[1, -share], [1, 1 - share]]
        return here._replace(jacobian=jacobian)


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
