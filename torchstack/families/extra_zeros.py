"""Counts that are 0 outside their habitat, and may be 0 inside it too (Lambert, 1992).

The counts inside are fitted to the rows above 0, given that they are above 0. The habitat is then fitted to all the
rows, given each one's chance of a count above 0 inside it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import BinomialMixture
from ..inputs import FEWEST_SITES, Observations, Readings, Working
from .base import Family
from .counts import Binomial, Poisson, matched
from .dispersed import NegativeBinomial

_LEAST_CHANCE = 1e-3  # of a count above 0


def _matched(working: Working, held_out: Components, mean: Tensor, variance: Tensor) -> Working:
    """These likelihoods may widen a prediction, as no pseudo-observation can. Each stays within about 3 of its sd."""
    square = held_out.scale.square()
    return matched(
        working, held_out, mean, variance.minimum(square / (1 + (mean - held_out.loc).square() / square / 9))
    )


def _with_zero(loc: Tensor, scale: Tensor, zero: tuple[Tensor, ...], weight: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a mixture: a normal, and with this weight that normal given a count of 0."""
    shift = zero[1] - loc
    return loc + weight * shift, scale.square().lerp(zero[2], weight) + weight * (1 - weight) * shift.square()


def _given_some(loc: Tensor, scale: Tensor, seen: tuple[Tensor, ...], zero: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """From the `tilt` of a count, and that of 0, to that of the count given that it is above 0."""
    chance = -zero[0].expm1().clamp_max(-_LEAST_CHANCE)
    mean, variance = _with_zero(loc, scale, zero, 1 - 1 / chance)
    return seen[0] - chance.log(), seen[1] + loc - mean, seen[2] + (scale.square() - variance).relu()


@dataclass(frozen=True)
class PositiveCounts(NegativeBinomial):
    """It predicts as a negative binomial does."""

    keeps_total = False

    def tilt(self, loc: Tensor, scale: Tensor, readings: Readings, shape: Tensor) -> tuple[Tensor, ...]:
        seen, zero = (
            NegativeBinomial.tilt(self, loc, scale, replace(readings, y=y), shape) for y in (readings.y, 0 * readings.y)
        )
        return _given_some(loc, scale, seen, zero)

    def refine(self, working: Working, held_out: Components) -> Working:
        _, mean, variance = self.tilt(held_out.loc, held_out.scale, working.readings, self._shapes(working.readings))
        return _matched(working, held_out, mean, variance)


@dataclass(frozen=True)
class PositiveSuccesses(Binomial):
    """It predicts as a binomial does."""

    keeps_total = False

    def refine(self, working: Working, held_out: Components) -> Working:
        (_, loc, scale, _), readings = held_out, working.readings
        assert readings.size is not None
        seen, zero = (BinomialMixture.tilt(loc, scale, y, readings.size) for y in (readings.y, 0 * readings.y))
        _, mean, variance = _given_some(loc, scale, seen, zero)
        return _matched(working, held_out, mean, variance)


@dataclass(frozen=True)
class Habitat(Binomial):
    """Whether a count is above 0. The size of a row that is not is its chance of being so, inside the habitat."""

    keeps_total = False

    @staticmethod
    def rows(data: Observations, chance: Tensor) -> Observations:
        present, ones = data.y > 0, torch.ones_like(data.y)
        size = ones.where(present, chance.clamp(_LEAST_CHANCE, 1))
        return Observations(replace(data.sites, relative_noise=ones), present.to(ones), data.schema, size=size)

    def refine(self, working: Working, held_out: Components) -> Working:
        (_, loc, scale, _), y, chance = held_out, working.readings.y, working.readings.size
        assert chance is not None
        outside = BinomialMixture.tilt(loc, scale, y, torch.ones_like(y))
        weight = (outside[0] - ((1 - chance) / chance).log()).sigmoid()
        return _matched(working, held_out, *_with_zero(loc, scale, outside, weight))


def inside_habitat(family: Family, data: Observations) -> Family | None:
    """The family for the rows above 0; or None, if these are not counts in which extra zeros could show."""
    if not isinstance(family, Binomial | Poisson | NegativeBinomial) or data.y.amax() <= 1:
        return None
    if not FEWEST_SITES <= (data.y > 0).sum() < len(data.y):
        return None
    return PositiveSuccesses() if family.bounded else PositiveCounts.for_data(data[data.y > 0])
