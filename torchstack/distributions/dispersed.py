"""Counts and amounts with gamma noise of a given shape k, whose log mean f is a mixture of normals.

In f, the negative binomial's likelihood is a binomial one, and the gamma's a Poisson one. So their integrals serve.
"""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from .counts import BinomialMixture, CountMixture, PoissonMixture
from .gamma import draw_gamma
from .mixtures import Mixture
from .quadrature import elementwise
from .roots import find_quantile, smaller_tail

LEAST_SHAPE = 0.1  # below, the integrals lose their accuracy


class _Skewed:
    """A small shape gives the threshold of `CountMixture._threshold` a long tail on one side."""

    _EDGES: tuple[float, ...] = (-1, -1 / 3, -1 / 9, -1 / 40, 0, 1 / 40, 1 / 9, 1 / 3, 1)


class _Binomial(_Skewed, BinomialMixture):
    pass


class _Poisson(_Skewed, PoissonMixture):
    pass


def _log_gamma_range(shape: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    """Logs of values that gamma noise with a mean of 1 falls below, or exceeds, with at most this probability."""
    surprise = -tail.log()
    low = ((shape + 1).lgamma() - surprise) / shape - shape.log()
    return low, ((2 * surprise / shape).sqrt() + surprise / shape).log1p()


def _relative_variance(scale: Tensor, shape: Tensor) -> Tensor:
    """The variance of exp(f) times the noise, over its squared mean."""
    return (scale.square() + shape.reciprocal().log1p()).expm1()


class NegativeBinomialMixture(CountMixture):
    """Poisson counts with the mean size × exp(f) × gamma noise. Given f, their variance is mean + mean² / shape."""

    shape: Tensor

    def __init__(self, weights: Tensor, loc: Tensor, scale: Tensor, size: Tensor, shape: Tensor) -> None:
        Mixture.__init__(self, weights=weights, loc=loc, scale=scale, size=size, shape=shape)

    @staticmethod
    def given(loc: Tensor, scale: Tensor, y: Tensor, size: Tensor, shape: Tensor) -> tuple[Tensor, ...]:
        """As `CountMixture.tilt`."""
        offset = (size / shape).log()
        log_probability, mean, variance = BinomialMixture.tilt(loc + offset, scale, y, y + shape)
        return log_probability - (y / shape).log1p(), mean - offset, variance

    @property
    def _largest(self) -> Tensor:
        return torch.full_like(self.size, math.inf)

    def _log_probability(self, count: Tensor) -> Tensor:
        return self.given(self.loc, self.scale, count, self.size, self.shape)[0]

    def _cumulative(self, count: Tensor) -> Tensor:
        log_odds = self.loc + (self.size / self.shape).log()
        return elementwise(_Binomial._at_most, log_odds, self.scale, count, count + self.shape)

    def _extreme_mean(self, tail: Tensor, sign: int) -> Tensor:
        noise = _log_gamma_range(self.shape, tail / 2)[sign > 0]
        return self.size * PoissonMixture._cumulant(
            self.loc - sign * self.scale * torch.special.ndtri(tail / 2) + noise
        )

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean = self.size * (self.loc + self.scale.square() / 2).exp()
        return mean, mean + mean.square() * _relative_variance(self.scale, self.shape)

    def _draw(self, *parameters: Tensor) -> Tensor:
        loc, scale, size, shape = parameters
        return PoissonMixture.draw(loc + scale * torch.randn_like(loc), size * draw_gamma(shape) / shape)


class GammaMixture(Mixture):
    """Amounts exp(f) × gamma noise. Given f, their variance is mean² / shape. Probabilities are good to about 10⁻⁷."""

    support = constraints.nonnegative
    loc: Tensor
    scale: Tensor
    shape: Tensor

    def __init__(self, weights: Tensor, loc: Tensor, scale: Tensor, shape: Tensor) -> None:
        super().__init__(weights=weights, loc=loc, scale=scale, shape=shape)

    @staticmethod
    def given(loc: Tensor, scale: Tensor, log_y: Tensor, shape: Tensor) -> tuple[Tensor, ...]:
        """For a normal f: the log density of log y, and the mean and variance of f given y."""
        log_density, mean, variance = PoissonMixture.tilt(log_y - loc, scale, shape, shape)
        return log_density + shape.log(), log_y - mean, variance

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean = (self.loc + self.scale.square() / 2).exp()
        return mean, mean.square() * _relative_variance(self.scale, self.shape)

    def _log_probs(self, value: Tensor) -> Tensor:
        outside = (value <= 0) | value.isinf()
        log_y = value.masked_fill(outside, 1).log()
        return (self.given(self.loc, self.scale, log_y, self.shape)[0] - log_y).masked_fill(outside, -math.inf)

    def _above(self, log_y: Tensor) -> Tensor:
        return elementwise(_Poisson._at_most, log_y - self.loc, self.scale, self.shape - 1, self.shape)

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        above = self._above(value.masked_fill((value <= 0) | value.isinf(), 1).log())
        above = above.masked_fill(value <= 0, 1).masked_fill(value == math.inf, 0)
        return (1 - above).where(sign > 0, above)

    def _solve(self, q: Tensor) -> Tensor:
        """In log y, since a small shape spreads the quantiles over hundreds of orders of magnitude."""
        with torch.no_grad():
            tail, sign = smaller_tail(q)
            z, (least, most) = torch.special.ndtri(tail[:, None] / 2), _log_gamma_range(self.shape, tail[:, None] / 2)
            low, high = (self.loc + self.scale * z + least).amin(1), (self.loc - self.scale * z + most).amax(1)

            def evaluate(log_y: Tensor) -> Tensor:
                above = self._average(self._above(log_y[:, None]))
                density = self._average(self.given(self.loc, self.scale, log_y[:, None], self.shape)[0].exp())
                return torch.stack([(1 - above).where(sign > 0, above).clamp(0, 1), density])

            spread = (self.scale.square() + self.shape.polygamma(1)).sqrt()
            centre = self.loc + self.shape.digamma() - self.shape.log()
            start = self._average(centre + sign[:, None] * spread * torch.special.ndtri(tail)[:, None])
            y = find_quantile(evaluate, tail, sign, start.clamp(low, high), low, high, precision=1e-9).exp()
        return self._at_fixed_level(y, q).masked_fill(q == 0, 0).masked_fill(q == 1, math.inf)

    def _draw(self, *parameters: Tensor) -> Tensor:
        loc, scale, shape = parameters
        return (loc + scale * torch.randn_like(loc)).exp() * draw_gamma(shape) / shape
