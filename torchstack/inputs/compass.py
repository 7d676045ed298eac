"""East and north, in the columns that a kernel sees."""

import math

import numpy as np

from .columns import Place
from .observations import Observations


def compass(data: Observations) -> np.ndarray:
    """``[2, space]``, unit steps east and north at the centre of the sites; on a line, the one step along it."""
    space = data.schema.space
    if not data.schema.lonlat:
        steps = np.eye(min(space, 2), space)
        return steps[[1, 0]] if data.schema.north_first else steps
    x, y, z = data.array(Place.SPACE)[:, :3].mean(0)
    longitude = math.atan2(y, x)
    latitude = math.atan2(z, math.hypot(x, y))
    up = [math.cos(longitude), math.sin(longitude), math.tan(latitude)]
    east = [-math.sin(longitude), math.cos(longitude), 0]
    north = np.cross(up, east)
    return np.array([east, north / np.linalg.norm(north)]) @ np.eye(3, space)
