"""Counts and amounts with gamma noise, whose shape is fitted.

A lognormal nugget explains small values by a large variance, which inflates every mean. Gamma noise keeps the mean
right whatever the true noise is. So it takes the nugget's place in the proposals.

In the log mean, the negative binomial's likelihood is a binomial one, and the gamma's a Poisson one. So their integrals
serve.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ..conjugate import Components
from ..distributions import BinomialMixture, CountMixture, Mixture, PoissonMixture, draw_gamma
from ..distributions.ceiling import NO_TOP, bend, bent_moments
from ..distributions.counts import Topped, top_or_none
from ..distributions.quadrature import elementwise
from ..distributions.roots import find_quantile, smaller_tail
from ..inputs import Observations, Readings, Working, refuse_rows, trend_residuals
from .base import Efforts
from .counts import LogLink, check_counts, matched

LEAST_SHAPE = 0.1  # below, the integrals lose their accuracy
_PRIOR = 1, 4  # the mean and the standard deviation of the log shape
_ROWS = 5000  # these suffice for it
_STEP = 0.2  # in the log shape, for its derivatives
_LONGEST_STEP = 1.5
_USUAL_SILL = 0.5
_LEAST_CHANCE = 1e-4  # that a distribution function resolves well enough to divide by


class _Skewed:
    """A small shape gives the threshold of `CountMixture._threshold` a long tail on one side."""

    _EDGES: tuple[float, ...] = (-1, -1 / 3, -1 / 9, -1 / 40, 0, 1 / 40, 1 / 9, 1 / 3, 1)


class _Binomial(_Skewed, BinomialMixture):
    pass


class _Poisson(_Skewed, PoissonMixture):
    _SIGN = -1  # its f is log y less the signal


def _log_gamma_range(shape: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    """Logs of values that gamma noise with a mean of 1 falls below, or exceeds, with at most this probability."""
    surprise = -tail.log()
    low = ((shape + 1).lgamma() - surprise) / shape - shape.log()
    return low, ((2 * surprise / shape).sqrt() + surprise / shape).log1p()


def _usual_noise(readings: Readings) -> Tensor:
    """The shape's start, prior and bounds are for a row with this relative noise, so that its unit does not matter."""
    median = readings.relative_noise.detach().median()
    return median.where(median > 0, 1)


