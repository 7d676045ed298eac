"""Log zinc in the soil of the Meuse's flood plain, with a covariate and a factor.

The data is `meuse` from the R package sp, as a CSV file with the columns x, y, zinc, dist and ffreq.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the CSV file")

soil = pd.read_csv(parser.parse_args().path, dtype={"ffreq": "category"})
sites, log_zinc, X = soil[["x", "y"]], np.log(soil.zinc).rename("log zinc"), soil[["dist", "ffreq"]]
stack = ts.fit(sites, log_zinc, X)
figure, axes = plt.subplots(2, 2, figsize=(12, 10), layout="constrained")
# The covariates are known at the samples only, so the map is of the signal there, without the noise.
ts.plot.mean(sites, stack.predict(sites, X, target="signal"), ax=axes[0, 0])

print(stack)
ts.plot.semivariogram(stack, ax=axes[0, 1])
ts.plot.intervals(stack.held_out, log_zinc, ax=axes[1, 0])
ts.plot.weights(stack, ax=axes[1, 1])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/meuse.png")
