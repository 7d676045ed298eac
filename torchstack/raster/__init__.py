"""Grids, with xarray: predict onto one, fill its gaps, or save it.

A grid is a two-dimensional ``DataArray`` whose dimensions have coordinates, or a cube with a third that holds dates or
is called "time" or "t". Covariate layers are a ``Dataset``, or a dict of ``DataArray``, on the same grid.
Results keep the grid's coordinates, order and CRS, and those of its attributes that still hold. A cell is missing if it
is NaN or masked, holds a declared no-data value, or lies outside the valid range. The manual has the details.
"""

from ..runtime.extras import needs_extra

with needs_extra("raster", "xarray"):
    from .maps import fill, predict
    from .saving import save

__all__ = ["fill", "predict", "save"]
