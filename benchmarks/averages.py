"""Readings over polygons and depths, and patterns of points. `benin` and `gorillas` need --data."""

import argparse
import sys
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray
import shapely
import xarray as xr
from common import in_new_process, main, report, timed
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from sklearn.linear_model import PoissonRegressor

import torchstack as ts

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.sweep.places import any_field, means_over, tiling  # noqa: E402

FINE = (np.indices((60, 60)).reshape(2, -1).T + 0.5) / 60
CLASSES = ["aspect", "heat", "slopetype", "vegetation"]


def _districts(seed: int, count: int, family: str) -> tuple[Any, np.ndarray, dict[str, Any], Any]:
    """Polygons, their readings, the keywords of a fit, and the true response as a function."""
    rng = np.random.default_rng(seed)
    field, shapes = any_field(rng, rng.uniform(0.2, 0.8), nu=(0.5, 1.5)[seed % 2]), tiling(rng, count)
    if family == "gaussian":
        return gpd.GeoSeries(shapes), means_over(shapes, field) + 0.1 * rng.normal(size=count), {}, field

    def rate(at: np.ndarray) -> np.ndarray:
        return np.exp(0.7 * field(at))

    expected = 100 * count * shapely.area(shapes)
    y = rng.poisson(expected * means_over(shapes, rate))
    return gpd.GeoSeries(shapes), y, {"family": family, "exposure": expected}, rate


def polygons(arguments: argparse.Namespace) -> None:
    for family in ("gaussian", "poisson"):
        rows = []
        for seed in range(arguments.seeds):
            shapes, y, options, truth = _districts(seed, 100, family)
            maps = [ts.fit(x, y, **options).predict(FINE, target="response") for x in (shapes, shapes.centroid)]
            rows.append(
                [score(x, truth(FINE)).item() for score in (ts.metrics.coverage, ts.metrics.rmse) for x in maps]
            )
        ours, centroids, error, their_error = np.array(rows).T
        report(f"{family}: coverage of the fine cells", ours.mean(), 0.92, 0.98)
        report(f"{family}: of the rough fields alone", ours[::2].mean())
        report(f"{family}: from centroids", centroids.mean())
        report(f"{family}: RMSE over that from centroids", np.mean(error / their_error), high=1)


def _fit_districts(count: int) -> float:
    shapes, y, options, _ = _districts(0, count, "poisson")
    y = np.random.default_rng(1).poisson(y * np.random.default_rng(2).gamma(50, 1 / 50, count))  # effects of their own
    return timed(lambda: ts.fit(shapes, y, **options))[1]


def _fit_mixed() -> float:
    shapes, y, _, field = _districts(0, 300, "gaussian")
    rng = np.random.default_rng(1)
    points = rng.random((30_000, 2))
    places = gpd.GeoSeries([*shapes, *shapely.points(points)])
    y = np.r_[y, field(points) + 0.1 * rng.normal(size=len(points))]
    return timed(lambda: ts.fit(places, y))[1]


def scale(_: argparse.Namespace) -> None:
    (few, *_), (many, _, memory) = (in_new_process(_fit_districts, count) for count in (300, 3000))
    report("3,000 districts of counts: seconds", many, high=60)
    report("GiB", memory, high=3)
    report("over 300 districts", many / few, high=15)
    seconds, _, memory = in_new_process(_fit_mixed)
    report("300 polygons beside 30,000 points: seconds", seconds)
    report("GiB", memory)


