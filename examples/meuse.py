"""The whole GIS job: from soil samples to a GeoTIFF of zinc, each field's average, and where to sample next.

PATH is `meuse` from the R package sp, as a CSV file with the columns x, y and zinc. Without it the samples are
simulated. The boundary and the fields are drawn here; yours would come from `geopandas.read_file`.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import torchstack as ts


def simulate() -> pd.DataFrame:
    setting = ts.experiments.Setting(decay=6, nu=1, sill=0.5, nugget=0.05, coefficients=[5.9])
    coords, logs, _ = ts.experiments.simulate(setting, 155, num_test=0).train
    x, y = (coords.numpy() @ [[1200, 0], [1500, 3500]] + [178_600, 329_900]).T
    return pd.DataFrame({"x": x, "y": y, "zinc": logs.exp().numpy()})


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
table = pd.read_csv(path) if (path := parser.parse_args().path) else simulate()
soil = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs="EPSG:28992")
boundary = soil.dissolve().concave_hull(0.3).buffer(100)
west, south, east, north = boundary.total_bounds
x, y = np.meshgrid(np.arange(west, east, 300), np.arange(south, north, 300))
fields = gpd.GeoSeries(shapely.box(x, y, x + 300, y + 300).ravel(), crs=soil.crs).clip(boundary, keep_geom_type=True)
possible = boundary.sample_points(1000, rng=0).explode(ignore_index=True)
Path("output").mkdir(exist_ok=True)

stack = ts.fit(soil.geometry, soil.zinc, family="lognormal")
layers = ts.geo.predict_grid(stack, boundary, spacing=20, thresholds=[500])
layers.rio.to_raster("output/zinc.tif")
averages = ts.geo.predict_areas(stack, fields)
chosen = possible.iloc[stack.next_sites(possible, 5).tolist()]

print(stack, averages.head(), chosen, sep="\n\n")
averages.to_file("output/fields.gpkg")
figure, axes = plt.subplots(2, 3, figsize=(16, 10), layout="constrained")
ts.plot.field(layers["mean"], label="mean of zinc (mg/kg)", sites=soil, boundary=boundary, ax=axes[0, 0])
ts.plot.field(layers["above_500"], label="chance of exceeding 500 mg/kg", cmap="RdBu_r", vmin=0, vmax=1, ax=axes[0, 1])
averages.plot("mean", edgecolor="white", legend=True, legend_kwds={"label": "field average (mg/kg)"}, ax=axes[0, 2])
chosen.plot(marker="*", color="red", markersize=120, label="sample next", ax=axes[0, 2]).legend(loc="upper left")
axes[0, 2].locator_params(nbins=4)
ts.plot.semivariogram(stack, ax=axes[1, 0])
ts.plot.intervals(stack.held_out, soil.zinc, ax=axes[1, 1])
ts.plot.weights(stack, ax=axes[1, 2])
figure.savefig("output/meuse.png")
