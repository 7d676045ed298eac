"""Write a map as a GeoTIFF, strip by strip."""

import os
import zlib
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from ..storage import replacing
from .georeference import rio


def save(layers: xr.Dataset | xr.DataArray, path: str | os.PathLike[str], **options: Any) -> None:
    """Write a GeoTIFF with a band for each layer. A map in chunks is computed one row of chunks at a time.

    GDAL can miss a failed write, as on a full disk. So the file is read back. A failure leaves any older one whole.

    Args:
        layers: A map. A further dimension, such as ``quantile`` or ``draw``, gives a band for each of its steps.
        path: The file.
        options: Keywords for ``rasterio.open``, such as ``dtype="float32"`` or ``compress="deflate"``.

    Example:
        >>> grid = xr.DataArray(coords={"y": [0.9, 0.5], "x": [0.2, 0.4, 0.6]}, dims=("y", "x"))
        >>> raster.save(raster.predict(ts.fit(coords, y, candidates=candidates), grid), folder / "map.tif")
    """
    if not isinstance(layers, xr.Dataset | xr.DataArray):
        raise TypeError(f"layers must be an xarray.Dataset or a DataArray; got {type(layers).__name__}")
    if own := sorted(options.keys() & {"nodata", "count", "height", "width", "crs", "transform"}):
        raise ValueError(f"save takes {', '.join(own)} from the map, where NaN marks no data; leave that out")
    place = rio(layers)
    import rasterio

    dims, (height, width) = (place.y_dim, place.x_dim), place.shape
    bands = _bands(layers, dims)
    profile: dict[str, Any] = {"driver": "GTiff", "dtype": "float64", "tiled": True, "BIGTIFF": "IF_SAFER"} | options
    profile |= {"nodata": np.nan, "count": len(bands), "height": height, "width": width}
    if np.dtype(profile["dtype"]).kind != "f":
        raise ValueError(f"dtype must be 'float32' or 'float64', which have NaN for no data; got {profile['dtype']!r}")
    sizes = bands.chunksizes.get(dims[0], [height])
    windows = [((end - size, end), (0, width)) for size, end in zip(sizes, accumulate(sizes), strict=True)]

    with replacing(path) as draft:
        written = 0
        with rasterio.open(draft, "w", crs=place.crs, transform=place.transform(recalc=True), **profile) as file:
            file.descriptions = tuple(bands)
            for number, band in enumerate(bands.values(), 1):
                file.update_tags(number, **{key: x for key, x in band.attrs.items() if key.startswith("class_")})
            for window in windows:
                strip = bands.isel({dims[0]: slice(*window[0])}).compute()
                values = np.ascontiguousarray([band.data for band in strip.values()], profile["dtype"])
                file.write(values, window=window)
                written = _checksum(values, written)
        with rasterio.open(draft) as file:
            found = 0
            for window in windows:
                found = _checksum(file.read(window=window), found)
        if found != written:
            raise OSError(f"cannot save to {path}: the file does not hold what was written; is the disk full?")


def _bands(layers: xr.Dataset | xr.DataArray, dims: tuple[str, str]) -> xr.Dataset:
    """Two-dimensional layers, named as "mean" or "quantiles_0.5"."""
    found = {}
    for name, layer in (layers if isinstance(layers, xr.Dataset) else {layers.name or "band": layers}).items():
        layer = layer.transpose(..., *dims)
        labels = [layer[dim].to_numpy() for dim in layer.dims[:-2]]
        for index in np.ndindex(layer.shape[:-2]):
            parts = [name, *(own[j] for own, j in zip(labels, index, strict=True))]
            found["_".join(map(str, parts))] = layer.variable[index]
    return xr.Dataset(found).unify_chunks()


def _checksum(values: np.ndarray, so_far: int) -> int:
    """NaN has many bit patterns."""
    return zlib.crc32(np.where(np.isnan(values), np.inf, values).tobytes(), so_far)
