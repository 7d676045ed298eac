"""A hurdle: the chance of an amount, times that amount."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Components, Draws
from ..distributions import HurdleMixture, Mixture, ScaledMixture, StudentTMixture, WarpedMixture
from ..families import Family
from ..families.hurdle import Hurdle
from ..inputs import Data, Readings
from ..recipe import Recipe
from .base import Composite, Groups, ModelScale, Targets, Work
from .single import Single

_NODES = 21  # that stand for the chance of presence, out to four standard deviations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Product(Composite):
    """y = presence × amount, for two independent stacks. The model's scale is that of the amounts.

    Attributes:
        parts: "presence", a binomial stack of all the rows, and "amount", a lognormal one of those above 0.
        whole: All the rows.
    """

    recipe: Recipe | None
    family: Family
    parts: dict[str, Single]
    whole: Data
    gap: Tensor
    held_out: Mixture
    log_marginal_likelihood: Tensor

    @classmethod
    def of(cls, recipe: Recipe | None, parts: dict[str, Single], readings: Readings) -> Self:
        presence, amount = parts["presence"], parts["amount"]
        family = Hurdle.of(readings)
        sites = replace(presence.data.sites, relative_noise=readings.relative_noise)
        whole = family.start(Data(sites, readings.y, presence.data.schema, readings))
        return cls(
            recipe=recipe,
            family=family,
            parts=parts,
            whole=whole,
            gap=amount.gap.maximum(presence.gap),
            held_out=HurdleMixture(presence.held_out.mean, _held_out_amounts(amount, whole)),
            log_marginal_likelihood=amount.log_marginal_likelihood,
        )

    @property
    def data(self) -> Data:
        return self.whole

    @property
    def scale(self) -> ModelScale:
        return self.parts["amount"].scale

    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        amount = self.parts["amount"].predict(targets, target, work)
        if target in ("signal", "latent"):
            return amount
        presence = self.parts["presence"].predict(_one_trial(targets), target, work)
        return HurdleMixture(presence.mean, amount) if target == "outcome" else _times_chance(amount, presence)

    def draw(self, count: int, targets: Targets, generator: torch.Generator, areas: list[int] | None = None) -> Draws:
        amounts = self.parts["amount"].draw(count, targets, generator, areas)
        presence = self.parts["presence"].draw(count, _one_trial(targets), generator, areas)
        return amounts._replace(outcome=amounts.outcome * presence.outcome)

    def sections(self) -> dict[str, Single]:
        return self.parts

    def describe_family(self) -> str:
        return "."

    def own_tensors(self) -> Groups:
        return {"readings": vars(self.whole.readings)}

    @classmethod
    def restore(cls, recipe: Recipe | None, parts: dict[str, Single], tensors: Groups) -> Self:
        readings, amount = Readings(**tensors["readings"]), parts["amount"]
        family, data = Hurdle.of(readings).amounts(replace(parts["presence"].data, original=readings))
        if len(data.y) == len(amount.data.y):  # older releases kept neither the rows' numbers nor this family
            amount = replace(amount, problem=replace(amount.problem, data=replace(amount.data, rows=data.rows)))
        return cls.of(recipe, parts | {"amount": replace(amount, family=family)}, readings)


def _one_trial(targets: Targets) -> Targets:
    """Relative noise belongs to the amounts."""
    ones = torch.ones_like(targets.sites.relative_noise)
    return Targets(replace(targets.sites, relative_noise=ones), ones)


def _held_out_amounts(amount: Single, whole: Data) -> Mixture:
    """The amounts' own held-out predictions, and their predictions at the zeros, which they never saw."""
    held_out, zero = amount.held_out, whole.readings.y == 0
    assert isinstance(held_out, WarpedMixture)
    if len(amount.data.y) == len(whole.y):
        return held_out
    at_zeros = amount.components(whole.sites[zero], "outcome", Work())
    if amount.local is None:  # a prediction's components are grouped by kernel, and the held-out ones are not
        at_zeros = at_zeros.select(np.argsort(amount.predictor().order).tolist())
    at_amounts = Components(held_out.df, held_out.loc, held_out.scale, held_out.scale)
    order = zero.int().argsort(stable=True).argsort()
    fields = (torch.cat([a, b.expand_as(at_zeros.loc)])[order] for a, b in zip(at_amounts, at_zeros, strict=True))
    return amount.family.outcome(Components(*fields), held_out.weights, None)


def _times_chance(amount: Mixture, chance: Mixture) -> ScaledMixture:
    """The product of the two responses. The chance's log odds are taken as one normal, and its mean is kept exactly."""
    assert isinstance(chance, WarpedMixture)
    log_odds = StudentTMixture(chance.weights, chance.df, chance.loc, chance.scale)
    z = torch.linspace(-4, 4, _NODES, dtype=log_odds.loc.dtype, device=log_odds.loc.device)
    weights = (-z.square() / 2).softmax(0)
    chances = (log_odds.mean[..., None] + log_odds.stddev[..., None] * z).sigmoid()
    correction = chance.mean / (chances @ weights).clamp_min(1e-30)
    return ScaledMixture(weights, chances * correction[..., None], amount)
