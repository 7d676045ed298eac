"""Counts and amounts with gamma noise, whose shape is fitted.

A lognormal nugget explains small values by a large variance, which inflates every mean. Gamma noise keeps the mean
right whatever the true noise is. So it takes the nugget's place in the proposals.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import (
    LEAST_SHAPE,
    BinomialMixture,
    GammaMixture,
    Mixture,
    NegativeBinomialMixture,
    PoissonMixture,
    draw_gamma,
)
from ..inputs import Observations, Readings, Working, refuse_rows, trend_residuals
from .base import Rows, add_noise
from .counts import LogLink, check_counts, matched

_PRIOR = 1, 4  # the mean and the standard deviation of the log shape
_ROWS = 5000  # these suffice for it
_STEP = 0.2  # in the log shape, for its derivatives
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Dispersed(LogLink):
    """The mean of y is exp(signal), and the noise multiplies it. Its variance is the relative noise / `shape`.

    The shape is a tensor if it has a gradient, or if it differs between the draws of NUTS.
    """

    has_nugget = False
    iterated = needs_sill = True
    shapes: ClassVar[tuple[float, float]] = LEAST_SHAPE, 1e6  # the least and the most
    shape: Any = 1.0

    @classmethod
    def of(cls, readings: Readings, shape: float = 1.0) -> Self:
        return cls(shape)

    @classmethod
    def for_data(cls, data: Observations) -> Self:
        """Start with half of what the trend leaves as noise."""
        variance = trend_residuals(data, cls().start(data).values).var()
        return cls(float(np.clip(2 / max(variance, 1e-6), *cls.shapes)))

    @property
    def settings(self) -> dict[str, Any]:
        return {"shape": self.shape}

    @abstractmethod
    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        """For a normal log mean: the log score of each reading, and that normal's mean and variance given it."""

    def refine(self, working: Working, held_out: Components) -> Working:
        _, mean, variance = self.tilt(held_out.loc, held_out.scale, working.readings, self._shapes(working.readings))
        return matched(working, held_out, mean, variance)

    def refit(self, working: Working, held_out: Components) -> Self:
        """One Newton step in the held-out scores. At the iteration's fixed point, their slope is the likelihood's."""
        rows = slice(None, None, math.ceil(len(working) / _ROWS))
        loc, scale, readings = held_out.loc[rows], held_out.scale[rows], working.readings[rows]
        shape = torch.as_tensor(self.shape, dtype=loc.dtype, device=loc.device)
        steps = loc.new_tensor([-_STEP, 0, _STEP])
        scores = self.tilt(loc.expand(3, -1), scale, readings, self._shapes(readings) * steps.exp()[:, None])[0].sum(1)
        below, here, above = scores - ((shape.log() + steps - _PRIOR[0]) / _PRIOR[1]).square() / 2
        slope, curvature = (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2
        step = slope / curvature.maximum(slope.abs() / _LONGEST_STEP).clamp_min(1e-9)
        shape = (shape * step.exp()).clamp(*self.shapes)
        return replace(self, shape=shape if shape.requires_grad else shape.item())

    def _shapes(self, rows: Rows, by_component: bool = False) -> Tensor:
        noise = rows.relative_noise.detach()
        return (self.shape / (noise[..., None] if by_component else noise)).clamp(*self.shapes)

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

    def start(self, data: Observations) -> Working:
        readings = data.readings
        assert readings.size is not None
        guess, precision = PoissonMixture.estimate(readings.y, readings.size)
        noise = precision.reciprocal() + 1 / self._shapes(readings)
        return Working.of(data, guess, noise, guess)

    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        assert readings.size is not None
        return NegativeBinomialMixture.given(loc, scale, readings.y, readings.size, shape)

    def log_likelihood(self, noisy: Tensor, readings: Readings) -> tuple[Tensor, Tensor]:
        """In the signal it is a binomial's, with y + shape trials."""
        assert readings.size is not None
        y, shape = readings.y, self._shapes(readings)
        value, slope = BinomialMixture.log_likelihood(noisy + (readings.size / shape).log(), y, y + shape)
        return value - (y / shape).log1p(), slope

    def outcome(self, noisy: Components, weights: Tensor, rows: Rows) -> Mixture:
        shape = self._shapes(rows, by_component=True)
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

    def start(self, data: Observations) -> Working:
        """Gamma noise can be tiny, so a small value is a poor guess at its mean."""
        y = data.y
        guess = y.maximum(y.detach().median() / 5).log()
        noise = 1 / self._shapes(data.readings)
        return Working.of(data, guess, noise, guess)

    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        return GammaMixture.given(loc, scale, readings.y.log(), shape)

    def outcome(self, noisy: Components, weights: Tensor, rows: Rows) -> Mixture:
        return GammaMixture(weights, noisy.loc, noisy.scale, self._shapes(rows, by_component=True))

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Rows) -> Tensor:
        return add_noise(signal, nugget, generator).exp() * self._noise(signal, rows, generator)
