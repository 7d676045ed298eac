"""Amounts with many zeros: a binomial stack for y > 0, times a lognormal stack for the amounts."""

from dataclasses import dataclass, replace
from typing import Self

import torch

from ..conjugate.prior import FEWEST_DEGREES
from ..distributions import Log, Mixture, ScaledMixture, StudentTMixture, WarpedMixture
from ..inputs import Data, Readings, refuse_rows
from .counts import Binomial
from .transformed import Lognormal

_NODES = 21  # that stand for the chance of presence, out to four standard deviations


@dataclass(frozen=True)
class Hurdle(Lognormal):
    """As a `Family`, it is the part for the amounts."""

    name = "hurdle"
    needs_sill = discrete = True

    @classmethod
    def of(cls, readings: Readings) -> Self:
        y = readings.y
        refuse_rows(y < 0, "family='hurdle' needs y of 0 or above, but y has negative values", "drop or correct them")
        return cls(Log(y.amax().where(y.amax() > 0, 1)))

    def start(self, data: Data) -> Data:
        """All the rows, with the zeros at the amounts' geometric mean."""
        present = data.y > 0
        logs = data.y.where(present, 1).log()
        return replace(data, y=logs.where(present, logs.sum() / present.sum().clamp_min(1)))


def presence(data: Data) -> Data:
    y, ones = (data.readings.y > 0).to(data.y), torch.ones_like(data.y)
    return Binomial().start(Data(replace(data.sites, relative_noise=ones), y, data.schema, Readings(y, ones, ones)))


def has_enough_amounts(data: Data) -> bool:
    return bool((data.readings.y > 0).sum() >= data.sites.X.shape[1] + FEWEST_DEGREES)


def product(chance: Mixture, amount: Mixture) -> ScaledMixture:
    """Of the two parts' responses. The chance's log odds are taken as one normal, and its mean is kept exactly."""
    assert isinstance(chance, WarpedMixture)
    odds = StudentTMixture(chance.weights, chance.df, chance.loc, chance.scale)
    z = torch.linspace(-4, 4, _NODES, dtype=odds.loc.dtype, device=odds.loc.device)
    weights, factor = (-z.square() / 2).softmax(0), (odds.mean[..., None] + odds.stddev[..., None] * z).sigmoid()
    return ScaledMixture(weights, factor * (chance.mean / (factor @ weights).clamp_min(1e-30))[..., None], amount)
