"""A mixture of whole stacks, such as one for each Box-Cox power."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..conjugate import Draws
from ..distributions import Mixture, blend
from ..families import Family
from ..inputs import Observations
from ..recipe import Recipe
from ..runtime.tensors import concatenate
from ..solvers import Drawing
from .base import Composite, ModelScale, Targets, Work
from .single import Single


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Blend(Composite):
    """p(ỹ | y) = Σ_k shares[k] p_k(ỹ | y), for stacks of the same rows under several families.

    Attributes:
        family: The one with the largest share.
        parts: Those with a share above 0, by label.
    """

    recipe: Recipe | None
    family: Family
    parts: dict[str, Single]
    shares: Tensor
    gap: Tensor
    held_out: Mixture
    log_marginal_likelihood: Tensor

    @classmethod
    def of(
        cls,
        recipe: Recipe | None,
        parts: dict[str, Single],
        shares: Tensor,
        gap: Tensor,
        log_marginal_likelihood: Tensor,
    ) -> Self:
        return cls(
            recipe=recipe,
            family=ModelScale(shares, list(parts.values())).heaviest.family,
            parts=parts,
            shares=shares,
            gap=gap,
            held_out=blend(shares, [part.held_out for part in parts.values()]),
            log_marginal_likelihood=log_marginal_likelihood,
        )

    @property
    def data(self) -> Observations:
        """Every part has the same."""
        return next(iter(self.parts.values())).data

    @property
    def scale(self) -> ModelScale:
        return ModelScale(self.shares, list(self.parts.values()))

    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        return blend(self.shares, [part.predict(targets, target, work) for part in self.parts.values()])

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        """Choose a part for each draw, make each part's draws together, and put them back in the order chosen."""
        chosen = torch.multinomial(self.shares, count, replacement=True, generator=drawing.generator)
        each = [_renumbered(part.draw(n, targets, drawing, response), first) for part, n, first in self._deal(chosen)]
        order = chosen.argsort(stable=True).argsort()
        *fields, signal = (x[order] for x in concatenate([(*draws, draws.signal) for draws in each]))
        return Draws._make(fields)._replace(signal=signal)

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Tensor]:
        chosen = torch.multinomial(self.shares, count, replacement=True, generator=drawing.generator)
        for part, n, _ in self._deal(chosen):
            yield from part.response_batches(n, targets, drawing)

    def _deal(self, chosen: Tensor) -> Iterator[tuple[Single, int, int]]:
        """Each part that was chosen, how often, and the position of its first candidate among all."""
        first = 0
        for part, count in zip(self.parts.values(), chosen.bincount(minlength=len(self.parts)).tolist(), strict=True):
            if count:
                yield part, count, first
            first += 0 if self.scale.same_candidates else len(part.weights)

    def describe_family(self) -> str:
        settings = " and ".join(self.family.settings)
        lead = f"{settings}s" if self._has_one_family else "stacked as"
        return f", {lead} {self.describe_shares()}{super().describe_family()}"

    def describe_shares(self) -> str:
        described = []
        for (label, part), share in zip(self.parts.items(), self.shares.tolist(), strict=True):
            settings = "" if self._has_one_family else part.family.describe_settings()
            described.append(f"{label} (weight {share:.2f}{settings})")
        return ", ".join(described)

    @property
    def _has_one_family(self) -> bool:
        """True if the parts are one family's alternatives, whose labels are their settings."""
        return self.family.composite == "blend"


def _renumbered(draws: Draws, first: int) -> Draws:
    return draws._replace(candidate=first + draws.candidate)
