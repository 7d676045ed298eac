"""Counts and amounts with gamma noise, whose shape is fitted.

A lognormal nugget explains small values by a large variance, which inflates every mean. Gamma noise keeps the mean
right whatever the true noise is. So it takes the nugget's place in the proposals.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import LEAST_SHAPE, GammaMixture, Mixture, NegativeBinomialMixture, PoissonMixture, draw_gamma
from ..inputs import Data, Readings, refuse_rows, trend_residuals
from .base import Rows, add_noise
from .counts import LogLink, check_counts, matched

_SHAPES = LEAST_SHAPE, 1e6
_PRIOR = 1, 4  # the mean and the standard deviation of the log shape
_ROWS = 5000  # these suffice for it
_STEP = 0.2  # in the log shape, for its derivatives
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Dispersed(LogLink):
    """The mean of y is exp(signal), and the noise multiplies it. Its variance is the relative noise / `shape`."""

    has_nugget = False
    iterated = needs_sill = True
    shape: float = 1.0

    @classmethod
    def of(cls, readings: Readings, shape: float = 1.0) -> Self:
        return cls(shape)

    @classmethod
    def for_data(cls, data: Data) -> Self:
        """Start with half of what the trend leaves as noise."""
        variance = trend_residuals(cls().start(data)).var()
        return cls(float(np.clip(2 / max(variance, 1e-6), *_SHAPES)))

    @property
    def settings(self) -> dict[str, Any]:
        return {"shape": self.shape}

    @abstractmethod
    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        """For a normal log mean: the log score of each reading, and that normal's mean and variance given it."""

    def refine(self, data: Data, held_out: Components) -> Data:
        _, mean, variance = self.tilt(held_out.loc, held_out.scale, data.readings, self._shapes(data.readings))
        return matched(data, held_out, mean, variance)

    def refit(self, data: Data, held_out: Components) -> Self:
        """One Newton step in the held-out scores. At the iteration's fixed point, their slope is the likelihood's."""
        rows = slice(None, None, math.ceil(len(data.y) / _ROWS))
        loc, scale, readings = held_out.loc[rows], held_out.scale[rows], data.readings[rows]
        logs = math.log(self.shape) + loc.new_tensor([-_STEP, 0, _STEP])
        shapes = self._shapes(readings) * (logs.exp() / self.shape)[:, None]
        scores = self.tilt(loc.expand(3, -1), scale, readings, shapes)[0].sum(1)
        below, here, above = (scores - ((logs - _PRIOR[0]) / _PRIOR[1]).square() / 2).tolist()
        slope, curvature = (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2
        step = slope / max(curvature, abs(slope) / _LONGEST_STEP, 1e-9)
        return replace(self, shape=float(np.clip(self.shape * math.exp(step), *_SHAPES)))

    def _shapes(self, rows: Rows) -> Tensor:
        return (self.shape / rows.relative_noise.detach()).clamp(*_SHAPES)

    def _noise(self, like: Tensor, rows: Rows, generator: torch.Generator) -> Tensor:
        shapes = self._shapes(rows)
        return draw_gamma(shapes.expand_as(like), generator) / shapes


@dataclass(frozen=True)
class NegativeBinomial(Dispersed):
    name = "negbin"
    scale = "the log of the rate"
    size_name = "exposure"
    counts = discrete = True
    most_added_sill = 0.5

    @classmethod
    def check(cls, readings: Readings) -> None:
        check_counts(readings.y, "exposure")

    def start(self, data: Data) -> Data:
        readings = data.readings
        assert readings.size is not None
        guess, precision = PoissonMixture.estimate(readings.y, readings.size)
        noise = precision.reciprocal() + 1 / self._shapes(readings)
        return replace(data, y=guess, original=replace(readings, guess=guess), known_noise=noise)

    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        assert readings.size is not None
        return NegativeBinomialMixture.given(loc, scale, readings.y, readings.size, shape)

    def outcome(self, noisy: Components, weights: Tensor, rows: Rows) -> Mixture:
        shape = self._shapes(rows)[..., None]
        return NegativeBinomialMixture(weights, noisy.loc, noisy.scale, rows.size[..., None], shape)

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Rows) -> Tensor:
        return PoissonMixture.draw(
            add_noise(signal, nugget, generator), rows.size * self._noise(signal, rows, generator), generator
        )


@dataclass(frozen=True)
class Gamma(Dispersed):
    name = "gamma"
    scale = "the log of the mean"

    @classmethod
    def check(cls, readings: Readings) -> None:
        y = readings.y
        refuse_rows(y < 0, "family='gamma' needs y above 0, but y has negative values", "drop or correct them")
        refuse_rows(y == 0, "family='gamma' needs y above 0, but y has zeros", "use family='hurdle'")

    def start(self, data: Data) -> Data:
        """Gamma noise can be tiny, so a small value is a poor guess at its mean."""
        y = data.readings.y
        guess = y.maximum(y.detach().median() / 5).log()
        noise = 1 / self._shapes(data.readings)
        return replace(data, y=guess, original=replace(data.readings, guess=guess), known_noise=noise)

    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        return GammaMixture.given(loc, scale, readings.y.log(), shape)

    def outcome(self, noisy: Components, weights: Tensor, rows: Rows) -> Mixture:
        return GammaMixture(weights, noisy.loc, noisy.scale, self._shapes(rows)[..., None])

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Rows) -> Tensor:
        return add_noise(signal, nugget, generator).exp() * self._noise(signal, rows, generator)
