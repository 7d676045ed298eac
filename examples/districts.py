"""The number of people infected in each district, from a simulated village survey and a raster of the population."""

from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import torchstack as ts

CRS, SIDE = "EPSG:32633", 120_000
rng, axis = np.random.default_rng(0), np.arange(1000, SIDE, 2000)
grid = xr.DataArray(coords={"y": 500_000 + axis, "x": 400_000 + axis}, dims=("y", "x"))
people = grid.copy(data=200 * np.exp(9 * gaussian_filter(rng.normal(size=grid.shape), 2)))
risk = grid.copy(data=expit(25 * gaussian_filter(rng.normal(size=grid.shape), 7) - 1.5))

places = rng.uniform(0, SIDE, (150, 2)) + [400_000, 500_000]
tested, at_villages = rng.integers(20, 100, 150), dict(zip("xy", map(xr.DataArray, places.T), strict=True))
positive = rng.binomial(tested, risk.sel(at_villages, method="nearest"))
villages = gpd.GeoSeries.from_xy(*places.T, crs=CRS)
country = shapely.box(400_000, 500_000, 400_000 + SIDE, 500_000 + SIDE)
districts = villages[:14].voronoi_polygons(extend_to=country).intersection(country)

stack = ts.fit(villages, positive, family="binomial", trials=tested)
infected = ts.geo.predict_areas(stack, districts, weights=people, total=True)
prevalence = ts.geo.predict_areas(stack, districts, weights=people, thresholds=[0.2])

print(infected.drop(columns="geometry").round())
print(f"In all, {infected['mean'].sum():,.0f} people; the truth is {(people * risk).sum().item():,.0f}.")
figure, axes = plt.subplots(1, 3, figsize=(15, 4), layout="compressed")
ts.plot.field(people, boundary=districts, label="people in a cell", ax=axes[0])
infected.plot("mean", legend=True, legend_kwds={"label": "people infected"}, ax=axes[1])
colours = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1, "edgecolor": "0.4"}
prevalence.plot(
    "above_0.2", legend=True, legend_kwds={"label": "chance of a prevalence above 20%"}, ax=axes[2], **colours
)
for ax in axes:
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/districts.png")
