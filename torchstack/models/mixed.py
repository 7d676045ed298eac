"""A mixture of whole fits whose scales differ."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..conjugate import Draws
from ..distributions import Mixture, blend
from ..families import Family
from ..inputs import Observations
from ..recipe import Recipe
from ..solvers import Drawing
from .base import Model, Targets
from .member import Member
from .stacked import Stacked


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mixed(Model):
    """p(ỹ | y) = Σ_k shares[k] p_k(ỹ | y), in the units of y.

    Coefficients on different scales cannot be averaged. So the model's scale, and all that is on it, is the first's.

    Attributes:
        models: By label. All but the first have a share above 0.
    """

    recipe: Recipe | None
    family: Family
    models: dict[str, Model]
    shares: Tensor
    data: Observations
    gap: Tensor
    held_out: Mixture

    @classmethod
    def of(cls, recipe: Recipe | None, models: dict[str, Model], shares: Tensor, gap: Tensor) -> Self:
        first = next(iter(models.values()))
        held_out = blend(shares, [model.held_out for model in models.values()])
        return cls(
            recipe=recipe,
            family=first.family,
            models=models,
            shares=shares,
            data=first.data,
            gap=gap,
            held_out=held_out,
        )

    @property
    def _first(self) -> Model:
        return next(iter(self.models.values()))

    def sections(self) -> Mapping[str, Stacked]:
        return self._first.sections()

    def parts(self) -> Mapping[str, Model]:
        return self.models

    def for_main(self, targets: Targets) -> Targets:
        return self._first.for_main(targets)

    def all_members(self) -> list[Member]:
        return [member for model in self.models.values() for member in model.all_members()]

    def predict(self, targets: Targets, target: str) -> Mixture:
        if target in ("signal", "latent"):
            return self._first.predict(targets, target)
        used = [model for model, share in zip(self.models.values(), self.shares.tolist(), strict=True) if share > 0]
        return blend(self.shares[self.shares > 0], [model.predict(targets, target) for model in used])

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        draws, chosen = self._first.draw(count, targets, drawing, response), self._choose(count, drawing)
        for k, model in list(enumerate(self.models.values()))[1:]:
            if len(rows := (chosen == k).nonzero()[:, 0]):
                outcome = model.draw(len(rows), targets, drawing, response).outcome
                draws = draws._replace(outcome=draws.outcome.index_copy(0, rows, outcome))
        return draws

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Draws]:
        counts = self._choose(count, drawing).bincount(minlength=len(self.models)).tolist()
        for model, own_count in zip(self.models.values(), counts, strict=True):
            yield from model.response_batches(own_count, targets, drawing) if own_count else ()

    def _choose(self, count: int, drawing: Drawing) -> Tensor:
        return torch.multinomial(self.shares.detach(), count, replacement=True, generator=drawing.generator)

    def describe_family(self) -> str:
        first = self._first.describe_family()
        if self.recipe is None or not self.recipe.families:
            chance = f"A fit with extra zeros, which is among the parts, has {self.shares[1]:.2f} of the predictions."
            return f"{first} {chance} The tables are of the fit without, whose slopes are those of the mean count."
        each = ", ".join(f"{label} {share:.2f}" for label, share in zip(self.models, self.shares.tolist(), strict=True))
        mixed = f" Predictions mix {each}; see parts." * (len(self.models) > 1)
        return f"{first} It won among the families that these values allow: {', '.join(self.recipe.families)}.{mixed}"
