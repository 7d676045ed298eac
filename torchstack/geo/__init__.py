"""Fits, maps and field averages, with GeoPandas and rioxarray. Whatever has a CRS is taken to the fit's.

Results have ``mean`` and ``stddev``, a ``quantile_0.025`` for each quantile, and an ``above_500`` for the chance of
exceeding each threshold. With several outcomes, each name starts with its outcome's.
"""

from ..runtime.extras import needs_extra

with needs_extra("geo", "geopandas rioxarray"):
    from .fitting import fit
    from .maps import predict_areas, predict_grid, predict_points, totals
    from .patterns import fit_pattern

__all__ = ["fit", "fit_pattern", "predict_areas", "predict_grid", "predict_points", "totals"]
