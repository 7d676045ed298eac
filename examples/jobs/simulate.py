"""Write simulated files for the five jobs into the current folder."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from scipy.special import expit

rng, CRS = np.random.default_rng(0), 32632


def waves(x, y):
    return np.sin(6 * x) * np.cos(4 * y) + 0.5 * np.sin(11 * x + 9 * y)


def on_ground(x, y, side):
    """From the unit square to metres."""
    return 500_000 + side * x, 5_200_000 + side * y


def write_points(name, x, y, side, **columns):
    gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*on_ground(x, y, side)), crs=CRS).to_file(name)


def write_raster(name, formula, side):
    axis = (np.arange(50) + 0.5) / 50
    east, north = on_ground(axis, axis[::-1], side)
    xr.DataArray(formula(axis, axis[::-1, None]), {"y": north, "x": east}).rio.write_crs(CRS).rio.to_raster(name)


def height(x, y):
    return 200 + 60 * x**3 + 15 * np.sin(13 * y)


x, y = rng.uniform(0.1, 0.85, (2, 120))
cadmium = 0.5 * np.exp(1.2 * waves(x, y) + 0.3 * rng.normal(size=120))
clay = 100 * expit((210 - height(x, y)) / 25 - 1 + 0.3 * waves(y, x) + 0.15 * rng.normal(size=120))
qualifier = np.where(cadmium < 0.2, "<", "")
write_points("samples.gpkg", x, y, 800, cadmium=cadmium.clip(0.2), qualifier=qualifier, clay=clay)
corners = on_ground(np.array([0.05, 0.9, 0.97, 0.5, 0.08]), np.array([0.08, 0.05, 0.8, 0.93, 0.85]), 800)
gpd.GeoSeries([shapely.Polygon(np.transpose(corners))], crs=CRS).to_file("site.gpkg")
write_raster("height.tif", height, 800)

(x, y), tested = rng.random((2, 100)), rng.integers(20, 80, 100)
write_points("villages.gpkg", x, y, 1e5, tested=tested, positive=rng.binomial(tested, expit(waves(x, y) - 1.5)))
x, y = np.indices((4, 4)).reshape(2, -1) / 4
boxes = shapely.box(*on_ground(x, y, 1e5), *on_ground(x + 0.25, y + 0.25, 1e5))
gpd.GeoSeries(boxes, crs=CRS).to_file("districts.gpkg")
write_raster("people.tif", lambda x, y: 100 * np.exp(waves(y, x)), 1e5)

x, y = np.indices((15, 15)).reshape(2, -1) * 2.0
pd.DataFrame({"x": x, "y": y, "depth": 50 + 10 * x}).to_csv("cells.csv", index=False)
(x, y), year = rng.uniform(0, 28, (2, 240)), np.repeat([2019, 2021, 2023], 80)
is_present = rng.random(240) < expit((16 - x) / 3)
density = is_present * rng.gamma(2, 20, 240) * np.exp(waves(x / 60, y / 60) + (year - 2021) * y / 80)
pd.DataFrame({"year": year, "x": x, "y": y, "depth": 50 + 10 * x, "density": density}).to_csv("tows.csv", index=False)
