"""Stacks that are made of other stacks."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Components, Draws, Predictor
from ..distributions import HurdleMixture, InverseGammaMixture, Mixture, StudentTMixture, WarpedMixture, blend
from ..families import hurdle
from ..inputs import Readings, Sites
from ..runtime.tensors import concatenate
from .stack import Stack


@dataclass(frozen=True, eq=False, repr=False)
class PowerStack(Stack):
    """A Box-Cox fit. A candidate's weight is the sum over the powers.

    Attributes:
        parts: For each power with weight, as text, the stack of the candidates at that power.
        shares: The powers' weights, in that order.
    """

    parts: dict[str, Stack] = field(kw_only=True)
    shares: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, parts: dict[str, Stack], shares: Tensor, gap: Tensor, log_marginal_likelihood: Tensor) -> Self:
        stacks = list(parts.values())
        fields: dict[str, Any] = {
            "weights": shares @ torch.stack([part.weights for part in stacks]),
            "held_out": blend(shares, [part.held_out for part in stacks]),
            "gap": gap,
            "log_marginal_likelihood": log_marginal_likelihood,
        }
        return cls(**stacks[int(shares.argmax())]._fields() | fields, parts=parts, shares=shares)

    def _blend(self, name: str) -> Any:
        return blend(self.shares, [getattr(part, name) for part in self.parts.values()])

    @property
    def coefficients(self) -> StudentTMixture:
        return self._blend("coefficients")

    def coefficients_at(self, coords: Any, *, time: Any = None) -> StudentTMixture:
        return blend(self.shares, [part.coefficients_at(coords, time=time) for part in self.parts.values()])

    @property
    def sill(self) -> InverseGammaMixture:
        return self._blend("sill")

    @property
    def nugget(self) -> InverseGammaMixture:
        return self._blend("nugget")

    @property
    def lead(self) -> Stack:
        """The heaviest part, which stands for all in figures and notes."""
        return list(self.parts.values())[int(self.shares.argmax())]

    def predictor(self) -> Predictor:
        return self.lead.predictor()

    def _predict(self, *arguments: Any) -> Mixture:
        return blend(self.shares, [part._predict(*arguments) for part in self.parts.values()])

    def _sample(
        self, count: int, sites: Sites, size: Tensor | None, generator: torch.Generator, areas: list[int] | None = None
    ) -> Draws:
        chosen = torch.multinomial(self.shares, count, replacement=True, generator=generator)
        counts = zip(self.parts.values(), chosen.bincount(minlength=len(self.parts)).tolist(), strict=True)
        parts = [part._sample(own, sites, size, generator, areas) for part, own in counts if own]
        order = chosen.argsort(stable=True).argsort()
        *fields, signal = (x[order] for x in concatenate([(*draws, draws.signal) for draws in parts]))
        return Draws._make(fields)._replace(signal=signal)


@dataclass(frozen=True, eq=False, repr=False)
class HurdleStack(Stack):
    """A hurdle fit. Its candidates, weights and coefficients, and all on the model's scale, are those of the amounts.

    Attributes:
        parts: "presence", a binomial stack, and "amount", a lognormal one.
    """

    parts: dict[str, Stack] = field(kw_only=True)
    original: Readings = field(kw_only=True)

    @classmethod
    def of(cls, parts: dict[str, Stack], original: Readings) -> Self:
        """The amounts' held-out predictions are completed by their predictions at the zeros, which they never saw."""
        presence, amount, zero = parts["presence"], parts["amount"], original.y == 0
        held_out = amount.held_out
        assert isinstance(held_out, WarpedMixture)
        if len(amount.readings.y) < len(zero):
            sites = replace(presence.problem.data.sites, relative_noise=original.relative_noise)[zero]
            found = amount._components(sites, "outcome", None, False)
            found = found.select(np.argsort(amount.predictor().order).tolist()) if amount.local is None else found
            own = Components(held_out.df, held_out.loc, held_out.scale, held_out.scale)
            rows = zero.int().argsort(stable=True).argsort()
            both = (torch.cat([a, b.expand_as(found.loc)])[rows] for a, b in zip(own, found, strict=True))
            held_out = amount.family.outcome(Components(*both), held_out.weights, None)
        fields: dict[str, Any] = {
            "held_out": HurdleMixture(presence.held_out.mean, held_out),
            "gap": amount.gap.maximum(presence.gap),
        }
        return cls(**amount._fields() | fields, parts=parts, original=original)

    @property
    def readings(self) -> Readings:
        return self.original

    @property
    def _sites(self) -> Sites:
        return replace(self.parts["presence"]._sites, relative_noise=self.original.relative_noise)

    def _predict(self, sites: Sites, size: Tensor | None, target: str, *options: Any) -> Mixture:
        amount = super()._predict(sites, size, target, *options)
        if target in ("signal", "latent"):
            return amount
        presence = self.parts["presence"]._predict(*_one_trial(sites), target, *options)
        return HurdleMixture(presence.mean, amount) if target == "outcome" else hurdle.product(presence, amount)

    def _sample(
        self, count: int, sites: Sites, size: Tensor | None, generator: torch.Generator, areas: list[int] | None = None
    ) -> Draws:
        draws = super()._sample(count, sites, size, generator, areas)
        present = self.parts["presence"]._sample(count, *_one_trial(sites), generator, areas).outcome
        return draws._replace(outcome=draws.outcome * present)


def _one_trial(sites: Sites) -> tuple[Sites, Tensor]:
    """Relative noise belongs to the amounts."""
    ones = torch.ones_like(sites.relative_noise)
    return replace(sites, relative_noise=ones), ones
