"""Outcomes that are the signal plus normal noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..conjugate import Components
from ..distributions import Mixture
from ..inputs import Data, Readings
from . import censoring
from .base import Family, Rows, add_noise


@dataclass(frozen=True)
class Gaussian(Family):
    """The model's scale is that of y."""

    name = "gaussian"
    linear = True

    def start(self, data: Data) -> Data:
        if data.readings.censored is not None:
            return censoring.start(data)
        return replace(data, original=None) if data.readings.measured is None else data

    def refine(self, data: Data, held_out: Components) -> Data:
        return censoring.refine(data, held_out)

    def outcome(self, noisy: Components, weights: Tensor, rows: Rows) -> Mixture:
        return noisy.mixture(weights)

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        return signal.mixture(weights)

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Rows) -> Tensor:
        return add_noise(signal, nugget, generator)

    def each(self, noisy: Components, readings: Readings) -> Distribution:
        return noisy.each()
