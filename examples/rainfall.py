"""Summer rainfall in North America, on the sphere, with elevation and a standard error for each station.

The data is `NorthAmericanRainfall` from the R package fields, as a CSV file with the columns lon, lat, elevation,
precip and precip_se.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the CSV file")

rain = pd.read_csv(parser.parse_args().path)
sites, log_rain, X = rain[["lon", "lat"]], np.log(rain.precip).rename("log rainfall"), rain[["elevation"]]
variance = (rain.precip_se / rain.precip) ** 2  # of the logarithm
stack = ts.fit(sites, log_rain, X, lonlat=True, relative_noise=variance / variance.median())
signal = stack.predict(sites, X, target="signal")  # at the stations, since only they have an elevation
figure, axes = plt.subplots(2, 2, figsize=(14, 8), layout="constrained")
ts.plot.mean(sites, signal, ax=axes[0, 0])

print(stack)
ts.plot.stddev(sites, signal, ax=axes[0, 1], norm="log")
ts.plot.semivariogram(stack, ax=axes[1, 0])
ts.plot.calibration(stack.held_out, log_rain, ax=axes[1, 1])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/rainfall.png")
