"""Ways to make a list of candidates."""

from .grids import grid, variogram_grid
from .proposals import propose

__all__ = ["grid", "propose", "variogram_grid"]
