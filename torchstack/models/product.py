"""A hurdle: the chance of an amount, times that amount."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..conjugate import Draws
from ..distributions import HurdleMixture, Mixture, ScaledMixture, StudentTMixture, WarpedMixture, join
from ..families import Family
from ..families.hurdle import Hurdle
from ..inputs import Observations
from ..recipe import Recipe
from ..solvers import Drawing
from .base import Model, Targets, draws_per_batch
from .stacked import Stacked

_NODES = 21  # that stand for the chance of presence, out to four standard deviations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Product(Model):
    """y = presence × amount, for two independent stacks. The model's scale is that of the amounts.

    Attributes:
        presence: A binomial stack of all the rows.
        amount: A stack of those above 0, for one unit of exposure.
    """

    recipe: Recipe | None
    family: Family
    presence: Stacked
    amount: Stacked
    data: Observations
    gap: Tensor
    held_out: Mixture

    @classmethod
    def of(cls, recipe: Recipe | None, data: Observations, presence: Stacked, amount: Stacked) -> Self:
        return cls(
            recipe=recipe,
            family=Hurdle.of(data.readings),
            presence=presence,
            amount=amount,
            data=data,
            gap=amount.gap.maximum(presence.gap),
            held_out=HurdleMixture(presence.held_out.mean, _held_out_amounts(amount, data), data.size),
        )

    def sections(self) -> dict[str, Stacked]:
        return {"presence": self.presence, "amount": self.amount}

    def parts(self) -> dict[str, Stacked]:
        return self.sections()

    def predict(self, targets: Targets, target: str) -> Mixture:
        amount = self.amount.predict(targets, target)
        if target in ("signal", "latent"):
            return amount
        presence = self.presence.predict(_one_trial(targets), target)
        if target == "outcome":
            return HurdleMixture(presence.mean, amount, targets.size)
        return _times_chance(amount, presence)

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        amounts = self.amount.draw(count, targets, drawing, response)
        presence = self.presence.draw(count, _one_trial(targets), drawing, response).outcome
        product = presence.detach().mul_(amounts.outcome)  # in place, since a map's draws are large
        return amounts._replace(outcome=product if response or targets.size is None else product.mul_(targets.size))

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Tensor]:
        size = draws_per_batch(targets, self.data)
        for start in range(0, count, size):
            yield self.draw(min(size, count - start), targets, drawing, response=True).outcome

    def describe_family(self) -> str:
        return f". The amounts are {'lognormal' if '' in self.amount.members else self.amount.describe_shares()}."


def _one_trial(targets: Targets) -> Targets:
    """Relative noise belongs to the amounts."""
    ones = torch.ones_like(targets.sites.relative_noise)
    return Targets(replace(targets.sites, relative_noise=ones), ones)


def _held_out_amounts(amount: Model, whole: Observations) -> Mixture:
    """The amounts' own held-out predictions, and their predictions at the zeros, which they never saw."""
    if len(amount.data.y) == len(whole.y):
        return amount.held_out
    zero = whole.y == 0
    at_zeros = amount.predict(Targets(whole.sites[zero]), "outcome")
    return join([amount.held_out, at_zeros])[zero.int().argsort(stable=True).argsort()]


def _times_chance(amount: Mixture, chance: Mixture) -> ScaledMixture:
    """The product of the two responses. The chance's log odds are taken as one normal, and its mean is kept exactly."""
    assert isinstance(chance, WarpedMixture)
    log_odds = StudentTMixture(chance.weights, chance.df, chance.loc, chance.scale)
    z = torch.linspace(-4, 4, _NODES, dtype=log_odds.loc.dtype, device=log_odds.loc.device)
    weights = (-z.square() / 2).softmax(0)
    chances = (log_odds.mean[..., None] + log_odds.stddev[..., None] * z).sigmoid()
    correction = chance.mean / (chances @ weights).clamp_min(1e-30)
    return ScaledMixture(weights, chances * correction[..., None], amount)
