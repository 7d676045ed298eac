"""Standard units, in which the priors of the terms hold whatever the units of the data are."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..inputs import Column, Columns, Data, Place, distance_per_unit, typical_step
from ..kernels import Distance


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
        space: ``[d]``. Each axis has its own, so that its unit cannot matter, unless they are known to share one.
    """

    columns: Columns
    centre: np.ndarray
    space: np.ndarray
    axes: dict[Column, Axis]

    @classmethod
    def of(cls, data: Data, axes: Iterable[Column]) -> "Units":
        space = data.array(Place.SPACE)
        centre, units = space.mean(0), _space_units(space, data.schema.ground_axes)
        places = (space - centre) / units
        found = {column: _axis(places, data.array(column)[:, 0]) for column in axes}
        return cls(data.schema.columns, centre, units, found)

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


def _space_units(space: np.ndarray, shared: int) -> np.ndarray:
    """Units in which the sites are 1 from their centre, in root mean square. The first `shared` axes get the same."""
    varies = np.ptp(space, axis=0) > 1e-12 * np.abs(space).max(0)
    spread = space.std(0) * varies
    spread[:shared] = np.linalg.norm(spread[:shared]) / math.sqrt(shared or 1)
    return np.where(spread > 0, spread, spread.max() or 1) * math.sqrt(len(spread))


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
        return self.keep(Place.SPACE, lambda: Distance.apply(space, space))

    def lag(self, column: Column) -> Tensor:
        """The distance along one of the axes, in standard units."""
        values = self.column(column)
        return self.keep(column, lambda: (values - values.mT).abs_().div_(self.units.axes[column].unit))
