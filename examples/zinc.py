"""Zinc in mg/kg, which is positive and skewed: its median, and the upper end of its 95% interval.

PATH is a CSV file with the columns x, y and zinc, such as `meuse` from the R package sp.
Without it the samples are simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts


def simulate() -> pd.DataFrame:
    setting = ts.experiments.Setting(decay=7, nu=1, sill=0.5, nugget=0.05, coefficients=[6])
    coords, logs, _ = ts.experiments.simulate(setting, 200, num_test=0).train
    return pd.DataFrame(3000 * coords.numpy(), columns=["x", "y"]).assign(zinc=logs.exp().numpy())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
soil = pd.read_csv(path) if (path := parser.parse_args().path) else simulate()
axes = (np.linspace(soil[name].min(), soil[name].max(), 150) for name in "xy")
grid = pd.MultiIndex.from_product(axes, names=["x", "y"]).to_frame(index=False)
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="compressed")

stack = ts.fit(soil[["x", "y"]], soil.zinc, family="lognormal")
median, upper = stack.predict(grid).quantiles([0.5, 0.975])
ts.plot.field(grid, median, label="median of zinc (mg/kg)", ax=left)
ts.plot.field(grid, upper, label="97.5% quantile of zinc (mg/kg)", cmap="magma", ax=right)

print(stack)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/zinc.png")
