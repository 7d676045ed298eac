"""Increasing maps between a quantity y and the model's scale. Their fields broadcast with a mixture's components."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from .quadrature import moments
from .student import CERTAIN

_FAR = 3, 8  # scales above a prediction's location
_MOST_ROOM = 3  # on the model's scale, above that location
_FLOOR = 1e-3  # of the smallest reading


class Link(ABC):
    """For y above 0 and below `ceiling`. With `one_map`, the components of a mixture never differ in `from_model`."""

    ceiling: ClassVar[float] = math.inf
    one_map: ClassVar[bool] = True

    @abstractmethod
    def to_model(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def from_model(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_slope(self, y: Tensor) -> Tensor:
        """The log of the derivative of `to_model`."""

    def moments(self, df: Tensor, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of y, if it is a Student t on the model's scale."""
        return moments(self.for_means(loc, scale), df, loc, scale)

    def noisy_mean(self, loc: Tensor, noise: Tensor) -> Tensor:
        """The mean of y, if it is a normal on the model's scale."""
        return self.moments(loc.new_tensor(CERTAIN), loc, noise)[0]

    def responses(self, signal: Tensor, nugget: Tensor) -> Tensor:
        """`noisy_mean` at draws along the first dimension. A short Gauss rule serves, since they have their own error.

        Their tail is bounded as for the mean, or their sums would stray from it.
        """
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        noise, total = nugget.sqrt(), torch.zeros_like(signal)
        if total.numel() == 0:
            return total
        from_model = self.for_means(signal.mean(0), (signal.var(0, correction=0) + nugget).sqrt())
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
            total += weight * from_model(signal + node * noise)
        return total

    def straight_from(self, ceiling: Tensor) -> "Link":
        """For a link without bounds: the same up to this value of y, and then a straight line."""
        raise NotImplementedError

    def for_means(self, loc: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        """`from_model`, as the moments of a prediction with this location and scale take it."""
        return self.from_model


@dataclass(frozen=True)
class Logit(Link):
    ceiling = 1.0

    def to_model(self, y: Tensor) -> Tensor:
        return y.logit()

    def from_model(self, z: Tensor) -> Tensor:
        return z.sigmoid()

    def log_slope(self, y: Tensor) -> Tensor:
        return -y.log() - (-y).log1p()


class Unbounded(Link):
    """A link under which a t has no mean, because its far upper tail grows too fast.

    So the moments, and they alone, continue `from_model` as a straight line. That starts at `high`, the largest
    reading; but from 3 to 8 scales above the prediction's location, if the reading is not in that range. A wide
    prediction among the readings would then get an absurd mean, so only one that is beyond them gets all that room.
    """

    high: Tensor

    def for_means(self, loc: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        largest = self.to_model(self.high)
        room = (scale.clamp_min(1).pow(-2) + (loc - largest).relu()).clamp_max(_MOST_ROOM)
        top = largest.clamp(loc + room.minimum(_FAR[0] * scale), loc + _FAR[1] * scale)
        slope = (-self.log_slope(self.from_model(top))).exp()
        return lambda z: self.from_model(z.minimum(top)) + slope * (z - top).relu()


@dataclass(frozen=True)
class Log(Unbounded):
    high: Tensor

    def to_model(self, y: Tensor) -> Tensor:
        return y.log()

    def from_model(self, z: Tensor) -> Tensor:
        return z.exp()

    def log_slope(self, y: Tensor) -> Tensor:
        return -y.log()

    def straight_from(self, ceiling: Tensor) -> Link:
        return StraightLog(ceiling)


@dataclass(frozen=True)
class Power(Unbounded):
    """log c + ((y / c)^λ − 1) / λ, which agrees with log y around the `centre` c (Box and Cox, 1964).

    A t would put some of its mass at or below y = 0. So below a thousandth of `low`, the smallest reading, the power
    turns to −λ, which squeezes that mass into the room that is left.
    """

    one_map = False
    power: Tensor
    low: Tensor
    centre: Tensor
    high: Tensor

    @property
    def _divisor(self) -> Tensor:
        return self.power.where(self.power != 0, 1e-20)  # small enough to give the logarithm to rounding

    @property
    def _floor(self) -> Tensor:
        return _FLOOR * self.low

    def _logs(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """log(y / c), in two parts: that down to the floor, and the rest."""
        return (y.maximum(self._floor) / self.centre).log(), (y / self._floor).clamp_max(1).log()

    def to_model(self, y: Tensor) -> Tensor:
        power, (above, below) = self._divisor, self._logs(y)
        squeezed = (power * above).exp() * (-power * below).expm1()
        return self.centre.log() + ((power * above).expm1() - squeezed) / power

    def from_model(self, z: Tensor) -> Tensor:
        power, lowest = self._divisor, (self._floor / self.centre).log()
        growth, least = power * (z - self.centre.log()), (power * lowest).expm1()
        above = growth.where(growth > least, 0).log1p().div(power).where(growth > least, lowest)
        below = -((least - growth).relu() / (power * lowest).exp()).log1p() / power
        return self.centre * (above + below).exp()

    def log_slope(self, y: Tensor) -> Tensor:
        above, below = self._logs(y)
        return self.power * (above - below) - y.log()

    def straight_from(self, ceiling: Tensor) -> Link:
        return StraightPower(self.power, self.low, self.centre, ceiling)


class Straight(Unbounded):
    """Beyond `high` it is a straight line for all purposes, and so every result comes from one distribution."""

    one_map = False

    @property
    def _plain(self) -> Link:
        return (Power if isinstance(self, Power) else Log)(**vars(self))

    def to_model(self, y: Tensor) -> Tensor:
        plain = self._plain
        return plain.to_model(y.minimum(self.high)) + (y - self.high).relu() * plain.log_slope(self.high).exp()

    def from_model(self, z: Tensor) -> Tensor:
        plain = self._plain
        top = plain.to_model(self.high)
        return plain.from_model(z.minimum(top)) + (z - top).relu() * (-plain.log_slope(self.high)).exp()

    def log_slope(self, y: Tensor) -> Tensor:
        return self._plain.log_slope(y.minimum(self.high))

    def for_means(self, loc: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        return self.from_model


class StraightLog(Straight, Log):
    def noisy_mean(self, loc: Tensor, noise: Tensor) -> Tensor:
        """In closed form. It is the first of `bent_moments`, and several times as fast."""
        noise = noise.clamp_min(1e-9)
        start = (self.high.log() - loc) / noise
        on_line = (1 - start * noise) * ndtr(-start) + noise * (-start.square() / 2).exp() / math.sqrt(math.tau)
        return (loc + noise.square() / 2 + log_ndtr(start - noise)).exp() + self.high * on_line

    def responses(self, signal: Tensor, nugget: Tensor) -> Tensor:
        return self.noisy_mean(signal, nugget.sqrt())


class StraightPower(Straight, Power):
    pass