def _noisy_moments(loc: Tensor, scale: Tensor, top: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of exp(f) times the noise, and its variance over its squared mean."""
    log_mean, spread = bent_moments(loc, scale, top)
    return log_mean.exp(), (spread + shape.reciprocal().log1p()).expm1()


class NegativeBinomialMixture(CountMixture):
    """Poisson counts with the mean size × exp(f) × gamma noise. Given f, their variance is mean + mean² / shape."""

    shape: Tensor

    def __init__(
        self, weights: Tensor, loc: Tensor, scale: Tensor, size: Tensor, shape: Tensor, top: Tensor | None = None
    ) -> None:
        Mixture.__init__(self, weights=weights, loc=loc, scale=scale, size=size, shape=shape, top=top_or_none(top, loc))

    @staticmethod
    def given(loc: Tensor, scale: Tensor, y: Tensor, size: Tensor, shape: Tensor, *top: Tensor) -> tuple[Tensor, ...]:
        """As `CountMixture.tilt`."""
        offset = (size / shape).log()
        log_probability, mean, variance = BinomialMixture.tilt(
            loc + offset, scale, y, y + shape, *(x + offset for x in top)
        )
        return log_probability - (y / shape).log1p(), mean - offset, variance

    @property
    def _largest(self) -> Tensor:
        return torch.full_like(self.size, math.inf)

    def _log_probability(self, count: Tensor) -> Tensor:
        return self.given(self.loc, self.scale, count, self.size, self.shape, self.top)[0]

    def _cumulative(self, count: Tensor) -> Tensor:
        offset = (self.size / self.shape).log()
        return elementwise(
            _Binomial._at_most, self.loc + offset, self.scale, count, count + self.shape, self.top + offset
        )

    def _extreme_mean(self, tail: Tensor, sign: int) -> Tensor:
        noise = _log_gamma_range(self.shape, tail / 2)[sign > 0]
        return self.size * PoissonMixture._cumulant(
            bend(self.loc - sign * self.scale * torch.special.ndtri(tail / 2), self.top) + noise
        )

    def _moments(self) -> tuple[Tensor, Tensor]:
        rate, relative_variance = _noisy_moments(self.loc, self.scale, self.top, self.shape)
        mean = self.size * rate
        return mean, mean + mean.square() * relative_variance

    def _draw(self, *parameters: Tensor) -> Tensor:
        loc, scale, size, shape, top = parameters
        return PoissonMixture.draw(bend(loc + scale * torch.randn_like(loc), top), size * draw_gamma(shape) / shape)


class GammaMixture(Topped):
    """Amounts exp(f) × gamma noise. Given f, their variance is mean² / shape. Probabilities are good to about 10⁻⁷."""

    support = constraints.nonnegative
    loc: Tensor
    scale: Tensor
    shape: Tensor

    def __init__(self, weights: Tensor, loc: Tensor, scale: Tensor, shape: Tensor, top: Tensor | None = None) -> None:
        super().__init__(weights=weights, loc=loc, scale=scale, shape=shape, top=top_or_none(top, loc))

    @staticmethod
    def given(loc: Tensor, scale: Tensor, log_y: Tensor, shape: Tensor, *top: Tensor) -> tuple[Tensor, ...]:
        """For a normal f: the log density of log y, and the mean and variance of f given y."""
        log_density, mean, variance = _Poisson.tilt(log_y - loc, scale, shape, shape, *(log_y - x for x in top))
        return log_density + shape.log(), log_y - mean, variance

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, relative_variance = _noisy_moments(self.loc, self.scale, self.top, self.shape)
        return mean, mean.square() * relative_variance

    def _log_probs(self, value: Tensor) -> Tensor:
        outside = (value <= 0) | value.isinf()
        log_y = value.masked_fill(outside, 1).log()
        return (self.given(self.loc, self.scale, log_y, self.shape, self.top)[0] - log_y).masked_fill(
            outside, -math.inf
        )

    def _above(self, log_y: Tensor) -> Tensor:
        return elementwise(
            _Poisson._at_most, log_y - self.loc, self.scale, self.shape - 1, self.shape, log_y - self.top
        )

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        above = self._above(value.masked_fill((value <= 0) | value.isinf(), 1).log())
        above = above.masked_fill(value <= 0, 1).masked_fill(value == math.inf, 0)
        return (1 - above).where(sign > 0, above)

    def _solve(self, q: Tensor) -> Tensor:
        """In log y, since a small shape spreads the quantiles over hundreds of orders of magnitude."""
        with torch.no_grad():
            tail, sign = smaller_tail(q)
            z, (least, most) = torch.special.ndtri(tail[:, None] / 2), _log_gamma_range(self.shape, tail[:, None] / 2)
            low, high = (
                (bend(self.loc + self.scale * z, self.top) + least).amin(1),
                (self.loc - self.scale * z + most).amax(1),
            )

            def evaluate(log_y: Tensor) -> Tensor:
                above = self._average(self._above(log_y[:, None]))
                density = self._average(self.given(self.loc, self.scale, log_y[:, None], self.shape, self.top)[0].exp())
                return torch.stack([(1 - above).where(sign > 0, above).clamp(0, 1), density])

            spread = (self.scale.square() + self.shape.polygamma(1)).sqrt()
            centre = self.loc + self.shape.digamma() - self.shape.log()
            start = self._average(centre + sign[:, None] * spread * torch.special.ndtri(tail)[:, None])
            y = find_quantile(evaluate, tail, sign, start.clamp(low, high), low, high, precision=1e-9).exp()
        return self._at_fixed_level(y, q).masked_fill(q == 0, 0).masked_fill(q == 1, math.inf)

    def _draw(self, *parameters: Tensor) -> Tensor:
        loc, scale, shape, top = parameters
        return bend(loc + scale * torch.randn_like(loc), top).exp() * draw_gamma(shape) / shape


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
        return cls(float(np.clip(2 / max(variance, 1e-6), *cls.shapes)) * _usual_noise(data.readings).item())

    @property
    def settings(self) -> dict[str, Any]:
        return {"shape": self.shape}

    def sill_unit(self, working: Working) -> float:
        """Most of a large variance is gamma noise, and a sill that large would inflate the means."""
        return _USUAL_SILL if self.counts else min(super().sill_unit(working), _USUAL_SILL)

    def for_candidates(self, index: Any) -> Self:
        return replace(self, shape=self.shape[index]) if getattr(self.shape, "ndim", 0) else self

    @abstractmethod
    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        """For a normal log mean: the log score of each reading, and that normal's mean and variance given it."""

    def refine(self, working: Working, held_out: Components) -> Working:
        _, mean, variance = self.tilt(held_out.loc, held_out.scale, working.readings, self._shapes(working.readings))
        return matched(working, held_out, mean, variance)

    def refit(self, working: Working, held_out: Components) -> Self:
        """One Newton step in the held-out scores. At the iteration's fixed point, their slope is the likelihood's."""
        shape, slope, curvature = self._derivatives(working, held_out)
        step = slope / curvature.maximum(slope.abs() / _LONGEST_STEP).clamp_min(1e-9)
        unit = _usual_noise(working.readings)
        shape = unit * (shape / unit * step.exp()).clamp(*self.shapes)
        return replace(self, shape=shape if shape.requires_grad else shape.item())

    def own_noise(self, working: Working, held_out: Components) -> tuple[Tensor, Tensor]:
        shape, _, curvature = self._derivatives(working, held_out)
        variance = shape.polygamma(1)
        return variance, (shape * shape.polygamma(2) / variance).square() / curvature.clamp_min(_PRIOR[1] ** -2)

    def _derivatives(self, working: Working, held_out: Components) -> tuple[Tensor, Tensor, Tensor]:
        """The shape, and the slope and minus the curvature of the log posterior of its log."""
        rows = slice(None, None, math.ceil(len(working) / _ROWS))
        loc, scale, readings = held_out.loc[rows], held_out.scale[rows], working.readings[rows]
        shape = torch.as_tensor(self.shape, dtype=loc.dtype, device=loc.device)
        steps = loc.new_tensor([-_STEP, 0, _STEP])
        scores = self.tilt(loc.expand(3, -1), scale, readings, self._shapes(readings) * steps.exp()[:, None])[0].sum(1)
        logs = (shape / _usual_noise(working.readings)).log() + steps
        below, here, above = scores - ((logs - _PRIOR[0]) / _PRIOR[1]).square() / 2
        return shape, (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2

    def _shapes(self, rows: Efforts, by_component: bool = False) -> Tensor:
        noise = rows.relative_noise.detach()
        return (self.shape / (noise[..., None] if by_component else noise)).clamp(*self.shapes)

    def _noise(self, like: Tensor, rows: Efforts, generator: torch.Generator) -> Tensor:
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

    def own_response(self, loc: Tensor, scale: Tensor, weights: Tensor, readings: Readings) -> Mixture:
        """Given the signal f, the rate is Gamma(y + shape) / (exposure + shape exp(−f))."""
        shape, y, size = self._shapes(readings), readings.y, readings.size
        assert size is not None
        _, mean, variance = self.tilt(loc, scale, readings, shape)
        low, high = (((y + shape) / (size + shape * (-mean - k * variance.sqrt()).exp())).log() for k in (-1, 1))
        return GammaMixture(weights, (low + high) / 2, ((high - low) / 2).clamp_min(1e-6), y + shape)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        shape = self._shapes(rows, by_component=True)
        return NegativeBinomialMixture(
            weights, noisy.loc, noisy.scale, rows.size[..., None], shape, self.top(noisy, weights)
        )

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return PoissonMixture.draw(
            self.noisy(signal, nugget, generator), rows.size * self._noise(signal, rows, generator), generator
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
        log_y = readings.y.log()
        measured = GammaMixture.given(loc, scale, log_y, shape)
        if readings.censored is None:
            return measured
        # The derivatives in `loc` of the chance of lying beyond the limit follow from the density at it.
        above, side = (
            elementwise(_Poisson._at_most, log_y - loc, scale, shape - 1, shape, log_y - NO_TOP),
            readings.censored,
        )
        chance = above.where(side > 0, 1 - above).clamp_min(_LEAST_CHANCE)
        hazard, square = side * measured[0].exp() / chance, scale.square()
        variance = square + square * hazard * (measured[1] - loc - square * hazard)
        censored = chance.log(), loc + square * hazard, variance.clamp(measured[2], square)
        # Far out in the tail, a value lies just beyond its limit.
        resolved = (side != 0) & (chance > _LEAST_CHANCE)
        return tuple(x.where(resolved, plain) for x, plain in zip(censored, measured, strict=True))

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return GammaMixture(
            weights, noisy.loc, noisy.scale, self._shapes(rows, by_component=True), self.top(noisy, weights)
        )

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return self.noisy(signal, nugget, generator).exp() * self._noise(signal, rows, generator)
