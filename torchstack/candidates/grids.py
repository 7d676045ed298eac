"""Product grids of Matérn candidates."""

from itertools import product
from typing import Any

import numpy as np
from scipy.special import betaincinv
from torch import Tensor, nn

from ..inputs import Request, as_tensor, read_data, refuse_several
from ..kernels import Matern, effective_argument
from .model import Candidates, ConjugateGP, as_candidates
from .variogram import diameter, sill_and_nugget

PAPER_NU = (0.5, 1.0, 1.5, 1.75)
_RANGES = 0.1, 0.35, 1.2  # as shares of the sites' extent
_NOISE_RATIOS = 0.005, 0.05, 0.5, 5
_COUNT_VARIANCES = (0.5, 0.1), (0.2, 0.6), (0.05, 2.5)  # noise ratios, and sills on a log or logit scale


def grid(*, decay: Any, nu: Any, noise_ratio: Any, sill: Any = None) -> nn.ModuleList:
    """Every combination, with `decay` changing slowest. Candidates with the same decay and ν share a kernel.

    Args:
        decay: A number or a sequence.
        nu: A number or a sequence.
        noise_ratio: A number or a sequence.
        sill: A number or a sequence, to fix σ² as in `ConjugateGP`.

    Example:
        >>> ts.grid(decay=[3, 14], nu=[0.5, 1.5], noise_ratio=[0.1, 1])[2]
        ConjugateGP(Matern(nu=1.5, decay=3), noise_ratio=0.1)
    """
    decays, nus, ratios = _axis(decay, "decay"), _axis(nu, "nu"), _axis(noise_ratio, "noise_ratio")
    kernels = [Matern(smoothness, decay=rate) for rate in decays for smoothness in nus]
    sills = [None] if sill is None else _axis(sill, "sill")
    return nn.ModuleList(
        ConjugateGP(kernel, ratio, sill=each) for kernel, ratio, each in product(kernels, ratios, sills)
    )


def scaled_grid(extent: float | Tensor, anisotropy: Any = None, for_counts: bool = False) -> Candidates:
    """Short to long, rough and smooth, and from little noise to much, for sites that have this extent."""
    kernels = [Matern(nu, effective_range=x * extent, anisotropy=anisotropy) for x in _RANGES for nu in (0.5, 1.5)]
    variances = _COUNT_VARIANCES if for_counts else [(ratio, None) for ratio in _NOISE_RATIOS]
    return as_candidates(ConjugateGP(kernel, ratio, sill=sill) for kernel, (ratio, sill) in product(kernels, variances))


def variogram_grid(
    coords: Any, y: Any, X: Any = None, *, intercept: bool = True, lonlat: bool | None = None
) -> nn.ModuleList:
    """The paper's 4 × 4 × 4 grid, from the extent of the sites and the residual semivariogram.

    The effective ranges span 0.1 to 0.6 of the largest distance at every ν. The arguments are those of `fit`.

    Example:
        >>> len(ts.variogram_grid(coords, y, X))
        64
    """
    data = read_data(Request(coords, y, X, trend="linear", intercept=intercept, lonlat=lonlat, device="cpu"))
    refuse_several(data.y, "variogram_grid")
    ends = effective_argument(PAPER_NU[0]) / 0.6, effective_argument(PAPER_NU[-1]) / 0.1
    decay = np.linspace(*ends, 4) / diameter(data.sites.coords)
    return grid(decay=decay, nu=PAPER_NU, noise_ratio=noise_ratios(*sill_and_nugget(data)))


def noise_ratios(sill: float, nugget: float) -> np.ndarray:
    """Quantiles of nugget / sill, for inverse gamma variables with these means and a common rate."""
    rate = max(sill, nugget)
    share = betaincinv(rate / sill + 1, rate / nugget + 1, [0.05, 0.35, 0.65, 0.95])
    return share / (1 - share)


def _axis(values: Any, name: str) -> Tensor:
    axis = as_tensor(values, name)
    if axis.ndim > 1 or axis.numel() == 0:
        raise ValueError(f"{name} must be a number or a sequence that is not empty; got shape {list(axis.shape)}")
    return axis.reshape(-1)
