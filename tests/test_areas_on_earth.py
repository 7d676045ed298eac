"""Totals of one unit for each km², against areas that are known in closed form; and layers with holes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from reference import close

import torchstack as ts
from torchstack import geo

RNG = np.random.default_rng(0)
RADIUS = 6371
SPHERE = f"+proj=longlat +R={RADIUS}000"
POLAR = f"+proj=laea +lat_0=-90 +R={RADIUS}000"
FIJI = pyproj.Transformer.from_crs(4326, 3460, always_xy=True).transform(180, -16.5)
ISLANDS = shapely.Point(FIJI).buffer(2e4) | shapely.Point(FIJI[0] - 1.5e5, FIJI[1] - 1e5).buffer(3e4)
RING = shapely.Point(1e5, 0).buffer(2e6) - shapely.Point(9e5, 0).buffer(3e5)
AXIS = np.arange(-4900.0, 5000, 200)


def zone(west, south, east, north):
    return RADIUS**2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north]))).item()


def fit_over(shape, crs, value=lambda sites: 1):
    sites = gpd.GeoSeries([shape], crs=crs).sample_points(60, rng=0).explode(ignore_index=True)
    decay = 1e-4 if sites.crs.is_geographic else 1 / shape.length
    y = value(sites) + 1e-6 * RNG.normal(size=60)
    return ts.fit(sites, y, candidates=[ts.ConjugateGP(ts.Matern(1.5, decay=decay), 1e-8)])


@pytest.mark.parametrize(
    ("shape", "crs", "area"),
    [
        (shapely.box(600e3, 2200e3, 610e3, 2210e3), 27572, 100),  # whose base is in grads
        (shapely.box(-7e5, -11e5, -6.9e5, -10.9e5), 5514, 100),
        (shapely.box(10.9e5, 6.9e5, 11e5, 7e5), 2065, 100),
        (ISLANDS, 3460, ISLANDS.area / 1e6),
        (RING, POLAR, RING.area / 1e6),
        (shapely.box(-170, -60, 170, 80), SPHERE, zone(-170, -60, 170, 80)),
        (shapely.box(-180, -90, 180, 90), SPHERE, zone(-180, -90, 180, 90)),
        (shapely.box(170, 60, 200, 90), SPHERE, zone(170, 60, 200, 90)),
        (shapely.box(0, 0, 10, 10), "+proj=longlat +R=3396000", zone(0, 0, 10, 10) * (3396 / RADIUS) ** 2),
    ],
)
def test_a_total_has_the_polygons_area_in_any_crs(shape, crs, area):
    total = geo.predict_areas(fit_over(shape, crs), gpd.GeoSeries([shape], crs=crs), total=True, num_draws=2)
    close(total["mean"] / area, 1, 1e-3)


def test_a_polygon_around_a_pole_serves_a_fit_in_degrees():
    stack = fit_over(shapely.box(-180, -89, 180, -70), SPHERE)
    total = geo.predict_areas(stack, gpd.GeoSeries([RING], crs=POLAR), total=True, num_draws=2)
    close(total["mean"] / RING.area * 1e6, 1, 2e-3)


def test_a_mean_is_over_the_ground_and_not_over_mercators_plane():
    crs, top = f"+proj=merc +R={RADIUS}000", 1000 * RADIUS * np.arcsinh(np.tan(np.radians(70)))
    shape = shapely.box(0, 0, 5e6, top)
    stack = fit_over(shape, crs, lambda sites: np.tanh(sites.y / RADIUS / 1000))  # the sine of the latitude
    close(geo.predict_areas(stack, [shape])["mean"], np.sin(np.radians(70)) / 2, 3e-3)


def test_the_lines_that_make_valid_leaves_count_for_nothing_and_people_outside_are_counted():
    mended = shapely.make_valid(shapely.Polygon([(0, 0), (900, 0), (900, 900), (2000, 2000), (900, 900)]))
    people = xr.DataArray(np.ones((50, 50)), {"y": AXIS, "x": AXIS})
    areas = [shapely.GeometryCollection([mended]), shapely.box(-1000, 0, 0, 1000), shapely.box(-1000, 0, 0, 2000)]
    found = geo.predict_areas(fit_over(shapely.box(-3e3, -3e3, 3e3, 3e3), 3035), areas, weights=people, total=True)
    close(found["mean"], [4.5**2 / 2, 25, 50], 1e-4)
    close(found.attrs["weight_outside"], 2500 - 50 - 4.5**2 / 2, 1e-6)


def test_a_coast_or_a_pond_has_its_share_and_a_large_hole_is_refused():
    def height(x, y):
        return 600 * np.exp(-(x**2 + y**2) / 8e6)

    dem = xr.DataArray(height(AXIS, AXIS[:, None]), {"y": AXIS, "x": AXIS}).rio.write_crs(3035)
    island = gpd.GeoSeries.from_xy([0], [0], crs=3035).buffer(4000)
    sites = island.sample_points(80, rng=0).explode(ignore_index=True)
    X = pd.DataFrame({"height": height(sites.x, sites.y)})
    stack = ts.fit(sites, 18 - 0.006 * X.height + 0.1 * RNG.normal(size=80), X, trend="linear", local_sill=False)
    whole, land = geo.predict_areas(stack, island, {"height": dem}, total=True), dem.rio.clip(island, drop=False)
    found = geo.predict_areas(
        stack, island, {"height": land.where(np.maximum(abs(dem.x), abs(dem.y)) > 400)}, total=True
    )
    at_sea = (island[0] - shapely.union_all(cells_of(land))).area
    close(found["mean"] / whole["mean"], 1, 1e-3)
    close([whole["missing"][0], found["missing"][0]], [0, (at_sea + 800**2) / island[0].area], 1e-6)
    with pytest.raises(ValueError, match="'height' is missing in over 5% of some areas"):
        geo.predict_areas(stack, island, {"height": land.where(dem.x < 2000)})


def cells_of(layer):
    rows = layer.to_dataframe("value").dropna().reset_index()
    return shapely.box(rows.x - 100, rows.y - 100, rows.x + 100, rows.y + 100)


@pytest.mark.parametrize(
    "shape", [shapely.box(3.1e6, -2.1e6, 3.6e6, -1.7e6), shapely.Point(3.35e6, -1.9e6).buffer(2e5)]
)
def test_a_polygon_whose_longitudes_jump_at_180_degrees_is_the_small_one(shape):
    degrees = gpd.GeoSeries([shape], crs=3832).to_crs(4326)
    sites = gpd.GeoSeries([shape], crs=3832).sample_points(30, rng=0).explode(ignore_index=True).to_crs(4326)
    stack = ts.fit(sites, 1 + 1e-6 * np.sin(np.arange(30)), candidates=ts.grid(decay=0.01, nu=0.5, noise_ratio=1))
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(degrees[0])[0]) / 1e6
    close(geo.predict_areas(stack, degrees, total=True)["mean"] / area, 1, 1e-3)
