"""What every fitted model provides. `Stack` is the public face of any of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..conjugate import Draws
from ..distributions import Mixture, blend
from ..families import Family
from ..inputs import Data, Sites
from ..recipe import Recipe

if TYPE_CHECKING:
    from .single import Single

Kind = TypeVar("Kind", bound=Mixture)
Groups = dict[str, dict[str, Any]]  # tensors by group and name, as a file holds them


class Targets(NamedTuple):
    """Sites at which to predict, with a count's trials or exposure."""

    sites: Sites
    size: Tensor | None = None


class Work(NamedTuple):
    """How a call shares its work among ranks, and shows it. Neither changes a result."""

    group: Any = None
    progress: bool | None = False


class ModelScale(NamedTuple):
    """The conjugate stacks whose mixture describes the model's scale. They have the same candidates."""

    shares: Tensor
    stacks: list["Single"]

    @property
    def heaviest(self) -> "Single":
        return self.stacks[int(self.shares.argmax()) if len(self.stacks) > 1 else 0]

    @property
    def weights(self) -> Tensor:
        """Each candidate's total."""
        if len(self.stacks) == 1:
            return self.stacks[0].weights
        return self.shares @ torch.stack([stack.weights for stack in self.stacks])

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
    def data(self) -> Data:
        """All the rows that were fitted."""

    @property
    @abstractmethod
    def scale(self) -> ModelScale:
        """Where its candidates, weights and coefficients are."""

    @abstractmethod
    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        """The distribution of the "outcome", "response", "signal" or "latent" field at each site."""

    @abstractmethod
    def draw(self, count: int, targets: Targets, generator: torch.Generator, areas: list[int] | None = None) -> Draws:
        """Joint draws. With the sizes of `areas`, they are of the response, and are joint only within each."""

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
    """A model that is made of conjugate stacks. A file holds its `parts`, and its `own_tensors`."""

    parts: dict[str, "Single"]

    def singles(self) -> Iterator["Single"]:
        return iter(self.parts.values())

    @abstractmethod
    def own_tensors(self) -> Groups:
        """All that `restore` needs beside the parts."""

    @classmethod
    @abstractmethod
    def restore(cls, recipe: Recipe | None, parts: dict[str, "Single"], tensors: Groups) -> Self: ...
