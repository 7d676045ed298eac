"""A candidate while its parameters are being fitted."""

import math
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from gpytorch.kernels import Kernel

from ..inputs import as_number, as_tensor


@dataclass(frozen=True)
class Parameter:
    """A normal prior for the log of a positive parameter. The optimiser starts at its centre.

    Args:
        centre: The mean of the log.
        width: Its standard deviation.
        reach: The furthest that the log may lie from the centre.

    Example:
        >>> about_a_tenth = ts.terms.Parameter(centre=-2.3, width=1)
    """

    centre: float
    width: float
    reach: float = 12

    def __post_init__(self) -> None:
        as_tensor(self.centre, "a parameter's centre")
        as_number(self.width, "a parameter's width")
        as_number(self.reach, "a parameter's reach")


class Decay(Parameter):
    """The prior of an inverse lengthscale over space. The optimiser also bounds it by the spacing of the sites."""


class Rate(Parameter):
    """The prior of an inverse lengthscale along another column. A smoother proposal starts with a larger one."""


@dataclass(frozen=True)
class Form:
    """The parameters of all the terms, and the noise ratio, as plain numbers for data in standard units.

    Attributes:
        nu: The smoothness over space: 0.5, 1.5 or 2.5.
        values: The parameters by name. All are unconstrained: logs, a logit, or a stretch.
        stretches: The anisotropy is exp(Σ value × matrix). This holds each such value's symmetric matrix. Those whose
            names start with the same word share a prior, which is the same in all their directions.
        others_isotropic: True if the anisotropy is the field's alone. Otherwise all the terms share it.
        along_nu: The smoothness along other columns than space.
        given: The kernel of a given candidate, which stands in for the field.
        fixed: The names of the values that the optimiser must leave as they are.
    """

    nu: float
    values: dict[str, float]
    stretches: dict[str, np.ndarray] = field(default_factory=dict)
    others_isotropic: bool = False
    along_nu: float = 0.5
    given: Kernel | None = None
    fixed: frozenset[str] = frozenset()

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def but(self, nu: float | None = None, **values: float) -> "Form":
        """A copy with some changes."""
        return replace(self, nu=nu or self.nu, values=self.values | values)

    def with_stretches(self, stretches: dict[str, np.ndarray]) -> "Form":
        """The same kernel, with more parameters of anisotropy, which start at 0."""
        return replace(self, values=dict.fromkeys(stretches, 0.0) | self.values, stretches=stretches | self.stretches)

    def positions_of(self, other: "Form") -> list[int] | None:
        """Where the other's values are among these, if it is the same form but for stretches that are 0 here."""
        settings = [(form.nu, form.along_nu, form.others_isotropic, id(form.given)) for form in (self, other)]
        if settings[0] != settings[1] or not other.values.items() <= self.values.items():
            return None
        if any(name not in self.stretches or self[name] for name in self.values.keys() - other.values.keys()):
            return None
        if not all(np.array_equal(x, self.stretches.get(name, ())) for name, x in other.stretches.items()):
            return None
        return [list(self.values).index(name) for name in other.values]

    def _logarithm(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the anisotropy's matrix logarithm."""
        total = np.zeros((d, d))
        for name, matrix in self.stretches.items():
            total += self[name] * matrix
        return np.linalg.eigh(total)

    def anisotropy(self, d: int) -> np.ndarray:
        """The ``[d, d]`` matrix A, for which a step h has the length ‖hA‖."""
        if not self.stretches:
            return np.eye(d)
        values, vectors = self._logarithm(d)
        return vectors * np.exp(values) @ vectors.T

    def metric_derivatives(self, d: int) -> np.ndarray:
        """``[stretches, d, d]``, each the F for which the derivative of ‖hA‖² in that stretch is (hA) F (hA)′.

        In the eigenvectors of log A, F is the stretch's matrix times 2 sinh(λ_i − λ_j) / (λ_i − λ_j).
        """
        values, vectors = self._logarithm(d)
        gaps = values[:, None] - values + 1e-30
        matrices = np.reshape(list(self.stretches.values()), (-1, d, d))
        rotated = vectors.T @ matrices @ vectors
        return vectors @ (rotated * 2 * np.sinh(gaps) / gaps) @ vectors.T


def axis_stretch(j: int, d: int) -> np.ndarray:
    """The stretch that lengthens one axis against the others. Like every stretch it has unit norm and no trace."""
    return np.diag((np.arange(d) == j) - 1 / d) / math.sqrt(1 - 1 / d)


def shear(i: int, j: int, d: int) -> np.ndarray:
    """The stretch along the diagonal of two axes."""
    matrix = np.zeros((d, d))
    matrix[i, j] = matrix[j, i] = math.sqrt(0.5)
    return matrix


def all_stretches(directions: np.ndarray) -> dict[str, np.ndarray]:
    """An orthonormal basis of the stretches within the span of some orthonormal ``[d, count]`` directions."""
    count = directions.shape[1]
    own = [np.pad(-axis_stretch(j, j + 1), (0, count - j - 1)) for j in range(1, count)]
    own += [shear(i, j, count) for i, j in combinations(range(count), 2)]
    return {f"ground {k}": directions @ matrix @ directions.T for k, matrix in enumerate(own)}
