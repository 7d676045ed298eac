"""Standard units, in which the priors of the terms hold whatever the units of the data are."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..inputs import Column, Columns, Observations, Place, distance_per_unit, space_units, typical_step
from ..kernels import distances


class Axis(NamedTuple):
    """A column other than space, along which some term measures distance.

    Attributes:
        origin: Its smallest value.
        unit: The geometric mean of its resolution and its spread.
        speed: The standard distance in space that one such unit counts as.
        at_stations: True if most rows revisit a place at another value of it.
    """

    origin: float
    unit: float
    speed: float
    at_stations: bool


@dataclass(frozen=True)
class Units:
    """What the columns are divided by.

    Attributes:
        centre: ``[d]``, of space.
        space: ``[d]``. From `space_units`.
        is_plain: True for plain axes with different spreads. Their kernels always hold an anisotropy, if only the
            identity, so that the `state_dict` of a proposal from any release fills them.
    """

    columns: Columns
    centre: np.ndarray
    space: np.ndarray
    axes: dict[Column, Axis]
    is_plain: bool = False

    @classmethod
    def of(cls, data: Observations, axes: Iterable[Column]) -> "Units":
        space = data.array(Place.SPACE)
        centre, units = space.mean(0), space_units(space, data.schema.ground_axes)
        places = (space - centre) / units
        found = {column: _axis(places, data.array(column)[:, 0]) for column in axes}
        is_plain = not data.schema.ground_axes and np.ptp(space.std(0)) > 0
        return cls(data.schema.columns, centre, units, found, bool(is_plain))

    def standard_space(self, coords: Tensor) -> Tensor:
        space = coords[..., self.columns[Place.SPACE]]
        return (space - space.new_tensor(self.centre)) / space.new_tensor(self.space)

    def layout(self, coords: np.ndarray, anisotropy: np.ndarray) -> np.ndarray:
        """Space, and then the other axes, in one metric in which to find neighbours."""
        space = (coords[:, self.columns[Place.SPACE]] - self.centre) / self.space
        others = [
            (coords[:, self.columns[column]] - axis.origin) / axis.unit * axis.speed
            for column, axis in self.axes.items()
        ]
        return np.hstack([space @ anisotropy, *others])


def _axis(places: np.ndarray, values: np.ndarray) -> Axis:
    origin = values.min()
    values = values - origin
    step = typical_step(places, values)
    resolution = step or values.std() / 10
    unit = math.sqrt(values.std() * resolution) or 1.0
    return Axis(origin, unit, distance_per_unit(places, values / unit), step is not None)


@dataclass(frozen=True)
class Pairs:
    """All the pairs of sites within each of some blocks, as the optimiser sees them.

    Attributes:
        coords: ``[blocks, size, d]``, in the caller's units.
        distance: ``[blocks, size, size]``, over space, in standard units and under the form's anisotropy.
        kept: The matrices that depend on no parameter. They outlive one form, and must not be changed.
    """

    units: Units
    coords: Tensor
    distance: Tensor
    kept: dict[Hashable, Tensor] = field(default_factory=dict)

    def column(self, column: Column) -> Tensor:
        return self.coords[..., self.units.columns[column]]

    def keep(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]

    def isotropic_distance(self) -> Tensor:
        """The distance over space in standard units, without the anisotropy."""
        space = self.units.standard_space(self.coords)
        return self.keep(Place.SPACE, lambda: distances(space, space))

    def lag(self, column: Column) -> Tensor:
        """The distance along one of the axes, in standard units."""
        values = self.column(column)
        return self.keep(column, lambda: (values - values.mT).abs_().div_(self.units.axes[column].unit))
