"""The sites as a reader knows them, and values drawn over them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..inputs import Observations, Place, unbroken_longitudes
from ..plot.common import Literal, label_axes
from ..plot.maps import Coded, field, frame_map
from .pictures import new_axes, new_map


class Places(NamedTuple):
    """The ``[n, d]`` coordinates of the rows, east first and in degrees for a ``lonlat`` fit; and their names."""

    points: np.ndarray
    names: list[str]
    in_degrees: bool = False

    @classmethod
    def of(cls, data: Observations) -> "Places":
        points, schema = data.schema.to_map(data.column(Place.SPACE)), data.schema
        names = list(schema.coords.names)
        if not schema.coords.named:
            names = ["x", "y", *(f"coordinate {j + 1}" for j in range(2, len(names)))][: len(names)]
        if schema.lonlat:
            points = np.column_stack([unbroken_longitudes(points[:, 0].round(9)), points[:, 1].round(9), points[:, 2:]])
            return cls(points, ["longitude", "latitude", *names[2:]], in_degrees=True)
        order = [1, 0, *range(2, len(names))] if schema.north_first else list(range(len(names)))
        return cls(points, [names[j] for j in order])

    @property
    def axes(self) -> list[int]:
        """The first two coordinates that vary: those of a map, or the one of a transect."""
        spans = np.ptp(self.points, axis=0)
        return np.flatnonzero(spans > 1e-12 * np.abs(self.points).max(0))[:2].tolist() or [0]

    def draw(self, points: np.ndarray, values: np.ndarray | Coded, label: str, **style: Any) -> Axes:
        """Values at ``[m, d]`` points: as colours on a map, or as dots against the one coordinate."""
        names, shown = [self.names[j] for j in self.axes], points[:, self.axes]
        if len(names) == 1:
            ax = new_axes()
            values, classes = values if isinstance(values, Coded) else (values, None)
            ax.plot(shown, values, ".")
            if classes is not None:
                ax.set_yticks(range(len(classes)), classes.names, parse_math=False)
            label_axes(ax, names[0], label)
            return ax
        width, height = np.ptp(self.points[:, self.axes], axis=0)
        ax = field(shown, values, label=Literal(label), ax=new_map(width, height), **style)
        frame_map(ax, self.points[:, self.axes], names)
        ax.tick_params(labelsize="small")
        return ax
