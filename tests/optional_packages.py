"""The packages that a machine may lack. Whatever needs one is skipped there, by its name."""

from doctest import UnexpectedException
from importlib.util import find_spec

OPTIONAL = {
    *("affine", "arviz", "cftime", "dask", "distributed", "geopandas", "hypothesis", "lightning", "matplotlib"),
    *("netCDF4", "pandas", "polars", "pyproj", "pyro", "rasterio", "rdata", "rioxarray", "shapely", "xarray", "zarr"),
    "botorch",
}
MISSING = {name for name in OPTIONAL if find_spec(name) is None}


def missing_package(error):
    """The optional package whose absence caused an error, or None."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and (package := str(error.name).partition(".")[0]) in MISSING:
            return package
        error = error.exc_info[1] if isinstance(error, UnexpectedException) else error.__context__
    return None
