"""Summer rainfall in North America, on the sphere, with a standard error for each station.

PATH is `NorthAmericanRainfall` from the R package fields, as a CSV file with the columns lon, lat, precip and
precip_se. Without it the stations are simulated.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts


def simulate() -> pd.DataFrame:
    setting = ts.experiments.Setting(decay=5, nu=1, sill=0.3, nugget=0.003, coefficients=[7.5])
    coords, logs, _ = ts.experiments.simulate(setting, 1000, num_test=0).train
    table = pd.DataFrame(coords.numpy() * [50, 20] + [-122, 30], columns=["lon", "lat"])
    return table.assign(precip=logs.exp().numpy(), precip_se=0.055 * logs.exp().numpy())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
rain = pd.read_csv(path) if (path := parser.parse_args().path) else simulate()
stations = gpd.GeoSeries.from_xy(rain.lon, rain.lat, crs="EPSG:4326")
region = stations.union_all().buffer(3).buffer(-2)  # in degrees
variance = np.square(rain.precip_se / rain.precip)  # of the logarithm

stack = ts.fit(stations, rain.precip, family="lognormal", relative_noise=variance / variance.median())
layers = ts.geo.predict_grid(stack, region, spacing=0.2, target="response")

print(stack)
figure, axes = plt.subplots(2, 2, figsize=(14, 9), layout="constrained")
ts.plot.field(layers["mean"] / 10, label="summer rainfall (mm)", ax=axes[0, 0])
ts.plot.field(
    layers["stddev"] / layers["mean"], label="relative error", cmap="magma", norm="log", sites=stations, ax=axes[0, 1]
)
ts.plot.semivariogram(stack, directions=[0, 90], ax=axes[1, 0])
ts.plot.calibration(stack.held_out, rain.precip, ax=axes[1, 1])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/rainfall.png")
