"""Counts. Each gets the normal pseudo-observation that moves its prediction as the count does."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import CERTAIN, BinomialMixture, CountMixture, Log, Logit, Mixture, PoissonMixture, WarpedMixture
from ..distributions.ceiling import bend
from ..distributions.links import StraightLog
from ..findings import Finding
from ..inputs import Observations, Readings, Working, refuse_rows
from .base import Efforts, Family, add_noise, averaged_over_nugget

_LEAST_GAIN = 1e-7  # of precision, relative to the prediction's own; a smaller one is the quadrature's error
_BISECTIONS = 56  # to the last digit


def check_counts(y: Tensor, size_name: str | None) -> None:
    refuse_rows(y < 0, "y has negative counts", "drop or correct them")
    way_out = (
        f"pass whole counts with {size_name}=, such as a rate times its {size_name}, or use family='hurdle' for amounts"
    )
    refuse_rows(y != y.round(), "y has fractional counts", way_out)


def matched(working: Working, held_out: Components, mean: Tensor, variance: Tensor) -> Working:
    """Match moments. If a reading turns N(m, s²) into a mean m′ and a variance v, then with g = s² / v − 1:

    pseudo-observation = m′ + (m′ − m) / g        its noise = s² / g
    """
    gain = (held_out.scale.square() / variance - 1).clamp_min(_LEAST_GAIN)
    return replace(working, values=mean + (mean - held_out.loc) / gain, known_noise=held_out.scale.square() / gain)


def _variational(loc: Tensor, square: Tensor, readings: Readings) -> tuple[Tensor, Tensor]:
    """The mean m and the variance v of a log rate, given N(loc, square) and a count (Opper and Archambeau, 2009).

    With λ = size × exp(m + v / 2), they solve m = loc + square (y − λ) and 1 / v = 1 / square + λ.
    """
    assert readings.size is not None
    low, high = torch.full_like(loc, -100), (readings.y + 1).log() + 20
    for _ in range(_BISECTIONS):
        log_count = (low + high) / 2
        variance = (square.reciprocal() + log_count.exp()).reciprocal()
        mean = log_count - readings.size.log() - variance / 2
        is_low = mean < loc + square * (readings.y - log_count.exp())
        low, high = log_count.where(is_low, low), high.where(is_low, log_count)
    return mean, variance


class LogLink(Family):
    """The mean of y is the exponential of the noisy signal."""

    keeps_total = True

    def top(self, noisy: Components, weights: Tensor) -> Tensor | None:
        """The log of any ceiling, for all of a site's components."""
        return None if self.ceiling is None else self.ceiling.over(noisy.moments(weights)).log()[..., None]

    def around(self, moments: Tensor) -> Self:
        if self.ceiling is None:
            return self
        return replace(self, ceiling=replace(self.ceiling, largest=self.ceiling.over(moments)))

    def noisy(self, signal: Tensor, nugget: Tensor, generator: torch.Generator) -> Tensor:
        noisy = add_noise(signal, nugget, generator)
        return noisy if self.ceiling is None else bend(noisy, self.ceiling.largest.log())

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        if (top := self.top(signal.noisy(), weights)) is not None:
            return averaged_over_nugget(StraightLog(top.exp()), signal, weights)
        link = Log(weights.new_tensor(math.cbrt(torch.finfo(weights.dtype).max)))  # so that its square is finite
        return WarpedMixture(link, weights, signal.df, signal.loc + signal.nugget / 2, signal.scale)

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        if self.ceiling is None:
            return (signal + nugget / 2).exp()
        return StraightLog(self.ceiling.largest).responses(signal, nugget)


class Counts(Family):
    """The nugget is part of each count's log rate or log odds, which makes it overdispersed."""

    kind: ClassVar[type[CountMixture]]
    iterated = needs_sill = counts = discrete = True

    @classmethod
    def check(cls, readings: Readings) -> None:
        check_counts(readings.y, cls.size_name)

    def sill_unit(self, working: Working) -> float:
        return 1

    def start(self, data: Observations) -> Working:
        readings = data.readings
        assert readings.size is not None
        guess, precision = self.kind.estimate(readings.y, readings.size)
        return Working.of(data, guess, precision.reciprocal(), guess)

    def refine(self, working: Working, held_out: Components) -> Working:
        readings = working.readings
        assert readings.size is not None
        _, mean, variance = self.kind.tilt(held_out.loc, held_out.scale, readings.y, readings.size)
        return matched(working, held_out, mean, variance)

    def log_likelihood(self, noisy: Tensor, readings: Readings) -> tuple[Tensor, Tensor]:
        assert readings.size is not None
        return self.kind.log_likelihood(noisy, readings.y, readings.size)

    def own_response(self, loc: Tensor, scale: Tensor, weights: Tensor, readings: Readings) -> Mixture:
        assert readings.size is not None
        evidence, mean, variance = self.kind.tilt(loc, scale, readings.y, readings.size)
        if not self.bounded:  # a small count's posterior is skewed, so the normal is moved to keep the rate's mean
            shifted = self.kind.tilt(loc + scale.square(), scale, readings.y, readings.size)[0]
            mean = loc + (scale.square() - variance) / 2 + shifted - evidence
        signal = Components(loc.new_tensor(CERTAIN), mean, variance.sqrt(), torch.zeros_like(loc))
        return replace(self, ceiling=None).response(signal, weights)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return self.kind(weights, noisy.loc, noisy.scale, rows.size[..., None])

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return self.kind.draw(add_noise(signal, nugget, generator), rows.size, generator)


@dataclass(frozen=True)
class Poisson(Counts, LogLink):
    name = "poisson"
    scale = "the log of the rate"
    size_name = "exposure"
    kind = PoissonMixture
    most_added_sill = 2  # a rate's mean grows as exp(σ² / 2), so a much wider proposal would take it over

    def refine(self, working: Working, held_out: Components) -> Working:
        """Averages with no nugget are the map itself, so their normal must have the right mean rate.

        Where a zero cuts off a wide prediction, a normal with the right mean and variance has many times that rate.
        """
        readings = working.readings
        if working.sites.support is None or readings.relative_noise.any():
            return super().refine(working, held_out)
        return matched(working, held_out, *_variational(held_out.loc, held_out.scale.square(), readings))

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return PoissonMixture(weights, noisy.loc, noisy.scale, rows.size[..., None], self.top(noisy, weights))

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return PoissonMixture.draw(self.noisy(signal, nugget, generator), rows.size, generator)


@dataclass(frozen=True)
class Binomial(Counts):
    name = "binomial"
    scale = "the log odds"
    size_name = "trials"
    kind = BinomialMixture
    bounded = keeps_total = True

    @classmethod
    def check(cls, readings: Readings) -> None:
        super().check(readings)
        assert readings.size is not None
        is_default = (readings.size == 1).all()
        way_out = (
            "pass trials=, which is 1 by default" if is_default else "check them, and that the two are not swapped"
        )
        refuse_rows(readings.y > readings.size, "y has more successes than trials", way_out)

    def findings(self, working: Working, covariates: bool = True) -> list[Finding]:
        y, trials = working.readings.y, working.readings.size
        return [Finding("no absences")] * bool(((y == 1) & (trials == 1)).all()) + super().findings(working, covariates)

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        return averaged_over_nugget(Logit(), signal, weights)

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        return Logit().responses(signal, nugget)
