"""A hurdle: the chance of an amount, times that amount."""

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
from .base import Composite, Model, ModelScale, Targets, Work
from .blend import Blend

_NODES = 21  # that stand for the chance of presence, out to four standard deviations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Product(Composite):
    """y = presence × amount, for two independent stacks. The model's scale is that of the amounts.

    Attributes:
        parts: "presence", a binomial stack of all the rows, and "amount", a model of those above 0, for one unit of
            exposure. That is a `Blend` of a lognormal and a gamma stack, or a lognormal stack alone.
        whole: All the rows.
    """

    recipe: Recipe | None
    family: Family
    parts: dict[str, Model]
    whole: Observations
    gap: Tensor
    held_out: Mixture
    log_marginal_likelihood: Tensor

    @classmethod
    def of(cls, recipe: Recipe | None, parts: dict[str, Model], whole: Observations) -> Self:
        presence, amount = parts["presence"], parts["amount"]
        return cls(
            recipe=recipe,
            family=Hurdle.of(whole.readings),
            parts=parts,
            whole=whole,
            gap=amount.gap.maximum(presence.gap),
            held_out=HurdleMixture(presence.held_out.mean, _held_out_amounts(amount, whole), whole.size),
            log_marginal_likelihood=amount.log_marginal_likelihood,
        )

    @property
    def data(self) -> Observations:
        return self.whole

    @property
    def scale(self) -> ModelScale:
        return self.parts["amount"].scale

    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        amount = self.parts["amount"].predict(targets, target, work)
        if target in ("signal", "latent"):
            return amount
        presence = self.parts["presence"].predict(_one_trial(targets), target, work)
        if target == "outcome":
            return HurdleMixture(presence.mean, amount, targets.size)
        return _times_chance(amount, presence)

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        amounts = self.parts["amount"].draw(count, targets, drawing, response)
        presence = self.parts["presence"].draw(count, _one_trial(targets), drawing, response).outcome
        product = presence.detach().mul_(amounts.outcome)  # in place, since a map's draws are large
        return amounts._replace(outcome=product if response or targets.size is None else product.mul_(targets.size))

    def sections(self) -> dict[str, Model]:
        return self.parts

    def describe_family(self) -> str:
        amount = self.parts["amount"]
        return f". The amounts are {amount.describe_shares() if isinstance(amount, Blend) else 'lognormal'}."


def _one_trial(targets: Targets) -> Targets:
    """Relative noise belongs to the amounts."""
    ones = torch.ones_like(targets.sites.relative_noise)
    return Targets(replace(targets.sites, relative_noise=ones), ones)


def _held_out_amounts(amount: Model, whole: Observations) -> Mixture:
    """The amounts' own held-out predictions, and their predictions at the zeros, which they never saw."""
    if len(amount.data.y) == len(whole.y):
        return amount.held_out
    zero = whole.y == 0
    at_zeros = amount.predict(Targets(whole.sites[zero]), "outcome", Work())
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
