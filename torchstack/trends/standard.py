"""The covariates on one scale, with every level of a factor treated alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations


@dataclass(frozen=True, eq=False)
class Standard:
    """Z = ([X, X references] − mean) × weight, for a design X.

    A number gets a standard deviation of 1. A factor gets an indicator for every level, its reference included, so
    that two levels differ as much as two typical values of a number do. The intercept and any constant have weight 0.

    Attributes:
        references: ``[p, factors]``. Each column gives a reference level's indicator, less 1.
    """

    references: Tensor
    mean: Tensor
    weight: Tensor
    intercept: bool

    @classmethod
    def of(cls, data: Observations) -> tuple[Self, np.ndarray]:
        """Also return, for each column of Z, the position among the columns of X that it comes from; or −1."""
        schema, X = data.schema, data.sites.X
        owners, is_level, references = np.full(X.shape[1], -1), np.zeros(X.shape[1], bool), []
        for j, (name, positions) in enumerate(schema.positions.items()):
            own = slice(positions.start, positions.stop)
            owners[own], is_level[own] = j, name in schema.covariates.levels
            if positions and schema.intercept and name in schema.covariates.levels:
                references.append(j)
        matrix = X.new_tensor(-1.0 * (owners[:, None] == references))
        owners, is_level = np.r_[owners, references].astype(int), np.r_[is_level, [True] * len(references)].astype(bool)
        whole = torch.cat([X, X @ matrix], 1)
        mean = whole.mean(0) * schema.intercept
        spread = (whole - mean).square().mean(0).sqrt()
        weight = spread.reciprocal().where(spread > 1e-13 * whole.abs().amax(0), 0)
        weight = weight.where(~torch.from_numpy(is_level), 1)
        return cls(matrix, mean, weight, schema.intercept), np.where(weight.numpy() > 0, owners, -1)

    def __call__(self, X: Tensor) -> Tensor:
        return (torch.cat([X, X @ self.references], 1) - self.mean) * self.weight

    def slopes(self, directions: Tensor) -> Tensor:
        """The ``[p, k]`` matrix B for which X B = Z directions."""
        scaled, p = self.weight[:, None] * directions, len(self.references)
        slopes = scaled[:p] + self.references @ scaled[p:]
        return torch.cat([-self.mean[None] @ scaled, slopes[1:]]) if self.intercept else slopes

    def slope_variances(self) -> Tensor:
        """``[p]``, the diagonal of BB′ for all the directions."""
        squares, p = self.weight.square(), len(self.references)
        variances = squares[:p] + self.references.square() @ squares[p:]
        return torch.cat([(self.mean.square() @ squares)[None], variances[1:]]) if self.intercept else variances
