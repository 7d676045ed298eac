"""A factor of a term's covariance: a function of one named column, with its own parameters."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Column, as_tensor
from ..kernels import UNUSED_CONSTRAINT, register
from .form import Form, Parameter
from .units import Pairs, Units

DISTANCE = "distance"  # the key of the derivative in the log of the distance over space, which the anisotropy needs
FACTORS: dict[str, type["Factor"]] = {}  # every subclass, by the name that files use
_STEP = 1e-5  # of central differences, in the log of a parameter


class Covariance(NamedTuple):
    """A matrix, and its derivatives in the values of a form, by name. Those that are 0 are left out."""

    value: Tensor
    derivatives: dict[str, Tensor]

    def times(self, other: "Covariance") -> "Covariance":
        """The elementwise product, by the product rule."""
        own = {name: x * other.value for name, x in self.derivatives.items()}
        others = {name: x * self.value for name, x in other.derivatives.items()}
        return Covariance(self.value * other.value, _add(own, others))

    def plus(self, other: "Covariance") -> "Covariance":
        return Covariance(self.value + other.value, _add(self.derivatives, other.derivatives))


def _add(first: dict[str, Tensor], second: dict[str, Tensor]) -> dict[str, Tensor]:
    return first | second | {name: first[name] + second[name] for name in first.keys() & second.keys()}


class Factor:
    """A positive semi-definite function of one column at two sites. A `Term` is a product of such factors.

    A subclass sets `column` and `parameters`, and writes `formula`. Its derivatives, its GPyTorch kernel and its saved
    form all follow from those. Its attributes must be numbers or text, so that they can be saved.

    Attributes:
        column: `SPACE`, `TIME`, or the name or position of a column of X.
        parameters: The prior of each of the formula's parameters, by name. All parameters are positive.

    Example:
        >>> class Bell(ts.terms.Factor):
        ...     column = 0
        ...     parameters = {"width": ts.terms.Parameter(centre=0, width=1)}
        ...
        ...     def formula(self, first, second, width):
        ...         return (-((first - second) / width).square().sum(-1)).exp()
    """

    column: Any
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    is_described = True  # by its parameters, in the summary
    prefix = ""  # sets its parameters' names apart from those of other factors

    def __init_subclass__(cls) -> None:
        FACTORS[cls.saved_name()] = cls

    @classmethod
    def saved_name(cls) -> str:
        """Its name in files. The module is left out, since a script and a package may define the same class."""
        return f"user.{cls.__name__}" if cls.is_users() else cls.__name__

    @classmethod
    def is_users(cls) -> bool:
        """True if it comes from outside the package."""
        return not cls.__module__.startswith("torchstack.")

    def formula(self, first: Tensor, second: Tensor, *arguments: Any, **values: Any) -> Tensor:
        """The value for two sites, whose columns lie along the last dimension. The other dimensions broadcast.

        Space and time are in the fit's units, with dates as days. A covariate is standardised. The parameters come
        as keywords.
        """
        raise NotImplementedError(f"{type(self).__name__} must define formula")

    def neighbor_coordinates(self, x: Tensor, *arguments: Any, **values: Any) -> Tensor | None:
        """``[n, k]`` coordinates in which a distance of 1 is a lengthscale, so that `Vecchia` finds useful neighbours.

        By default there are none. None also lets it average clusters of sites, which few formulas can bear.
        """
        return x[:, :0]

    def loadings(self, x: Tensor, *arguments: Any, **values: Any) -> Tensor | None:
        """``[n, r]``, if the formula is the inner product of two such rows. Draws are then quicker."""
        return None

    def bound(self, column: Column, prefix: str) -> Self:
        """A copy that knows its place in one model."""
        factor = copy.copy(self)
        vars(factor).update(column=column, prefix=prefix)
        return factor

    def priors(self) -> dict[str, Parameter]:
        """The parameters' priors, by their names in a form."""
        return {self.prefix + name: prior for name, prior in self.parameters.items()}

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        """The value and its derivatives, for the optimiser."""
        x = pairs.column(self.column)
        logs = {name: form[self.prefix + name] for name in self.parameters}

        def at(**changes: float) -> Tensor:
            values = {name: x.new_tensor(math.exp(log)) for name, log in (logs | changes).items()}
            return self.formula(x[..., :, None, :], x[..., None, :, :], **values).to(x)

        if not logs:
            return Covariance(pairs.keep(self.prefix, at), {})
        derivatives = {
            self.prefix + name: (at(**{name: log + _STEP}) - at(**{name: log - _STEP})) / (2 * _STEP)
            for name, log in logs.items()
        }
        return Covariance(at(), derivatives)

    def kernel(self, form: Form, units: Units | None) -> Kernel:
        """The module that has this value, for data in the caller's units."""
        return FormulaKernel(self, [form[self.prefix + name] for name in self.parameters])


class FormulaKernel(Kernel):
    """A factor's formula as a GPyTorch kernel, from the logs of its parameters."""

    dense = True
    raw_values: Tensor

    def __init__(self, factor: Factor, logs: list[float]) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.factor = factor
        if logs:
            register(self, "raw_values", as_tensor(logs, "parameters"))

    @property
    def values(self) -> dict[str, Tensor]:
        return {name: self.raw_values[j].exp() for j, name in enumerate(self.factor.parameters)}

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: bool) -> Tensor:
        first, second = (x1, x2) if diag else (x1[..., :, None, :], x2[..., None, :, :])
        values = {name: value.to(x1) for name, value in self.values.items()}
        return self.factor.formula(first, second, **values).to(x1)

    plain_correlation = forward

    def loadings(self, x: Tensor) -> Tensor | None:
        return self.factor.loadings(x, **{name: value.to(x) for name, value in self.values.items()})

    @torch.no_grad()
    def neighbor_coordinates(self, x: Tensor) -> Tensor | None:
        return self.factor.neighbor_coordinates(x, **{name: value.to(x) for name, value in self.values.items()})

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value.item():.4g}" for name, value in self.values.items())
        values = values if self.factor.is_described else "…"
        return f"{type(self.factor).__name__}({values})"
