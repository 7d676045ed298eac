"""What ``trend="flexible"`` adds to the slopes: a curve in each covariate, and one surface in all of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Working, principal_components
from ..terms import Parameter
from .block import Block
from .screening import are_few, are_spectra, count_real_components, most_telling
from .shrinkage import ABSENT, Shrinkage
from .standard import Standard
from .surfaces import Surfaces, Warp

_CURVE_KNOTS = 8
_SURFACE_KNOTS = 64, 160  # the fewest and the most
_ROWS_PER_KNOT = 20
_CURVE_VARIANCE = Parameter(centre=-1, width=1.5, reach=18)  # firm, since other candidates stand for no curve
_DEPARTURE = 2  # the prior standard deviation of a curve's log variance about the common one
SURFACE_VARIANCE = Parameter(centre=0, width=3, reach=18)


@dataclass(frozen=True)
class Inputs:
    """What the curves and the surface are functions of.

    Attributes:
        owners: ``[D]``, counted from 0. The levels of a factor share one, and so share a scale.
        names: The covariates that each owner reads.
        scales: Each owner's likely inverse lengthscale, before the outcome is seen.
        curved: The inputs that are numbers with more than two values.
    """

    warp: Warp
    owners: np.ndarray
    names: list[list[str]]
    scales: np.ndarray
    curved: list[int]

    @classmethod
    def of(cls, working: Working) -> Self | None:
        """The covariates, if they are few. Otherwise the first components of spectra, or else the most telling."""
        data = working.observations
        standard, owners = Standard.of(data)
        X, table = data.sites.X, data.schema.covariates
        Z = standard(X).numpy()
        owners = np.where(np.ptp(Z, axis=0) > 0, owners, -1)
        chosen = np.unique(owners[owners >= 0])
        if not are_few(len(chosen), len(Z)):
            values, vectors = principal_components(Z)
            if are_spectra(values, *Z.shape):
                count = count_real_components(values, *Z.shape)
                weights, names = values[:count] ** 0.5, [table.names[j] for j in chosen]
                warp = Warp.of(X, standard.slopes(X.new_tensor(vectors[:, :count].copy())))
                each = np.arange(len(weights))
                return cls(warp, each, [names] * len(each), weights / np.linalg.norm(weights), each.tolist())
            chosen = most_telling(Z, working.values.numpy(), owners)
        if len(chosen) == 0:
            return None
        used = np.flatnonzero(np.isin(owners, chosen))
        is_level = np.array([table.names[j] in table.levels for j in owners[used]])
        matrix = standard.slopes(X.new_tensor(1.0 * (np.arange(len(owners))[:, None] == used)))
        curved = [j for j, column in enumerate(used) if not is_level[j] and len(np.unique(Z[:, column])) > 2]
        scales = np.full(len(chosen), len(chosen) ** -0.5)
        names_of = [[table.names[j]] for j in chosen]
        return cls(Warp.of(X, matrix, is_level), np.searchsorted(chosen, owners[used]), names_of, scales, curved)

    def _covariates(self, owners: np.ndarray) -> list[str]:
        return list(dict.fromkeys(name for owner in owners for name in self.names[owner]))

    def curves(self, data: Observations) -> Block | None:
        """One for each numeric input, with a variance of its own."""
        if not self.curved:
            return None
        names, warp = self._covariates(self.owners[self.curved]), self.warp.select(self.curved)
        basis, spectrum = Surfaces.of("curves", names, data, warp, len(self.curved), _CURVE_KNOTS)
        block = Block.of(basis, _CURVE_VARIANCE, spectrum)
        owners = np.arange(len(self.curved)).repeat(basis.width // len(self.curved))
        return replace(block, parameters=block.parameters | block.departures(owners, _DEPARTURE))

    def surface(self, data: Observations, scales: Tensor) -> Block:
        """The surface in all the inputs, for their owners' inverse lengthscales."""
        warp = self.warp.scaled(scales.cpu()[torch.from_numpy(self.owners)])
        knots = int(np.clip(len(data.y) // _ROWS_PER_KNOT, *_SURFACE_KNOTS))
        basis, spectrum = Surfaces.of("interactions", self._covariates(self.owners), data, warp, 1, knots)
        return Block.of(basis, SURFACE_VARIANCE, spectrum)


def richest_part(shrinkage: Shrinkage | None, g: int) -> str:
    """How far candidate g of a flexible fit goes: "slopes", "curves" or "interactions"."""
    spans = shrinkage.spans() if shrinkage else ()
    present = {
        basis.plain.label for basis, span in spans if shrinkage and shrinkage.log_variances[g, span].amax() > ABSENT
    }
    return next((label for label in ("interactions", "curves") if label in present), "slopes")
