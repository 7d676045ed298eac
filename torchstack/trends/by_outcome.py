"""Who has a trend: all the outcomes together, or under co-kriging each for itself."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inputs import LongForm, LongRows, Sites, Working, own_design
from .basis import Basis, Unseen
from .block import Block


@dataclass(frozen=True, eq=False)
class OfOutcome(Basis):
    """One outcome's basis in the long form, where it is 0 in the rows of the others.

    Attributes:
        mark: The outcome's position among a kernel's columns.
        centre: As in `LongForm`.
    """

    basis: Basis
    outcome: int
    mark: int
    centre: Tensor

    @property
    def plain(self) -> Basis:
        return self.basis

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        columns, unseen = self.basis.at(replace(sites, X=own_design(sites.X, self.outcome, self.centre)))
        own = sites.coords[:, self.mark, None]
        return own * columns, [part._replace(loadings=own * part.loadings) for part in unseen]

    def labels(self, sites: Sites) -> Tensor | None:
        labels = self.basis.labels(sites)
        return None if labels is None else labels.where(sites.coords[:, self.mark] > 0, -1)

    def unseen_slope_variances(self) -> Tensor | float:
        return self._among_all(self.basis.unseen_slope_variances())

    def unseen_slopes(self, noise: Tensor) -> Tensor | float:
        return self._among_all(self.basis.unseen_slopes(noise))

    def _among_all(self, own: Tensor | float) -> Tensor | float:
        return own if isinstance(own, float) else _among_all(own, self.outcome, len(self.slopes))


def _among_all(own: Tensor, outcome: int, total: int) -> Tensor:
    """From one outcome's coefficients, along the first dimension, to those of the long form."""
    before = outcome * len(own)
    return pad(own.movedim(0, -1), (before, total - before - len(own))).movedim(-1, 0)


@dataclass(frozen=True)
class Owner:
    """The rows from which bases are made, with the caller's columns."""

    working: Working

    def design(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """At any of the problem's rows: the caller's design, and 1 in those that are its own."""
        return sites.X, torch.ones_like(sites.relative_noise)

    def adopt(self, block: Block) -> Block:
        """A block that was made from its rows, for all the problem's."""
        return block


@dataclass(frozen=True)
class _OneOutcome(Owner):
    form: LongForm
    outcome: int

    def design(self, sites: Sites) -> tuple[Tensor, Tensor]:
        own = sites.coords[:, self.form.first_mark + self.outcome]
        return own_design(sites.X, self.outcome, self.form.centre.to(sites.X)), own

    def adopt(self, block: Block) -> Block:
        form, j, basis, suffix = self.form, self.outcome, block.basis, f" of outcome {self.outcome}"
        centred = torch.cat([basis.slopes[:1] + form.centre @ basis.slopes, basis.slopes[1:]])
        slopes = _among_all(centred, j, len(form.centre) * len(form.unit))
        adopted = OfOutcome(basis.label + suffix, basis.covariates, slopes, basis, j, form.first_mark + j, form.centre)
        parameters, optional = (
            {name + suffix: x for name, x in own.items()} for own in (block.parameters, block.optional)
        )
        return Block(adopted, parameters, optional, block.variance)


def owners_of_trends(working: Working) -> list[Owner]:
    data = working.observations
    if not isinstance(data, LongRows):
        return [Owner(working)]
    return [_OneOutcome(Working.directly(own), data.form, j) for j, own in enumerate(data.apart())]
