"""A basis with the model for its variances, and the kind of term that makes one."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..inputs import Observations
from ..terms import Factor, Parameter, Term
from .basis import Basis

TILT = Parameter(centre=0, width=0.4, reach=1.5)
_LEAST_SPECTRUM = 1e-6  # of the largest


@dataclass(frozen=True)
class Block:
    """A basis whose columns have the log prior variances Σ_k parameter_k loadings_k.

    The first parameter is the log of the term's whole variance, over that of the field and the nugget together.

    Attributes:
        parameters: By name, each one's prior and its ``[width]`` loadings.
        optional: More such parameters, which only some candidates have. With no others, only those have the block.
        variance: If the caller gave one: the term's variance, as a share of the sill. It then has no parameters.
    """

    basis: Basis
    parameters: dict[str, tuple[Parameter, np.ndarray]]
    optional: dict[str, tuple[Parameter, np.ndarray]] = field(default_factory=dict)
    variance: float | None = None

    @classmethod
    def of(
        cls, basis: Basis, prior: Parameter, spectrum: np.ndarray | None = None, variance: float | None = None
    ) -> Self:
        """With one variance. A `spectrum` has the columns' mean squares, and lets the data tilt it.

        A tilt of t multiplies each column's variance by its mean square to the power t. Above 0, it favours the
        leading columns, which are the smooth ones.
        """
        if variance is not None:
            return cls(basis, {}, variance=float(variance))
        parameters = {f"{basis.label}: variance": (prior, np.ones(basis.width))}
        if spectrum is not None and spectrum.any():
            logs = np.log(spectrum.clip(_LEAST_SPECTRUM * spectrum.max()))
            parameters[f"{basis.label}: tilt"] = TILT, logs - np.average(logs, weights=spectrum)
        return cls(basis, parameters)

    def departures(self, owners: np.ndarray, width: float) -> dict[str, tuple[Parameter, np.ndarray]]:
        """Parameters by which some groups of columns depart from the common variance. An owner of −1 has none."""
        prior = Parameter(centre=0, width=width, reach=10)
        return {f"{self.basis.label}: {j}": (prior, 1.0 * (owners == j)) for j in np.unique(owners[owners >= 0])}

    def is_in(self, values: dict[str, float]) -> bool:
        """True if a form with these values has the block."""
        return self.variance is not None or next(iter(self.parameters or self.optional)) in values

    def log_variances(self, values: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the columns as shares of the sill, and their ``[width, values]`` derivatives.

        The field may vanish beside the nugget, so a variance is fitted as a multiple of both together. Where the sill
        is a parameter, as for counts, it is fitted in the sill's own unit, and the derivatives are of λσ².
        """
        names, width = list(values), self.basis.width
        derivatives = np.zeros((width, len(names)))
        if self.variance is not None:
            derivatives[:] = [name == "sill" for name in names]
            return np.full(width, math.log(self.variance)), derivatives
        for name, (_, loadings) in (self.parameters | self.optional).items():
            if name in values:
                derivatives[:, names.index(name)] = loadings
        logs = derivatives @ list(values.values())
        if "sill" in values:
            return logs - values["sill"], derivatives
        total = np.logaddexp(0, values["noise_ratio"])
        derivatives[:, names.index("noise_ratio")] = math.exp(values["noise_ratio"] - total)
        return logs + total, derivatives


@dataclass(frozen=True)
class TrendTerm(Term):
    """A term that adds columns to the trend, and nothing to the kernel. So both solvers take it exactly."""

    def factors(self) -> list[Factor]:
        return []

    @property
    def groups(self) -> list[str | int]:
        """The columns of X that must be read as labels for it."""
        return []

    @property
    @abstractmethod
    def label(self) -> str:
        """Its row in the summary, once it is `bound`."""

    @abstractmethod
    def bound(self, data: Observations) -> Self:
        """Refuse data that it does not suit. Otherwise return a copy whose fields are names and plain numbers."""

    @abstractmethod
    def blocks(self, data: Observations) -> list[Block]:
        """From data in float64 on the host."""
