"""Map the density of nests from their places alone.

    python examples/nests.py [FOLDER]

The folder has points.csv, with x and y in km; window.geojson; and elevation.tif, waterdist.tif and vegetation.tif.
Without it, the data is simulated.
"""

import sys
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import rioxarray
import shapely

import torchstack as ts

if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    places, window = (
        pd.read_csv(folder / "points.csv")[["x", "y"]].to_numpy(),
        gpd.read_file(folder / "window.geojson").geometry[0],
    )
    layers = {
        name: rioxarray.open_rasterio(folder / f"{name}.tif") for name in ("elevation", "waterdist", "vegetation")
    }
    classes = ["vegetation"]
else:
    places, window = np.random.default_rng(0).normal(0.5, 1, (150, 2)), shapely.Point(0, 0).buffer(2.5)
    places, layers, classes = places[shapely.contains_xy(window, *places.T)], None, []

nests = gpd.GeoSeries.from_xy(*places.T)
stack = ts.geo.fit_pattern(nests, window, layers, categorical=classes)
density = ts.geo.predict_grid(stack, window, 0.05, layers, quantiles=[], skip_missing=True)
print(f"The map holds {0.05**2 * density['mean'].sum().item():.0f} nests, and {len(nests)} were found.")

figure, axes = plt.subplots(1, 3, figsize=(15, 4), layout="compressed")
outline = gpd.GeoSeries([window])
nests.plot(ax=outline.boundary.plot(ax=axes[0], color="0.3", linewidth=1), markersize=4, color="black")
ts.plot.field(density["mean"], boundary=outline, label="nests for each km²", ax=axes[1])
ts.plot.field(density["stddev"], boundary=outline, label="standard deviation", cmap="magma", ax=axes[2])
for ax in axes:
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/nests.png")
