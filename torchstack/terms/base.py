"""A term as its user writes it, and as a model holds it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar

from ..inputs import Observations, as_number
from .factor import Covariance, Factor
from .form import Form, Parameter
from .units import Pairs


@dataclass(frozen=True)
class Term(ABC):
    """One summand of the latent field: a Gaussian process with the covariance σ² λ Π_f factor_f(s, s′).

    A subclass is a frozen dataclass with a `name` and `factors`. Its parameters are then fitted, its row is in the
    summary, and it is saved, with every family and solver.

    Args:
        variance: λ, as a share of the sill σ². By default it is fitted.

    Attributes:
        name: Its row in the summary, followed there by the covariates that it uses.
        variance_prior: That of λ.

    Example:
        >>> class Curve(ts.terms.Term):
        ...     name = "curve"
        ...
        ...     def factors(self):
        ...         return [ts.terms.Along(0)]
        >>> list(ts.fit(coords, y, X, trend="linear", terms=[Curve()]).tables()["terms"].index)
        ['field', 'curve (X0)', 'nugget']
    """

    name: ClassVar[str]
    variance_prior: ClassVar[Parameter] = Parameter(centre=-1, width=2.5)
    variance: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.variance is None and self.__dataclass_fields__["variance"].default is None:
            object.__setattr__(self, "variance", type(self).variance)  # a subclass may set it as it sets its name
        if isinstance(self.variance, bool | str):
            raise TypeError(f"a term's variance must be a number, as a share of the sill; got {self.variance!r}")
        if self.variance is not None:
            as_number(self.variance, "a term's variance")

    @abstractmethod
    def factors(self) -> Sequence[Factor]:
        """Those whose product is its correlation. Each takes a different column."""

    def suits(self, data: Observations) -> bool:
        """For a term in `DEFAULT_TERMS`, whether the proposals for this data have it."""
        return True

    def summand(self, proposed: bool) -> "Summand":
        """What it adds to a model, whose candidates are either `proposed` or given."""
        variance = self.variance_prior if self.variance is None else float(self.variance)
        return Summand(self.name, variance, self._listed_factors(), variance_given=self.variance is not None)

    def _listed_factors(self) -> tuple[Factor, ...]:
        """`factors`, which may also give one alone."""
        factors: Any = self.factors()
        return tuple(factors) if isinstance(factors, Iterable) else (factors,)


@dataclass(frozen=True)
class Summand:
    """A term with nothing left open. This is what a recipe holds and saves, so loading needs no subclass of `Term`.

    Attributes:
        variance: λ, or its prior if it is to be fitted. The field has None, since its variance is the sill itself.
        prefix: Sets the name of λ apart from those of other terms.
        variance_given: True if the caller stated λ.
    """

    name: str
    variance: Parameter | float | None
    factors: tuple[Factor, ...]
    prefix: str = ""
    variance_given: bool = False

    @property
    def covariates(self) -> tuple[int, ...]:
        """The positions, among the kernel's covariates, of those that it uses."""
        return tuple(factor.column for factor in self.factors if isinstance(factor.column, int))

    def priors(self) -> dict[str, Parameter]:
        """The priors of all its parameters, by their names in a form."""
        found = {self.prefix + "variance": self.variance} if isinstance(self.variance, Parameter) else {}
        for factor in self.factors:
            found |= factor.priors()
        return found

    def log_variance(self, form: Form) -> float | None:
        if isinstance(self.variance, Parameter):
            return form[self.prefix + "variance"]
        return None if self.variance is None else math.log(self.variance)

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        """λ times the product of the factors, with its derivatives."""
        product = reduce(Covariance.times, (factor.evaluate(form, pairs) for factor in self.factors))
        log_variance = self.log_variance(form)
        if log_variance is None:
            return product
        variance = math.exp(log_variance)
        value = variance * product.value
        derivatives = {name: variance * x for name, x in product.derivatives.items()}
        if isinstance(self.variance, Parameter):
            derivatives[self.prefix + "variance"] = value
        return Covariance(value, derivatives)
