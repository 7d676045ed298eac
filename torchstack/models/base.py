"""What every fitted model provides. `Stack` is the public face of any of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..conjugate import Draws
from ..distributions import Mixture
from ..families import Family
from ..inputs import Observations, Sites
from ..recipe import Recipe
from ..solvers import Drawing

if TYPE_CHECKING:
    from .member import Member
    from .stacked import Stacked

_BATCH_VALUES = 2**24
_FEWEST_DRAWS = 32  # in a batch


class Targets(NamedTuple):
    """Sites at which to predict, with any trials or exposure. A member adds any `offsets` for its draws of averages."""

    sites: Sites
    size: Tensor | None = None
    offsets: Tensor | None = None

    @property
    def relative_noise(self) -> Tensor:
        return self.sites.relative_noise


def draws_per_batch(targets: Targets, data: Observations) -> int:
    """Many, since each batch pays again for its candidates' factors."""
    return max(_BATCH_VALUES // max(len(targets.sites) * data.schema.response_count, 1), _FEWEST_DRAWS)


class Model(ABC):
    """A fitted model of all the rows. Subclasses are frozen dataclasses.

    Attributes:
        recipe: How it was fitted. None if it was stored by a release that kept none.
        data: All the rows that were fitted.
        held_out: The cross-validation prediction of every row.
        gap: The largest optimality gap of any weights in it.
    """

    recipe: Recipe | None
    family: Family
    data: Observations
    held_out: Mixture
    gap: Tensor

    @abstractmethod
    def sections(self) -> Mapping[str, "Stacked"]:
        """By label, the stacks that it is a product of. A lone one has no label, and the first has all the rows."""

    @abstractmethod
    def parts(self) -> Mapping[str, "Model"]:
        """As `Stack.parts`. It may have none."""

    @abstractmethod
    def predict(self, targets: Targets, target: str) -> Mixture:
        """The distribution of the "outcome", "response", "signal" or "latent" field at each site."""

    @abstractmethod
    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        """Joint draws. With `response`, their outcome is the response, and their other fields may have no sites."""

    @abstractmethod
    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Draws]:
        """As `draw` with `response`, in batches of bounded memory. They may come sorted by candidate."""

    @abstractmethod
    def describe_family(self) -> str:
        """What the summary says after the family's name."""

    @property
    def main(self) -> "Stacked":
        """The last section, whose scale is the model's scale."""
        return list(self.sections().values())[-1]

    def fitted(self) -> Mixture:
        """As `Stack.fitted`. A count's noise is partly an effect of its own, and any other reading's is error."""
        if self.family.counts:
            return self.main.mixture(lambda member: member.fitted())
        return self.predict(Targets(self.data.sites), "response")

    def for_main(self, targets: Targets) -> Targets:
        """As that section sees them."""
        return targets

    def all_members(self) -> list["Member"]:
        return [member for section in self.sections().values() for member in section.members.values()]

    @property
    def direct(self) -> bool:
        """True if its scale is that of y, and every value is a plain reading."""
        return all(member.direct for member in self.all_members())
