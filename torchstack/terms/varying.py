"""A coefficient that varies over space."""

from dataclasses import dataclass, replace

from .base import Summand, Term
from .factor import Factor
from .factors import GivenKernel, Loading, OverSpace
from .form import Parameter


@dataclass(frozen=True)
class Varying(Term):
    """Let the coefficient of a column of X vary over space. ``terms=[Varying(column)]`` is ``varying=[column]``.

    It adds λ x(s) x(s′) R(s, s′) to the kernel, for the standardised x (Gelfand, Kim, Sirmans and Banerjee, 2003).
    The proposals fit λ and the range of R. A given candidate uses its own kernel for R, and λ = 1 by default.

    Args:
        column: Its name or position. A categorical column's dummies all vary.
        variance: Fixes λ, as a share of the sill.

    Example:
        >>> ts.fit(coords, y, X, terms=[ts.Varying(0)]).coefficients_at(new_coords).batch_shape
        torch.Size([5, 2])
    """

    column: str | int
    name = "varying"
    variance_prior = Parameter(centre=-2, width=3)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.column, list | tuple):
            raise TypeError(f"Varying takes one column; give one Varying for each of {self.column}")

    def factors(self) -> list[Factor]:
        return [Loading(self.column), OverSpace()]

    def summand(self, proposed: bool) -> Summand:
        if proposed:
            return super().summand(proposed)
        factors = Loading(self.column), GivenKernel()
        return replace(super().summand(proposed), variance=float(self.variance or 1), factors=factors)
