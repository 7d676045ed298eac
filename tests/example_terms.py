"""Terms from outside the package: one of its own factors, and one of a new factor."""

import math
from dataclasses import dataclass

import torch

from torchstack.terms import TIME, Along, Factor, Loading, Parameter, Term


@dataclass(frozen=True)
class Curve(Term):
    column: str | int
    name = "curve"

    def factors(self):
        return [Along(self.column)]


@dataclass(frozen=True)
class Drift(Term):
    """A coefficient that varies over time."""

    column: str | int
    name = "drift"

    def factors(self):
        return [Loading(self.column), Along(TIME)]


@dataclass(frozen=True)
class Wave(Factor):
    period: float
    column = TIME
    parameters = {"width": Parameter(centre=0, width=1)}

    def formula(self, first, second, width):
        return (-2 * (torch.sin(math.pi * (first - second)[..., 0] / self.period) / width).square()).exp()

    def neighbor_coordinates(self, x, width):
        angle = math.tau * x / self.period
        return torch.cat([angle.cos(), angle.sin()], 1) / width


@dataclass(frozen=True)
class Cycle(Term):
    period: float
    name = "cycle"

    def factors(self):
        return [Wave(self.period)]