def depth(arguments: argparse.Namespace) -> None:
    """Sixty boreholes of five horizons each, with a steep profile. The truth is that of new boreholes."""
    layers, rows = [(0, 5), (5, 15), (15, 30), (30, 60), (60, 100), (0, 100)], []
    for seed in range(arguments.seeds // 2):
        rng = np.random.default_rng(seed)
        field = any_field(rng, 0.5, 1.5, dimensions=3)

        def mean(places: np.ndarray, top: Any, bottom: Any, field: Any = field) -> np.ndarray:
            slices = [top + (bottom - top) * share + 0 * places[:, 0] for share in (np.arange(40) + 0.5) / 40]
            return np.mean([np.exp(1.5 * np.exp(-z / 20) + 0.5 * field(np.c_[places, z / 200])) for z in slices], 0)

        ends = np.c_[np.zeros(60), np.cumsum(rng.uniform(0.5, 1.5, (60, 5)) * [10, 15, 20, 25, 40], 1)]
        places, top, bottom = rng.random((60, 2)).repeat(5, 0), ends[:, :-1].ravel(), ends[:, 1:].ravel()
        y, new = mean(places, top, bottom) * rng.lognormal(-0.005, 0.1, 300), rng.random((200, 2))
        fits = [ts.fit(places, y, depth=x, family="lognormal") for x in ((top, bottom), (top + bottom) / 2)]
        for layer in layers:
            truth = mean(new, *layer)
            maps = [
                x.predict(new, depth=z, target="response") for x, z in zip(fits, (layer, np.mean(layer)), strict=True)
            ]
            scores = [ts.metrics.coverage(maps[0], truth), *(x.mean.sum() / truth.sum() for x in maps)]
            rows.append([*map(float, scores), *(ts.metrics.rmse(x, truth).item() for x in maps)])
    found = np.reshape(rows, (-1, len(layers), 5)).mean(0)
    columns = ["coverage", "total", "total from middles", "RMSE", "RMSE from middles"]
    print(pd.DataFrame(found, list(map(str, layers)), columns).round(3).to_string())


def benin(arguments: argparse.Namespace) -> None:
    """The cells are not on a grid in this plane. So each is a pixel of a fine raster, which alone has any weight."""
    folder = arguments.data / "benin_children"
    cells, shapes = pd.read_csv(folder / "cells.csv"), gpd.read_file(folder / "areas.geojson")
    shapes, places = shapes.set_crs(None, allow_override=True), cells[["x", "y"]].to_numpy()
    cells["access"] = np.log1p(cells.access)
    x, y = (np.arange(low - 2, high + 2, 0.25) for low, high in shapes.total_bounds.reshape(2, 2).T)
    column, row = (np.rint((own - axis[0]) / 0.25).astype(int) for own, axis in zip(places.T, (x, y), strict=True))

    # A total is of the cells whose centres it holds, so a pixel on a border must go whole to one side.
    pixels = shapely.box(x[column] - 0.125, y[row] - 0.125, x[column] + 0.125, y[row] + 0.125)
    own = [shapely.union_all(pixels[cells.area_id == area]) for area in shapes.area_id]
    shapes.geometry = shapely.union(shapely.difference(shapes.geometry.to_numpy(), shapely.union_all(pixels)), own)

    def raster(values: Any) -> xr.DataArray:
        image = np.zeros((len(y), len(x)))
        image[row, column] = values
        return xr.DataArray(image, {"y": y, "x": x})

    layers, totals = {name: raster(cells[name]) for name in ("access", "evi", "temperature")}, shapes.value.round()
    even = cells.groupby("area_id").truth.transform("mean") - cells.truth
    report("an even spread: RMSE", np.sqrt(np.mean(even**2)))
    report("an even spread: MAE", even.abs().mean())
    found = ts.geo.fit(shapes, totals, layers, weights=raster(1), family="poisson").predict(
        places, cells, target="response"
    )
    errors = found.mean.numpy() - cells.truth
    misses = np.abs(np.bincount(cells.area_id, found.mean)[shapes.area_id] / shapes.value - 1)
    report("RMSE", np.sqrt(np.mean(errors**2)), high=np.sqrt(np.mean(even**2)))
    report("MAE", errors.abs().mean(), high=even.abs().mean())
    report("coverage of the cells", ts.metrics.coverage(found, cells.truth).item())
    report("median miss of a total", misses.median())
    report("largest miss of a total", misses.max(), high=0.01)


def gorillas(arguments: argparse.Namespace) -> None:
    """Each fold is a thinning, so the other four predict it with a quarter of their intensity."""
    folder = arguments.data / "gorillas"
    nests, window = pd.read_csv(folder / "points.csv"), gpd.read_file(folder / "window.geojson").geometry[0]
    layers = {
        path.stem: rioxarray.open_rasterio(path).squeeze("band", drop=True) for path in sorted(folder.glob("*.tif"))
    }
    pixels = xr.Dataset(layers).to_dataframe().reset_index()[["x", "y", *layers]]
    inside = shapely.contains_xy(window, pixels.x, pixels.y) & pixels.notna().all(axis=1)
    pixels, area = pixels[inside], window.area / inside.sum()
    nearest = KDTree(pixels[["x", "y"]]).query(nests[["x", "y"]])[1]
    numbers = pixels[[name for name in layers if name not in CLASSES]]
    design = np.c_[(numbers - numbers.mean()) / numbers.std(), pd.get_dummies(pixels[CLASSES].astype(str))]
    shape, rows = (layers["heat"].sizes["y"], layers["heat"].sizes["x"]), []
    mask = inside.to_numpy().reshape(shape)

    def smoothed(counts: np.ndarray, width: float) -> np.ndarray:
        image = np.zeros(shape)
        image[mask] = counts
        return gaussian_filter(
            image / gaussian_filter(1.0 * mask, width, mode="constant", truncate=12).clip(1e-9),
            width,
            mode="constant",
            truncate=12,
        )[mask]

    for fold in range(5):
        seen, unseen = (
            np.bincount(nearest[own], minlength=len(pixels)) for own in (nests.fold != fold, nests.fold == fold)
        )
        points = gpd.GeoSeries.from_xy(nests.x, nests.y)[nests.fold != fold]
        stack = ts.geo.fit_pattern(points, window, layers, categorical=CLASSES)
        means = {"ours": area * stack.predict(pixels[["x", "y"]].to_numpy(), pixels, target="response").mean.numpy()}
        means["Poisson regression"] = (
            PoissonRegressor(alpha=1 / len(pixels), max_iter=1000).fit(design, seen).predict(design)
        )
        means |= {f"kernel {width}": smoothed(seen, width).clip(1e-300) for width in (2, 3, 4, 6, 8, 12)}
        scores = {name: unseen @ np.log(mean / 4 / area) - mean.sum() / 4 for name, mean in means.items()}
        rows.append(scores | {"total": means["ours"].sum() / seen.sum()})
    found = pd.DataFrame(rows)
    each = found.drop(columns="total").sum() / len(nests)
    report("log likelihood for each nest: the best of six kernel densities", each.filter(like="kernel").max())
    report("a Poisson regression", each["Poisson regression"])
    report("ours", each.ours, low=each.drop("ours").max())
    report("the total's largest miss", (found.total - 1).abs().max(), high=0.05)


if __name__ == "__main__":
    main(__doc__, [polygons, depth, scale, benin, gorillas], seeds={"type": int, "default": 20}, data={"type": Path})
