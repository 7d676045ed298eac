"""A map larger than memory: from two GeoTIFF layers to a GeoTIFF of the mean, its spread and three quantiles."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import rioxarray
from common import in_new_process, main, report, timed
from distributed import Client, LocalCluster

import torchstack as ts

SPACING, CORNER, CRS = 10, np.array([500_000, 5_000_000]), 32632
SITES, CHUNK, EAGER_SIDE = 3000, 512, 1500


def _covariates(x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    return {"height": np.sin(x / 900) * np.cos(y / 1300), "wetness": np.cos(x / 170 + y / 260)}


def _prepare(folder: Path, side: int) -> None:
    """Write the layers, on a grid that is a little off the map's, and a default fit."""
    west, north = CORNER + [-23, SPACING * side + 23]
    size, transform = side + 5, rasterio.Affine(SPACING, 0, west, 0, -SPACING, north)
    profile = {"width": size, "height": size, "count": 1, "dtype": "float32", "crs": CRS, "transform": transform}
    steps = SPACING * (np.arange(size) + 0.5)
    for name, values in _covariates(west + steps, north - steps[:, None]).items():
        with rasterio.open(folder / f"{name}.tif", "w", driver="GTiff", tiled=True, nodata=-9999, **profile) as file:
            file.write(values.astype("float32"), 1)
    rng = np.random.default_rng(0)
    x, y = (CORNER + SPACING * side * rng.random((SITES, 2))).T
    X = pd.DataFrame(_covariates(x, y))
    outcome = X.height - X.wetness / 2 + np.sin(x / 2500) * np.sin(y / 1900) + 0.3 * rng.normal(size=SITES)
    ts.fit(gpd.GeoSeries.from_xy(x, y, crs=CRS), outcome, X).save(folder / "stack")


def _map(folder: Path, side: int, chunks: int | None) -> float:
    """The seconds for each million cells."""
    stack, predict_grid = ts.load(folder / "stack"), ts.geo.predict_grid

    def job() -> None:
        layers = {
            name: rioxarray.open_rasterio(folder / f"{name}.tif", chunks=chunks) for name in ("height", "wetness")
        }
        result = predict_grid(stack, (*CORNER, *CORNER + SPACING * side), SPACING, layers, chunks=chunks)
        ts.raster.save(result, folder / "map.tif", dtype="float32")

    return timed(job)[1] / side**2 * 1e6


def _on_cluster(folder: Path, side: int, workers: int) -> float:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})  # as the manual advises
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster):
        return _map(folder, side, CHUNK)


def chunks(arguments: argparse.Namespace) -> None:
    """The map in memory is a corner of the same grid, since the whole would not fit."""
    with TemporaryDirectory() as name:
        folder, side = Path(name), arguments.side
        in_new_process(_prepare, folder, side)
        eager, _, eager_peak = in_new_process(_map, folder, min(EAGER_SIDE, side), None)
        lazy, _, peak = in_new_process(_map, folder, side, CHUNK)
        report(f"GiB for {side**2:,} cells; in memory, {eager_peak:.2f} for {EAGER_SIDE**2:,}", peak, high=1.5)
        report(f"time for a cell over that in memory, {lazy:.2f} and {eager:.2f} µs", lazy / eager, high=1.3)
        one, two = (_on_cluster(folder, side, workers) for workers in (1, 2))
        report(f"speed-up of two one-thread workers, {one:.2f} to {two:.2f} µs a cell", one / two, low=1.7)


if __name__ == "__main__":
    main(__doc__, [chunks], side={"type": int, "default": 4500, "help": "of the map, in cells"})
