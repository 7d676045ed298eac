"""A curve or a surface that the user asks for."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..inputs import Observations
from ..terms import Parameter
from .block import Block, TrendTerm
from .surfaces import Surfaces, Warp

_CURVE_KNOTS = 30
_SURFACE_KNOTS = 100


@dataclass(frozen=True, init=False)
class Smooth(TrendTerm):
    """A curve in one numeric column of X, or a surface in several. How much it bends is fitted.

    It is a Matérn 3/2 process in the warped columns, on top of their slopes. Beyond the data it goes on straight, and
    its interval widens. See `Stack.effect`.

    Args:
        *columns: Their names or positions.
        variance: Fixes its variance, as a share of the sill.

    Example:
        >>> values, effect = ts.fit(coords, y, X, terms=[ts.Smooth(0)]).effect(0)
        >>> effect.mean.shape == values.shape
        True
    """

    columns: tuple[Any, ...]

    name = "smooth"
    variance_prior = Parameter(centre=-1, width=3, reach=18)

    def __init__(self, *columns: str | int, variance: float | None = None) -> None:
        if not columns or any(isinstance(column, list | tuple) for column in columns):
            raise TypeError(f"Smooth takes columns of X, as in Smooth('depth') or Smooth('a', 'b'); got {columns}")
        vars(self).update(columns=columns, variance=variance)
        self.__post_init__()

    @property
    def label(self) -> str:
        return f"{self.name} ({', '.join(self.columns)})"

    def bound(self, data: Observations) -> Self:
        table, names = data.schema.covariates, list[str]()
        for column in self.columns:
            name, positions = data.schema.find_covariate(column, "Smooth")
            if name in table.levels or name in table.groups:
                raise ValueError(f"Smooth needs numbers, but the column {name!r} is categorical; try Random({name!r})")
            if name in names:
                raise ValueError(f"Smooth has the column {name!r} twice; list it once")
            values = data.sites.X[:, positions[0]]
            if values.amin() == values.amax():
                raise ValueError(f"Smooth has the column {name!r}, which is constant; drop that term")
            names.append(name)
        return type(self)(*names, variance=None if self.variance is None else float(self.variance))

    def blocks(self, data: Observations) -> list[Block]:
        X, positions = data.sites.X, [data.schema.positions[name][0] for name in self.columns]
        matrix = X.new_tensor(1.0 * (np.arange(X.shape[1])[:, None] == positions))
        warp = Warp.of(X, matrix).scaled(len(positions) ** -0.5)
        knots = _CURVE_KNOTS if len(positions) == 1 else _SURFACE_KNOTS
        basis, spectrum = Surfaces.of(self.label, self.columns, data, warp, 1, knots)
        return [Block.of(basis, self.variance_prior, spectrum, self.variance)]
