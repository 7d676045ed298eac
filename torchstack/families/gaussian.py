"""Outcomes that are the signal plus normal noise."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..conjugate import Components
from ..distributions import Mixture
from ..inputs import Observations, Readings, Working
from . import censoring
from .base import Efforts, Family, add_noise


@dataclass(frozen=True)
class Gaussian(Family):
    """The model's scale is that of y."""

    name = "gaussian"
    linear = True

    def start(self, data: Observations) -> Working:
        if data.censored is not None:
            return censoring.start(Working.of(data, data.y))
        return Working.directly(data)

    def refine(self, working: Working, held_out: Components) -> Working:
        return censoring.refine(working, held_out)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return noisy.mixture(weights)

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        return signal.mixture(weights)

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return add_noise(signal, nugget, generator)

    def each(self, noisy: Components, readings: Readings) -> Distribution:
        return noisy.each()
