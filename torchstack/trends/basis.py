"""A basis: some functions of a site, whose coefficients are independent normals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import Sites, label_rows


class Unseen(NamedTuple):
    """A part of a term at new sites that the data says nothing about, such as a new level's effect.

    It is Σ_k loadings[i, k] ε_k at site i. Each ε_k has the prior variance of one of the basis's columns.

    Attributes:
        loadings: ``[m, k]``.
        columns: Those k columns, or one for all.
        keys: ``[m, d]``. Sites with different keys have their own ε. Without keys, all share it.
    """

    loadings: Tensor
    columns: list[int]
    keys: Tensor | None = None

    def moved(self, start: int) -> "Unseen":
        """With its columns numbered among more, of which the basis's own begin at `start`."""
        return self._replace(columns=[start + j for j in self.columns])

    def variance(self, variances: Tensor) -> Tensor:
        """``[B, m]``, from the columns' variances under B candidates."""
        squares = self.loadings.square()
        squares = squares.sum(1, keepdim=True) if len(self.columns) == 1 else squares
        return variances[:, self.columns] @ squares.mT

    def covariance(self, variances: Tensor, rows: slice) -> Tensor:
        """Among some rows, for one candidate."""
        matrix = self.loadings[rows] * variances[self.columns] @ self.loadings[rows].mT
        return matrix if self.keys is None else matrix * (self.keys[rows, None] == self.keys[rows]).all(-1)

    def draw(self, variances: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """``[m, count]`` draws for one candidate; and without keys, the ``[k, count]`` ε behind them."""
        deviations, (m, k) = variances[self.columns].sqrt(), self.loadings.shape
        if self.keys is None:
            noise = deviations[:, None] * deviations.new_empty(k, count).normal_(generator=generator)
            return self.loadings @ noise, noise
        total = deviations.new_zeros(m, count)
        if m == 0:
            return total, None
        labels = label_rows(self.keys)
        index = torch.from_numpy(labels).to(total.device)
        for column in (self.loadings * deviations).unbind(1):
            noise = total.new_empty(labels.max() + 1, count).normal_(generator=generator)
            total = total + column[:, None] * noise[index]
        return total, None


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """A term's columns, for any sites. Its fields are tensors, plain values, or dataclasses of those.

    Attributes:
        label: Its row in the summary.
        covariates: The names of the columns of X that it reads.
        slopes: ``[p, width]``, what each of its coefficients adds to the reported β: the column's own average slopes.
    """

    label: str
    covariates: Sequence[str]
    slopes: Tensor

    @property
    def width(self) -> int:
        return self.slopes.shape[1]

    @property
    def plain(self) -> "Basis":
        """Itself, as a function of the caller's columns."""
        return self

    @abstractmethod
    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        """The ``[m, width]`` columns, and whatever they leave out."""

    def over(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        """`at`, for sites that may be averages. What a row leaves out is taken to be alike in all its pieces."""
        (columns, unseen), support = self.at(sites.points), sites.support
        if support is None:
            return columns, unseen
        return support.average(columns), [
            Unseen(support.average(loadings), own, None if keys is None else keys[support.firsts])
            for loadings, own, keys in unseen
        ]

    def labels(self, sites: Sites) -> Tensor | None:
        """``[m]``, if each row is 1 in one column and 0 in the others: that column. A row with no 1 has −1."""
        return None

    def unseen_slope_variances(self) -> Tensor | float:
        """``[p]``, the variance that its unseen part adds to each β, in those of its last column."""
        return 0.0

    def unseen_slopes(self, noise: Tensor) -> Tensor | float:
        """``[p, count]``, what the ε of `Unseen.draw` adds to β."""
        return 0.0
