"""A stack: members, and the share that each has."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ..candidates import Candidates, as_candidates
from ..conjugate import Draws, Predictor
from ..distributions import InverseGammaMixture, Mixture, StudentTMixture, blend
from ..families import Family
from ..inputs import Observations
from ..recipe import Recipe
from ..runtime.tensors import concatenate
from ..solvers import Drawing, Solver
from ..terms.field import has_field
from .base import Model, Targets
from .member import Member

Kind = TypeVar("Kind", bound=Mixture)
_DRAWS_USED = 10  # of NUTS, where each costs a matrix over all the targets


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stacked(Model):
    """p(ỹ | y) = Σ_k shares[k] p_k(ỹ | y), for members that model the same rows.

    Attributes:
        method: How the weights were found.
        members: Those with a share above 0, by the family's labels for them. A family's only member has none.
        log_marginal_likelihood: One for each of the `candidates`.
    """

    recipe: Recipe | None
    family: Family
    method: str
    members: dict[str, Member]
    shares: Tensor
    gap: Tensor
    log_marginal_likelihood: Tensor
    data: Observations
    held_out: Mixture

    @classmethod
    def of(cls, members: dict[str, Member], shares: Tensor, **fields: Any) -> Self:
        each = [member.held_out_by_site() for member in members.values()]
        data, held_out = next(iter(members.values())).data, blend(shares, each)
        return cls(members=members, shares=shares, data=data, held_out=held_out, **fields)

    @classmethod
    def alone(cls, member: Member, recipe: Recipe | None, method: str, **others: Any) -> Self:
        fields = {"family": member.family, "gap": member.gap, "log_marginal_likelihood": member.log_marginal_likelihood}
        return cls.of({"": member}, member.weights.new_ones(1), recipe=recipe, method=method, **fields | others)

    def sections(self) -> dict[str, "Stacked"]:
        return {"": self}

    def parts(self) -> dict[str, "Stacked"]:
        return {label: Stacked.alone(x, self.recipe, self.method) for label, x in self.members.items() if label}

    def moved(self, step: Tensor) -> Self:
        """With this added to every member's intercept."""
        members = {label: member.moved(step) for label, member in self.members.items()}
        return replace(self, members=members, held_out=blend(self.shares, [x.held_out for x in members.values()]))

    def weighted(self) -> Iterator[tuple[float, Member]]:
        """Each member with its share, for what needs no gradient."""
        return zip(self.shares.tolist(), self.members.values(), strict=True)

    def mixture(self, distribution: Callable[[Member], Kind]) -> Kind:
        """Mix a distribution that each member has."""
        each = [distribution(member) for member in self.members.values()]
        return blend(self.shares, each)

    def average(self, value: Callable[[Member], Tensor]) -> Tensor:
        return torch.stack([value(member) for member in self.members.values()], -1) @ self.shares

    @property
    def solver(self) -> Solver:
        """The members have the same."""
        return next(iter(self.members.values())).problem.solver

    @property
    def has_pseudo_data(self) -> bool:
        return any(member.problem.working.pseudo for member in self.members.values())

    @property
    def same_candidates(self) -> bool:
        """Members of one family have the same. Others have their own, which are listed one after another."""
        return len({member.family.name for member in self.members.values()}) == 1

    @property
    def owners(self) -> list[tuple[Member, int]]:
        """For each candidate, a member that has it, and its position there."""
        members = list(self.members.values())[: 1 if self.same_candidates else None]
        return [(member, g) for member in members for g in range(len(member.weights))]

    @property
    def candidates(self) -> Candidates:
        if self.same_candidates:
            return next(iter(self.members.values())).candidates
        return as_candidates(model for member in self.members.values() for model in member.candidates)

    @property
    def weights(self) -> Tensor:
        """Each candidate's total."""
        each = [member.weights for member in self.members.values()]
        if len(each) == 1:
            return each[0]
        each = [share * weights for share, weights in zip(self.shares, each, strict=True)]
        return torch.stack(each).sum(0) if self.same_candidates else torch.cat(each)

    def predictors(self) -> list[tuple[float, Predictor]]:
        """Each member's, with its share, for work that takes a matrix over all the targets for each candidate."""
        return [(share, own.predictor()) for share, member in self.weighted() for own in member.apart()]

    def coefficients(self) -> StudentTMixture:
        return self.mixture(lambda member: member.coefficients())

    def sill(self) -> InverseGammaMixture:
        return self.mixture(lambda member: member.sill())

    def nugget(self) -> InverseGammaMixture:
        return self.mixture(lambda member: member.nugget())

    def correlation(self) -> Tensor:
        """``[q, q]``, between the outcomes' departures from their trends."""
        return self.average(lambda member: member.correlation())

    def predict(self, targets: Targets, target: str) -> Mixture:
        return self.mixture(lambda member: member.predict(targets, target))

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        """Choose a member for each draw, make each member's draws together, and put them back in the order chosen."""
        if "" in self.members:
            return self.members[""].draw(count, targets, drawing, response)
        chosen, each = torch.multinomial(self.shares, count, replacement=True, generator=drawing.generator), []
        for member, own_count, first in self._deal(chosen):
            draws = member.draw(own_count, targets, drawing, response)
            each.append((*draws._replace(candidate=first + draws.candidate), draws.signal))
        order = chosen.argsort(stable=True).argsort()
        *fields, signal = (x[order] for x in concatenate(each))
        return Draws._make(fields)._replace(signal=signal)

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Draws]:
        if "" in self.members:
            return self.members[""].response_batches(count, targets, drawing)
        chosen = torch.multinomial(self.shares, count, replacement=True, generator=drawing.generator)
        return (batch for member, n, _ in self._deal(chosen) for batch in member.response_batches(n, targets, drawing))

    def _deal(self, chosen: Tensor) -> Iterator[tuple[Member, int, int]]:
        """Each member that was chosen, how often, and the position of its first candidate among all."""
        first, counts = 0, chosen.bincount(minlength=len(self.members)).tolist()
        for member, count in zip(self.members.values(), counts, strict=True):
            if count:
                yield member, count, first
            first += 0 if self.same_candidates else len(member.weights)

    @property
    def has_field(self) -> bool:
        return has_field(self.candidates[0].kernel)

    def describe_family(self) -> str:
        noise = self.family.describe_settings() if "" in self.members else f", stacked as {self.describe_shares()}"
        return f"{noise}. The model's scale is {self.family.scale}.{next(iter(self.members.values())).describe_rows()}"

    def describe_shares(self) -> str:
        return ", ".join(
            f"{x.family.name} (weight {share:.2f}{x.family.describe_settings()})" for share, x in self.weighted()
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sampled(Stacked):
    """Its one member has the draws of NUTS as candidates, with equal weights. `MCMCFit` describes the fields."""

    draws: dict[str, Tensor]
    diagnostics: dict[str, Any]

    def predictors(self) -> list[tuple[float, Predictor]]:
        member = self.members[""]
        step = -(-len(member.weights) // _DRAWS_USED)
        thinned = member.weights * (torch.arange(len(member.weights), device=member.weights.device) % step == 0)
        return [(1, Predictor(member.problem, member.candidates, thinned, member.gram, None))]
