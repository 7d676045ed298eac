"""Percentages and shares, which may lie exactly on their bounds."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from . import student
from .links import Link
from .quadrature import moments_between
from .warped import WarpedMixture

ROUNDING = 1e-12  # a share this close to 0 or 1 is on that bound


@dataclass(frozen=True)
class Bounded(Link):
    """log((p + below) / (1 − p + above)), where p is y's share of the way from `lower` to `upper`.

    The margins `below` and `above` give each bound a finite place on the model's scale. All that lies beyond that
    place maps to the bound, as in a Tobit model.
    """

    lower: Tensor
    upper: Tensor
    below: Tensor
    above: Tensor

    def shares(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """p and 1 − p. Each is measured from its own bound, which keeps its digits."""
        width = self.upper - self.lower
        return (y - self.lower) / width, (self.upper - y) / width

    def side(self, y: Tensor) -> Tensor:
        """−1 on the lower bound, 1 on the upper one, and otherwise 0."""
        p, rest = self.shares(y)
        return (rest.abs() <= ROUNDING).to(p) - (p.abs() <= ROUNDING).to(p)

    def to_model(self, y: Tensor) -> Tensor:
        p, rest = self.shares(y)
        return (p.clamp_min(0) + self.below).log() - (rest.clamp_min(0) + self.above).log()

    def from_model(self, z: Tensor) -> Tensor:
        p = z.sigmoid() * (1 + self.below + self.above) - self.below
        return torch.lerp(*torch.broadcast_tensors(self.lower, self.upper, p.clamp(0, 1)))

    def log_slope(self, y: Tensor) -> Tensor:
        p, rest = self.shares(y)
        product = (p.clamp_min(0) + self.below) * (rest.clamp_min(0) + self.above)
        return ((1 + self.below + self.above) / (self.upper - self.lower) / product).log()

    def moments(self, df: Tensor, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        return moments_between(self.from_model, df, loc, scale, self.to_model(self.lower), self.to_model(self.upper))


class BoundedMixture(WarpedMixture):
    """Under a `Bounded` link. On a bound, `log_prob` is a log probability."""

    lower: Tensor
    upper: Tensor

    @property
    def support(self) -> Any:
        return constraints.interval(self.lower.amin(), self.upper.amax())

    @property
    def _link(self) -> Bounded:
        return Bounded(*(getattr(self, name) for name in self._fields[4:]))

    def _standardise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        inside = value.clamp(self.lower, self.upper)
        return (self._link.to_model(inside) - self.loc) / self.scale, inside

    def _log_probs(self, value: Tensor) -> Tensor:
        (z, inside), side = self._standardise(value), self._link.side(value)
        density = student.log_density(z, self.df) - self.scale.log() + self._link.log_slope(inside)
        on_bound = student.cdf(-side * z, self.df).clamp_min(torch.finfo(z.dtype).tiny).log()
        outside = (value < self.lower) | (value > self.upper)
        return on_bound.where(side != 0, density.masked_fill(outside, -math.inf))

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        p, rest = self._link.shares(value)
        z = self._standardise(value)[0].masked_fill(p < -ROUNDING, -math.inf).masked_fill(rest <= ROUNDING, math.inf)
        return student.cdf(sign * z, self.df)

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        on_bound = (self._link.side(value[..., None]) != 0)[..., 0]
        return (at_most - self.log_prob(value).exp()).clamp_min(0).where(on_bound, at_most)

    def _at_fixed_level(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        """A draw on a bound stays there."""
        return x.where((self._link.side(x[..., None]) != 0)[..., 0], super()._at_fixed_level(x, q))
