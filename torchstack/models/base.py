"""What every fitted model provides. `Stack` is the public face of any of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..candidates import Candidates, as_candidates
from ..conjugate import Draws
from ..distributions import InverseGammaMixture, Mixture, StudentTMixture, blend
from ..families import Family
from ..inputs import Observations, Sites, Working
from ..recipe import Recipe
from ..solvers import Drawing

if TYPE_CHECKING:
    from .single import Single

Kind = TypeVar("Kind", bound=Mixture)
_BATCH_VALUES = 2**24
_FEWEST_DRAWS = 32  # in a batch


class Targets(NamedTuple):
    """Sites at which to predict, with any trials or exposure."""

    sites: Sites
    size: Tensor | None = None

    @property
    def relative_noise(self) -> Tensor:
        return self.sites.relative_noise


class Work(NamedTuple):
    """How a call shares its work among ranks, and shows it. Neither changes a result."""

    group: Any = None
    progress: bool | None = False


class ModelScale(NamedTuple):
    """The conjugate stacks whose mixture describes the model's scale.

    Stacks of one family have the same candidates. Those of different families have their own, listed one after another.
    """

    shares: Tensor
    stacks: list["Single"]

    @property
    def heaviest(self) -> "Single":
        return self.stacks[int(self.shares.argmax()) if len(self.stacks) > 1 else 0]

    @property
    def same_candidates(self) -> bool:
        return len({stack.family.name for stack in self.stacks}) == 1

    @property
    def owners(self) -> list[tuple["Single", int]]:
        """For each candidate, a stack that has it, and its position there."""
        stacks = [self.heaviest] if self.same_candidates else self.stacks
        return [(stack, g) for stack in stacks for g in range(len(stack.weights))]

    @property
    def candidates(self) -> Candidates:
        if self.same_candidates:
            return self.heaviest.candidates
        return as_candidates(candidate for stack in self.stacks for candidate in stack.candidates)

    @property
    def weights(self) -> Tensor:
        """Each candidate's total."""
        if len(self.stacks) == 1:
            return self.stacks[0].weights
        each = [share * stack.weights for share, stack in zip(self.shares, self.stacks, strict=True)]
        return torch.stack(each).sum(0) if self.same_candidates else torch.cat(each)

    def mixture(self, distribution: Callable[["Single"], Kind]) -> Kind:
        """Mix a distribution that each stack has."""
        each = [distribution(stack) for stack in self.stacks]
        return each[0] if len(each) == 1 else blend(self.shares, each)


class Model(ABC):
    """A fitted model of all the rows. Subclasses are frozen dataclasses.

    Attributes:
        recipe: How it was fitted. None if it was stored by a release that kept none.
        held_out: The cross-validation prediction of every row.
        gap: The largest optimality gap of any weights in it.
        log_marginal_likelihood: One for each candidate on the model's scale.
    """

    recipe: Recipe | None
    family: Family
    held_out: Mixture
    gap: Tensor
    log_marginal_likelihood: Tensor

    @property
    @abstractmethod
    def data(self) -> Observations:
        """All the rows that were fitted."""

    @property
    def direct(self) -> bool:
        """True if its scale is that of y, and every value is a plain reading."""
        return False

    @property
    @abstractmethod
    def scale(self) -> ModelScale:
        """Where its candidates, weights and coefficients are."""

    @abstractmethod
    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        """The distribution of the "outcome", "response", "signal" or "latent" field at each site."""

    @abstractmethod
    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        """Joint draws. With `response`, their outcome is the response, and their other fields may have no sites."""

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Tensor]:
        """Draws of the response, in batches of bounded memory. They may come sorted by candidate."""
        size = self.draws_per_batch(targets)
        for start in range(0, count, size):
            yield self.draw(min(size, count - start), targets, drawing, response=True).outcome

    def draws_per_batch(self, targets: Targets) -> int:
        """Many, since each batch pays again for its candidates' factors."""
        return max(_BATCH_VALUES // max(len(targets.sites) * self.data.y[0].numel(), 1), _FEWEST_DRAWS)

    def coefficients(self) -> StudentTMixture:
        """The marginal posteriors of β."""
        return self.scale.mixture(lambda single: single.coefficients())

    def sill(self) -> InverseGammaMixture:
        return self.scale.mixture(lambda single: single.sill())

    def nugget(self) -> InverseGammaMixture:
        return self.scale.mixture(lambda single: single.nugget())

    def correlation(self) -> Tensor:
        """``[q, q]``, between the outcomes' departures from their trends."""
        return self.scale.heaviest.correlation()

    def outcome_rows(self) -> list[tuple[Working, float]] | None:
        """If its stack has the outcomes in long form: each one's rows, and the variance that is 1 there."""
        return None

    def sections(self) -> Mapping[str, "Model"]:
        """By label, the models that the summary describes one after another."""
        return {"": self}

    def describe_family(self) -> str:
        """What the summary says after the family's name."""
        return f". The model's scale is {self.family.scale}."

    @abstractmethod
    def singles(self) -> Iterator["Single"]:
        """All the conjugate stacks in it."""


class Composite(Model):
    """A model that is made of others."""

    shows_parts: ClassVar[bool] = True  # as stacks that a user can predict from
    parts: Mapping[str, Model]

    def singles(self) -> Iterator["Single"]:
        return (single for part in self.parts.values() for single in part.singles())
