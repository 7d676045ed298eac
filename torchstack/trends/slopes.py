"""Slopes with a fitted prior variance: ridge regression (Hoerl and Kennard, 1970), for any number of covariates."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..inputs import Data, Sites, principal_components
from ..terms import Parameter
from .basis import Basis, Unseen
from .block import Block
from .standard import Standard

MOST_APART = 30  # covariates or components that may each have a variance of their own
_VARIANCE = Parameter(centre=0, width=4, reach=20)
_DEPARTURE = 2  # the prior standard deviation of one's log variance about the common one


@dataclass(frozen=True, eq=False)
class Slopes(Basis):
    """The columns scale × Z directions. The directions are orthonormal, and hold every row of the data.

    With more covariates than rows, a new site reaches outside them, and that is its unseen part.
    """

    standard: Standard
    directions: Tensor
    scale: float

    @property
    def _is_whole(self) -> bool:
        return self.width == int(self.standard.weight.count_nonzero())

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        Z = self.scale * self.standard(sites.X)
        columns = Z @ self.directions
        return columns, [] if self._is_whole else [Unseen(Z - columns @ self.directions.mT, [self.width - 1])]

    def unseen_slope_variances(self) -> Tensor | float:
        if self._is_whole:
            return 0.0
        return (self.scale**2 * self.standard.slope_variances() - self.slopes.square().sum(1)).clamp_min(0)

    def unseen_slopes(self, noise: Tensor) -> Tensor:
        return self.scale * self.standard.slopes(noise - self.directions @ (self.directions.mT @ noise))


def slope_blocks(data: Data) -> list[Block]:
    """A few covariates may each have their own variance. Of many, the first principal components may."""
    standard, owners = Standard.of(data)
    Z, used = standard(data.sites.X).numpy(), np.flatnonzero(owners >= 0)
    if not Z.any():
        return []
    spectrum = None
    if len(np.unique(owners[used])) <= MOST_APART:
        directions, groups = 1.0 * (np.arange(len(owners))[:, None] == used), owners[used]
    else:
        values, directions = principal_components(Z)
        groups, spectrum = np.arange(len(values)), values**2
        groups[min(MOST_APART, len(Z) // 3) :] = -1
    scale = float(np.square(Z).sum(1).mean() ** -0.5)
    matrix = torch.from_numpy(np.ascontiguousarray(directions))
    names = [name for name, positions in data.schema.positions.items() if positions]
    basis = Slopes("slopes", names, scale * standard.slopes(matrix), standard, matrix, scale)
    block = Block.of(basis, _VARIANCE, spectrum)
    return [replace(block, optional=block.departures(groups, _DEPARTURE)) if groups.max() > groups.min() else block]
