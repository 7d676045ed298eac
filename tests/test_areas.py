"""Means and totals over polygons, with rasters of weights and covariates."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from reference import close

import torchstack as ts

RNG = np.random.default_rng(0)
ORIGIN = np.array([5e5, 5e6])
SITES = ORIGIN + 4000 * RNG.random((60, 2))
SHAPES = [
    shapely.Polygon(ORIGIN + [[130, 210], [2930, 470], [1510, 3333]]),
    shapely.Point(ORIGIN + 3000).buffer(700).difference(shapely.Point(ORIGIN + 3100).buffer(200)),
    shapely.box(*(ORIGIN + 1010), *(ORIGIN + 1035)) | shapely.box(*(ORIGIN + 300), *(ORIGIN + 600)),
]
AREAS = gpd.GeoSeries(SHAPES, index=list("abc"), crs=32633)


def raster(step, shift=0, values=None):
    axis = np.arange(step / 2 - shift, 4200, step)
    values = RNG.uniform(0, 9, (len(axis), len(axis))) if values is None else np.full((len(axis), len(axis)), values)
    return xr.DataArray(values, {"y": ORIGIN[1] + axis[::-1], "x": ORIGIN[0] + axis}, ("y", "x")).rio.write_crs(32633)


def boxes(layer):
    half, (x, y) = float(layer.x[1] - layer.x[0]) / 2, np.meshgrid(layer.x, layer.y)
    return shapely.box(x - half, y - half, x + half, y + half).ravel()


def shares(layer):
    """[areas, cells], by cutting every cell."""
    return shapely.area(shapely.intersection(np.array(SHAPES)[:, None], boxes(layer))) / shapely.area(boxes(layer))


@pytest.fixture(scope="module")
def stack():
    """The response is 1 + 2 × depth, almost exactly."""
    depth = pd.DataFrame({"depth": RNG.uniform(0, 9, 60)})
    y = 1 + 2 * depth.depth + 1e-7 * RNG.normal(size=60)
    return ts.fit(
        gpd.GeoSeries.from_xy(*SITES.T, crs=32633), y, depth, candidates=ts.grid(decay=1e-3, nu=1.5, noise_ratio=1)
    )


@pytest.mark.parametrize("step", [50, 700])
def test_every_cell_of_a_covariate_counts_by_its_covered_share(stack, step):
    depth = raster(step, 7)
    covered = shares(depth)
    found = ts.geo.predict_areas(stack, AREAS, {"depth": depth})
    close(found["mean"], 1 + 2 * covered @ depth.values.ravel() / covered.sum(1), 1e-6)


@pytest.mark.parametrize("step", [50, 700])
def test_weights_count_by_their_share_and_no_data_is_nobody(stack, step):
    people = raster(step, 13)
    people = people.where(people > 2, -9999).rio.write_nodata(-9999)
    living = shares(people) @ people.values.clip(0).ravel()
    found = ts.geo.predict_areas(stack, AREAS, {"depth": 3.0}, weights=people, total=True)
    close(found["mean"], 7 * living, 1e-6)
    assert list(found.index) == list("abc") and (found.lower <= found.upper).all()


def test_weights_and_a_covariate_on_different_grids_are_overlaid_exactly(stack):
    people, depth = raster(300, 40), raster(210, 5)
    overlay = gpd.overlay(
        *(gpd.GeoDataFrame({name: x.values.ravel()}, geometry=boxes(x)) for name, x in (("n", people), ("d", depth)))
    )
    amounts = shapely.area(shapely.intersection(np.array(SHAPES)[:, None], overlay.geometry.values)) * overlay.n.values
    found = ts.geo.predict_areas(stack, AREAS, {"depth": depth}, weights=people)
    close(found["mean"], 1 + 2 * amounts @ overlay.d.values / amounts.sum(1), 1e-6)


def test_weights_in_degrees_keep_their_amounts(stack):
    west, south, east, north = AREAS.to_crs(4326).total_bounds
    x, y = np.linspace(west - 0.01, east + 0.01, 40), np.linspace(south - 0.01, north + 0.01, 40)
    people = xr.DataArray(np.ones((40, 40)), {"y": y, "x": x}, ("y", "x")).rio.write_crs(4326)
    found = ts.geo.predict_areas(
        stack, AREAS, {"depth": raster(30, values=3.0)}, weights=people, total=True, num_draws=9
    )
    close(found["mean"] / 7, shapely.area(AREAS.to_crs(4326).values) / (x[1] - x[0]) / (y[1] - y[0]), 1e-3)


@pytest.mark.parametrize("crs", [32633, 4326, 3857, 2263, None])
def test_without_weights_a_total_is_by_square_kilometres_on_the_ground(crs):
    around = gpd.GeoSeries.from_xy(*(RNG.random((30, 2)) / 10 + ([-74, 40.7] if crs == 2263 else [15, 45])).T, crs=4326)
    area = gpd.GeoSeries([around.union_all().convex_hull], crs=4326)
    size = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(area[0])[0]) / 1e6 if crs else area[0].area
    points, area = (x.to_crs(crs) if crs else x.set_crs(None, allow_override=True) for x in (around, area))
    fit = ts.fit(points, 5 + RNG.normal(size=30))
    mean, total = (ts.geo.predict_areas(fit, area, total=x) for x in (False, True))
    close(total[["mean", "stddev", "upper"]].values / size, mean[["mean", "stddev", "upper"]].values, 2e-3)


def test_a_districts_total_is_that_of_its_cells():
    people, sites = raster(100), gpd.GeoSeries.from_xy(*SITES.T, crs=32633)
    stack = ts.fit(sites, RNG.binomial(20, 0.2 + (SITES[:, 0] - 5e5) / 1e4), family="binomial", trials=20)
    district = shapely.box(*ORIGIN, *(ORIGIN + 2500))
    found = ts.geo.predict_areas(stack, [district], weights=people, total=True, num_draws=3000)
    centres = shapely.get_coordinates(shapely.centroid(boxes(people)))
    inside = shapely.contains_xy(district, *centres.T)
    cells = stack.totals(centres[inside], weights=people.values.ravel()[inside], num_draws=3000)
    close(found["mean"], cells.mean)
    close(found.stddev / cells.stddev.item(), 1, 0.08)


def test_an_area_with_nobody_has_a_total_of_zero_and_no_mean_and_needs_no_covariates(stack):
    people = raster(100, values=1.0).where(lambda x: (x.x < 502_200) | (x.y < 5_002_200))
    depth = xr.full_like(people, 3.0).where(people.notnull())
    with pytest.warns(UserWarning, match="no weight in row 1, so their totals are 0"):
        total = ts.geo.predict_areas(stack, AREAS, {"depth": depth}, weights=people, total=True)
    assert total.loc["b", ["mean", "stddev", "upper"]].tolist() == [0, 0, 0]
    with pytest.warns(UserWarning, match="no weight in row 1"):
        mean = ts.geo.predict_areas(stack, AREAS, {"depth": depth}, weights=people)["mean"]
    assert mean.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        (raster(100) - 1, ValueError, "negative or infinite cells"),
        (raster(100)[:, :20], ValueError, "'weights' does not cover"),
        (raster(100, values=0.0), ValueError, "0 or missing in all"),
        (raster(100, values="a"), TypeError, "must hold amounts"),
        ([1, 2, 3], TypeError, "must be a raster"),
    ],
)
def test_bad_weights_are_refused(stack, weights, error, message):
    with pytest.raises(error, match=message):
        ts.geo.predict_areas(stack, AREAS, {"depth": 3.0}, weights=weights)


@pytest.mark.parametrize("fit_crs", [4326, 32660])
@pytest.mark.parametrize("area_crs", [4326, 3832, 3338])
def test_an_area_over_the_date_line_has_one_total_in_every_crs(fit_crs, area_crs):
    lon, lat = np.random.default_rng(0).uniform([175, 55], [185, 65], (60, 2)).T
    sites = gpd.GeoSeries.from_xy((lon + 180) % 360 - 180, lat, crs=4326).to_crs(fit_crs)
    stack, box = ts.fit(sites, lon - 170 + 0.01 * np.sin(99 * lat)), shapely.box(178, 58, 182, 60).segmentize(0.05)
    area = gpd.GeoSeries([box], crs=4326).to_crs(area_crs)
    size = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box)[0]) / 1e6
    close(ts.geo.predict_areas(stack, area, total=True)["mean"] / size, 10, 5e-3)
    for west, count in ((-180, 360), (0, 360), (170, 20)):
        axes = {"y": np.arange(50.5, 70), "x": west + 0.5 + np.arange(count)}
        ones = xr.DataArray(np.ones((20, count)), axes, ("y", "x")).rio.write_crs(4326)
        close(ts.geo.predict_areas(stack, area, weights=ones, total=True)["mean"], 80, 5e-3)
    if fit_crs == 4326:
        assert ts.geo.predict_grid(stack, area, 0.5)["mean"].count() == 32
