"""Increasing maps between a quantity y and the model's scale. Their fields broadcast with a mixture's components."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .quadrature import moments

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
