"""Spread the totals of districts over a map.

    python examples/children.py [FOLDER]

The folder has areas.geojson, with each polygon's `value`; and cells.csv, with x, y, truth, access, evi and temperature
for the cells that were summed. Without it, the data is simulated.
"""

import sys
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree

import torchstack as ts

if len(sys.argv) > 1:
    cells = pd.read_csv(Path(sys.argv[1]) / "cells.csv")
    areas = gpd.read_file(Path(sys.argv[1]) / "areas.geojson").set_crs(None, allow_override=True)  # they are in km
else:
    rng, corners = np.random.default_rng(0), 20 * np.indices((4, 8)).reshape(2, -1)
    cells = pd.DataFrame(2 + 4 * np.indices((20, 40)).reshape(2, -1).T, columns=["x", "y"])
    cells["access"] = 30 * rng.lognormal(np.sin(cells.x / 9) + np.cos(cells.y / 13), 0.3)
    cells["truth"] = 3000 * np.exp(-cells.y / 100) / np.sqrt(cells.access)
    totals = cells.truth.groupby([cells.x // 20, cells.y // 20]).sum().to_numpy()
    areas = gpd.GeoDataFrame({"value": totals}, geometry=shapely.box(*corners, *corners + 20))

# The cells as rasters. They need not lie on a grid in this plane, so each pixel takes the nearest.
x, y = (np.arange(low // 4 * 4 - 2, high + 4, 4) for low, high in areas.total_bounds.reshape(2, 2).T)
nearest = KDTree(cells[["x", "y"]]).query(np.stack(np.meshgrid(x, y), -1))[1]
cells["access"] = np.log1p(cells.access)  # minutes to a town
rasters = {name: xr.DataArray(column.to_numpy()[nearest], {"y": y, "x": x}) for name, column in cells.items()}
layers = {name: rasters[name] for name in ("access", "evi", "temperature") if name in rasters}

stack = ts.geo.fit(areas, areas.value.round(), layers, family="poisson", exposure=areas.area)
density = ts.geo.predict_grid(stack, areas, 4, layers, quantiles=[])["mean"]
print(f"The map holds {16 * density.sum().item():,.0f} children, and the areas {areas.value.sum():,.0f}.")

truth = (rasters["truth"] * len(cells) / areas.area.sum()).interp_like(density, "nearest").where(density.notnull())
figure, axes = plt.subplots(1, 3, figsize=(10, 6), layout="compressed", sharex=True, sharey=True)
norm = LogNorm(*density.quantile([0.01, 0.999]).to_numpy(), clip=True)
areas.plot(areas.value / areas.area, norm=norm, ax=axes[0])
images = [
    layer.plot(norm=norm, ax=ax, add_colorbar=False) for layer, ax in zip((density, truth), axes[1:], strict=True)
]
for ax, title in zip(axes, ["What was given", "The map", "What was summed"], strict=True):
    ax.set(title=title, aspect=1)
    ax.set_axis_off()
figure.colorbar(images[0], ax=axes, label="children for each km²", shrink=0.6)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/children.png")
