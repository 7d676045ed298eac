"""The forms of kernel that are proposed, with their parameters by name, for coordinates of unit spread."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from ..kernels import Matern, TwoScale


class Parameter(NamedTuple):
    """A normal prior, the furthest that a value may lie from its centre, and its standard error in relative terms."""

    centre: float
    width: float
    reach: float
    step: float


PARAMETERS = {
    "noise_ratio": Parameter(centre=-2, width=3, reach=14, step=3),  # its log
    "decay": Parameter(centre=1.5, width=2, reach=9, step=2),  # the log of the inverse lengthscale
    "long_decay": Parameter(centre=0.5, width=1.5, reach=7, step=4),  # its log, with two scales
    "share": Parameter(centre=0, width=2, reach=9, step=3),  # the logit of the short scale's share of the sill
    "shape": Parameter(centre=0, width=0.7, reach=5, step=1),  # the anisotropy's matrix logarithm, in `trace_free`
}


@dataclass(frozen=True)
class Form:
    """A kernel and a noise ratio. The names in `values` say whether it has two scales, and whether it is isotropic."""

    nu: float
    values: dict[str, Any]
    loss: float = math.inf

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def but(self, nu: float | None = None, **values: Any) -> "Form":
        merged = self.values | values
        return Form(nu or self.nu, {name: merged[name] for name in PARAMETERS if name in merged})

    def flatten(self, values: dict[str, Any]) -> np.ndarray:
        """One vector for the optimiser, from a number or an array for each of this form's parameters."""
        return np.hstack([np.broadcast_to(values[name], np.shape(own)) for name, own in self.values.items()]).astype(
            float
        )

    def at(self, vector: Any) -> "Form":
        """The inverse of `flatten`, for an array or a tensor."""
        values, start = {}, 0
        for name, own in self.values.items():
            values[name] = vector[start : start + len(own)] if np.ndim(own) else vector[start]
            start += np.size(own)
        return Form(self.nu, values)

    def kernel(self, basis: Tensor, unit: float = 1) -> Matern | TwoScale:
        values = {name: torch.as_tensor(x, dtype=basis.dtype, device=basis.device) for name, x in self.values.items()}
        anisotropy = torch.linalg.matrix_exp(basis @ values["shape"]) if "shape" in values else None
        short = Matern(self.nu, lengthscale=unit / values["decay"].exp(), anisotropy=anisotropy)
        if "share" not in values:
            return short
        return TwoScale(short, values["long_decay"].exp() / unit, values["share"].sigmoid())

    def with_long_scale(self, reach: float, variance: float) -> "Form":
        """With the long scale's range and variance multiplied, and the short scale and nugget as they were."""
        growth = variance + (1 - variance) * expit(self["share"])  # of the sill
        factors = {"noise_ratio": growth, "long_decay": reach, "share": variance}
        return self.but(**{name: self[name] - math.log(factor) for name, factor in factors.items()})


def trace_free(d: int) -> Tensor:
    """An orthonormal basis ``[d, d, count]`` of the symmetric matrices with zero trace."""
    basis = np.zeros((d, d, d * (d + 1) // 2 - 1))
    for k, (i, j) in enumerate(combinations(range(d), 2)):
        basis[i, j, k] = basis[j, i, k] = math.sqrt(0.5)
    for i in range(1, d):
        basis[range(i + 1), range(i + 1), -i] = np.array([1] * i + [-i]) / math.sqrt(i * (i + 1))
    return torch.from_numpy(basis)
