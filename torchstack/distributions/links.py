"""Increasing maps between a quantity y and the model's scale. Their fields broadcast with a mixture's components."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


class Link(ABC):
    """For y above 0 and below `ceiling`."""

    ceiling: ClassVar[float] = math.inf

    @abstractmethod
    def to_model(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def from_model(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_slope(self, y: Tensor) -> Tensor:
        """The log of the derivative of `to_model`."""


@dataclass(frozen=True)
class Logit(Link):
    ceiling = 1.0

    def to_model(self, y: Tensor) -> Tensor:
        return y.logit()

    def from_model(self, z: Tensor) -> Tensor:
        return z.sigmoid()

    def log_slope(self, y: Tensor) -> Tensor:
        return -y.log() - (-y).log1p()


@dataclass(frozen=True)
class Log(Link):
    """The logarithm, continued as a straight line beyond `high`, because the exponential of a t has no mean."""

    high: Tensor

    def to_model(self, y: Tensor) -> Tensor:
        return y.clamp_max(self.high).log() + (y / self.high - 1).relu()

    def from_model(self, z: Tensor) -> Tensor:
        top = self.high.log()
        return z.clamp_max(top).exp() * (1 + (z - top).relu())

    def log_slope(self, y: Tensor) -> Tensor:
        return -y.clamp_max(self.high).log()


@dataclass(frozen=True)
class Power(Link):
    """log c + ((y / c)^λ − 1) / λ between `low` and `high`; a logarithm below, and a straight line above.

    So every power covers the whole line, has a mean, and agrees with log y around the `centre` c.
    """

    power: Tensor
    low: Tensor
    centre: Tensor
    high: Tensor

    @property
    def _divisor(self) -> Tensor:
        return self.power.where(self.power != 0, 1e-20)  # small enough to give the logarithm to rounding

    def to_model(self, y: Tensor) -> Tensor:
        growth = torch.expm1(self._divisor * (y.clamp(self.low, self.high) / self.centre).log())
        beyond = (y / self.high - 1).relu() + (y / self.low).clamp_max(1).log()
        return self.centre.log() + growth / self._divisor + (1 + growth) * beyond

    def from_model(self, z: Tensor) -> Tensor:
        inner = z.clamp(self.to_model(self.low), self.to_model(self.high))
        growth = self._divisor * (inner - self.centre.log())
        beyond = (z - inner) / (1 + growth)
        return self.centre * (growth.log1p() / self._divisor + beyond.clamp_max(0)).exp() * (1 + beyond.relu())

    def log_slope(self, y: Tensor) -> Tensor:
        return self.power * (y.clamp(self.low, self.high) / self.centre).log() - y.clamp_max(self.high).log()
