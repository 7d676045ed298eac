"""A hurdle: the chance of an amount, times that amount."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..conjugate import Draws
from ..distributions import HurdleMixture, Mixture, ScaledMixture, StudentTMixture, WarpedMixture, join
from ..families import Family
from ..families.hurdle import Hurdle, Presence
from ..inputs import Observations, Place, Schema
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
        amount: A stack of those above 0, for one unit of exposure. If they are counts, it predicts zeros too.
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
        counts, chance = amount.family.counts, presence.held_out
        return cls(
            recipe=recipe,
            family=amount.family if counts else Hurdle.of(data.readings),
            presence=presence,
            amount=amount,
            data=data,
            gap=amount.gap.maximum(presence.gap),
            held_out=HurdleMixture(
                chance.mean / vars(chance)["size"][..., 0],
                held_out_amounts(amount, data),
                None if counts else size_of_amounts(presence, chance, data.size),
            ),
        )

    def sections(self) -> dict[str, Stacked]:
        return {"presence": self.presence, "amount": self.amount}

    def parts(self) -> dict[str, Stacked]:
        return self.sections()

    def for_main(self, targets: Targets) -> Targets:
        return _for_amounts(self.amount, self.data, targets)

    def predict(self, targets: Targets, target: str) -> Mixture:
        own = targets if target == "latent" else self.for_main(targets)
        amount = self.amount.predict(own, target)
        if target in ("signal", "latent"):
            return amount
        presence = self.presence.predict(self._for_presence(targets), target)
        if target == "response":
            return times_chance(amount, presence)
        size = None if self.family.counts else size_of_amounts(self.presence, presence, targets.size)
        return HurdleMixture(presence.mean, amount, size)

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        amounts, own = (
            self.amount.draw(count, self.for_main(targets), drawing, response),
            self._for_presence(targets),
        )
        presence = self.presence.draw(count, own, drawing, response).outcome
        product = presence.detach().mul_(amounts.outcome)  # in place, since a map's draws are large
        if response or self.family.counts or targets.size is None:
            return amounts._replace(outcome=product)
        chance = self.presence.predict(own, "outcome") if isinstance(self.presence.family, Presence) else None
        return amounts._replace(outcome=product.mul_(size_of_amounts(self.presence, chance, targets.size)))

    def fitted(self) -> Mixture:
        return self.predict(Targets(self.data.sites), "response")

    def _for_presence(self, targets: Targets) -> Targets:
        """Relative noise belongs to the amounts."""
        ones = torch.ones_like(targets.sites.relative_noise)
        return Targets(
            replace(targets.sites, relative_noise=ones),
            targets.size if isinstance(self.presence.family, Presence) else ones,
        )

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Draws]:
        size = draws_per_batch(targets, self.data)
        for start in range(0, count, size):
            yield self.draw(min(size, count - start), targets, drawing, response=True)

    def describe_family(self) -> str:
        if self.family.counts:
            return f", with extra zeros{self.amount.describe_family()}"
        amounts = "lognormal" if "" in self.amount.members else self.amount.describe_shares()
        return f"{self.presence.family.describe_settings()}. The amounts are {amounts}."


def size_of_amounts(presence: Stacked, prediction: Any, exposure: Any) -> Any:
    """What an amount is in proportion to, given the prediction of its presence."""
    family = presence.family
    return family.size_of_amounts(prediction, exposure) if isinstance(family, Presence) else exposure


@dataclass(frozen=True)
class AmountRange:
    """Holds each number in X level over the part of its range that has only zeros.

    The data there says that amounts are absent. A trend would let them grow, faster than their chance falls.

    Attributes:
        inner, outer: ``[2, p]``, the ends of each column among the amounts, and among all the rows.
    """

    schema: Schema
    inner: Tensor
    outer: Tensor

    @classmethod
    def of(cls, amount: Model, whole: Observations) -> Self | None:
        """Only a default fit has one."""
        if amount.all_members()[0].family.ceiling is None:
            return None
        inner, outer = (torch.stack(own.sites.X.detach().aminmax(dim=0)) for own in (amount.data, whole))
        for name in whole.schema.covariates.levels:
            own = whole.schema.positions[name]
            inner[:, own.start : own.stop] = outer[:, own.start : own.stop]
        return cls(whole.schema, inner, outer)

    def __call__(self, targets: Targets) -> Targets:
        X = targets.sites.X
        X = X + (X.clamp(*self.inner) - X.clamp(*self.outer))
        coords = self.schema.with_covariates(targets.sites.coords[:, self.schema.columns[Place.PLACES]], X)
        return targets._replace(sites=replace(targets.sites, coords=coords, X=X))


def _for_amounts(amount: Model, whole: Observations, targets: Targets) -> Targets:
    held = AmountRange.of(amount, whole)
    return targets if held is None else held(targets)


def held_out_amounts(amount: Model, whole: Observations) -> Mixture:
    """The amounts' own held-out predictions, and their predictions at the zeros, which they never saw."""
    if len(amount.data.y) == len(whole.y):
        return amount.held_out
    zero = whole.y == 0
    at_zeros = amount.predict(_for_amounts(amount, whole, Targets(whole.sites[zero], whole[zero].size)), "outcome")
    return join([amount.held_out, at_zeros])[zero.int().argsort(stable=True).argsort()]


def times_chance(amount: Mixture, chance: Mixture) -> ScaledMixture:
    """The product of the two responses. The chance's log odds are taken as one normal, and its mean is kept exactly."""
    assert isinstance(chance, WarpedMixture)
    log_odds = StudentTMixture(chance.weights, chance.df, chance.loc, chance.scale)
    z = torch.linspace(-4, 4, _NODES, dtype=log_odds.loc.dtype, device=log_odds.loc.device)
    weights = (-z.square() / 2).softmax(0)
    chances = (log_odds.mean[..., None] + log_odds.stddev[..., None] * z).sigmoid()
    correction = chance.mean / (chances @ weights).clamp_min(1e-30)
    return ScaledMixture(weights, chances * correction[..., None], amount)
