"""Slopes with a fitted prior variance: ridge regression (Hoerl and Kennard, 1970), for any number of covariates."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Sites, Working, principal_components
from ..runtime.derivatives import is_traced
from ..terms import Parameter
from .basis import Basis, Unseen
from .block import Block
from .screening import are_few, are_spectra, count_real_components, most_telling
from .standard import Standard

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
        is_whole = not is_traced() and self._is_whole  # or else its unseen part is 0
        return columns, [] if is_whole else [Unseen(Z - columns @ self.directions.mT, [self.width - 1])]

    def unseen_slope_variances(self) -> Tensor | float:
        if self._is_whole:
            return 0.0
        return (self.scale**2 * self.standard.slope_variances() - self.slopes.square().sum(1)).clamp_min(0)

    def unseen_slopes(self, noise: Tensor) -> Tensor:
        return self.scale * self.standard.slopes(noise - self.directions @ (self.directions.mT @ noise))


def slope_blocks(working: Working) -> list[Block]:
    """A few covariates may each have their own variance.

    Of many, the first principal components may. Unless they are spectra, the most telling also get further slopes.
    """
    data = working.observations
    standard, owners = Standard.of(data)
    Z = standard(data.sites.X).numpy()
    if not Z.any():
        return []
    if are_few(len(np.unique(owners[owners >= 0])), len(Z)):
        return [_by_covariate("slopes", data, standard, owners)]
    values, directions = principal_components(Z)
    groups = np.arange(len(values))
    groups[count_real_components(values, len(Z), int((owners >= 0).sum())) :] = -1
    # New rows reach far further along the last components than the data does, so a tilt must not single those out.
    spectrum = np.square(values.clip(np.median(values)))
    blocks = [_block("slopes", data, standard, directions, groups, spectrum)]
    if not are_spectra(values, *Z.shape) and len(chosen := most_telling(Z, working.values.numpy(), owners)):
        is_chosen = np.isin(owners, chosen)
        few = replace(standard, weight=standard.weight * torch.from_numpy(is_chosen))
        telling = _by_covariate("telling slopes", data, few, np.where(is_chosen, owners, -1))
        blocks.append(Block(telling.basis, {}, telling.parameters | telling.optional))
    return blocks


def _by_covariate(label: str, data: Observations, standard: Standard, owners: np.ndarray) -> Block:
    used = np.flatnonzero(owners >= 0)
    return _block(label, data, standard, 1.0 * (np.arange(len(owners))[:, None] == used), owners[used])


def _block(
    label: str,
    data: Observations,
    standard: Standard,
    directions: np.ndarray,
    groups: np.ndarray,
    spectrum: np.ndarray | None = None,
) -> Block:
    """The directions in one of the `groups` share a variance of their own, unless it is −1."""
    scale = standard(data.sites.X).square().sum(1).mean().item() ** -0.5
    matrix = torch.from_numpy(np.ascontiguousarray(directions))
    names = [name for name, positions in data.schema.positions.items() if positions]
    basis = Slopes(label, names, scale * standard.slopes(matrix), standard, matrix, scale)
    block = Block.of(basis, _VARIANCE, spectrum)
    return replace(block, optional=block.departures(groups, _DEPARTURE)) if groups.max() > groups.min() else block
