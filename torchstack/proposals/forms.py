"""The forms of kernel that are proposed, with their parameters by name."""

import math
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..kernels import Matern, TwoScale


class Parameter(NamedTuple):
    """A weak prior's centre and width, and the furthest that a value may lie from that centre."""

    centre: float
    width: float
    reach: float


# For coordinates of unit spread.
PARAMETERS = {
    "noise_ratio": Parameter(centre=-2, width=3, reach=14),  # its log
    "decay": Parameter(centre=1.5, width=2, reach=9),  # the log of the inverse lengthscale
    "long_decay": Parameter(centre=0.5, width=1.5, reach=7),  # its log, with two scales
    "share": Parameter(centre=0, width=2, reach=9),  # the logit of the short scale's share of the sill
    "sill": Parameter(centre=0, width=2, reach=14),  # its log, where known noise stops it from being integrated out
    # The logs of the terms of `SpaceTime` and `Varying`. A rate is an inverse lengthscale in time.
    "time_rate": Parameter(centre=0, width=2.5, reach=10),
    "region": Parameter(centre=-1, width=2.5, reach=12),
    "region_rate": Parameter(centre=-0.5, width=2.5, reach=10),
    "lasting": Parameter(centre=-1, width=2.5, reach=12),
    "lasting_decay": Parameter(centre=1.5, width=1.5, reach=8),
    "station": Parameter(centre=-2, width=2.5, reach=12),
    "slope": Parameter(centre=-2, width=3, reach=12),  # these two are followed by the coefficient's number
    "slope_decay": Parameter(centre=1, width=1.5, reach=7),
}
STRETCH = Parameter(centre=0, width=0.7, reach=12)  # every other name: a term of the anisotropy's matrix logarithm


@dataclass(frozen=True)
class Form:
    """A kernel and a noise ratio.

    Attributes:
        nu: 0.5, 1.5 or 2.5.
        values: By name. With "share" and "long_decay" there are two scales.
        stretches: For each further name, the symmetric matrix that its value multiplies.
        time_nu: The smoothness in time, if there is any.
    """

    nu: float
    values: dict[str, float]
    stretches: dict[str, np.ndarray] = field(default_factory=dict)
    time_nu: float = 0.5

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def but(self, nu: float | None = None, **values: float) -> "Form":
        return replace(self, nu=nu or self.nu, values=self.values | values)

    def with_stretches(self, stretches: dict[str, np.ndarray]) -> "Form":
        """The same kernel, with more freedom."""
        return replace(self, values=dict.fromkeys(stretches, 0.0) | self.values, stretches=stretches | self.stretches)

    def with_long_scale(self, reach: float, variance: float) -> "Form":
        """With the long scale's range and variance multiplied, and the short scale and nugget as they were."""
        growth = variance + (1 - variance) * expit(self["share"])  # of the sill
        factors = {"noise_ratio": growth, "long_decay": reach, "share": variance, "sill": 1 / growth}
        return self.but(
            **{name: self[name] - math.log(factor) for name, factor in factors.items() if name in self.values}
        )

    def _logarithm(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(sum((self[name] * matrix for name, matrix in self.stretches.items()), np.zeros((d, d))))

    def anisotropy(self, d: int) -> np.ndarray:
        values, vectors = self._logarithm(d)
        return vectors * np.exp(values) @ vectors.T

    def metric_slopes(self, d: int) -> np.ndarray:
        """``[stretches, d, d]``: the derivatives of a squared distance, as quadratic forms in the stretched step."""
        values, vectors = self._logarithm(d)
        gaps = values[:, None] - values + 1e-30
        rotated = vectors.T @ np.reshape(list(self.stretches.values()), (-1, d, d)) @ vectors
        return vectors @ (rotated * 2 * np.sinh(gaps) / gaps) @ vectors.T

    def kernel(self, units: np.ndarray) -> Matern | TwoScale:
        """For coordinates that have unit spread once divided by `units`."""
        unit, anisotropy = np.exp(np.log(units).mean()), None
        if self.stretches or np.ptp(units) > 0:
            anisotropy = (unit / units)[:, None] * self.anisotropy(len(units))
        short = Matern(self.nu, lengthscale=unit / math.exp(self["decay"]), anisotropy=anisotropy)
        if "share" not in self.values:
            return short
        return TwoScale(short, math.exp(self["long_decay"]) / unit, expit(self["share"]))


def axis_stretch(j: int, d: int) -> np.ndarray:
    """Lengthens one axis against the others. Like every stretch it has unit norm, and keeps volumes."""
    return np.diag((np.arange(d) == j) - 1 / d) / math.sqrt(1 - 1 / d)


def all_stretches(directions: np.ndarray) -> dict[str, np.ndarray]:
    """The stretches within the span of some orthonormal ``[d, count]`` directions."""
    count = directions.shape[1]
    own = {f"axis{j}": axis_stretch(j, count) for j in range(count if count > 2 else 1)}
    for i, j in combinations(range(count), 2):
        own[f"shear{i},{j}"] = np.zeros((count, count))
        own[f"shear{i},{j}"][[i, j], [j, i]] = math.sqrt(0.5)
    return {name: directions @ matrix @ directions.T for name, matrix in own.items()}
