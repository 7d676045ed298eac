"""Cobalt, measured at a fifth of the sites, mapped alone and with the help of nickel and copper.

PATH is a CSV file with the columns x, y, and the logs Co, Ni and Cu, such as `moss` from the R package StatDA.
Without it the survey is simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts


def simulate() -> pd.DataFrame:
    (coords, *_), _, field, _ = ts.experiments.simulate("simulation1", 300, num_test=0)
    metals = field.numpy()[:, None] + 0.2 * np.random.default_rng(0).normal(size=(300, 3)) + [-1, 1, 2]
    return pd.DataFrame(np.c_[400 * coords.numpy(), metals], columns=["x", "y", "Co", "Ni", "Cu"])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
moss = pd.read_csv(path) if (path := parser.parse_args().path) else simulate()
sites, kept = moss[["x", "y"]], moss.index % 5 == 0
metals = moss[["Co", "Ni", "Cu"]].assign(Co=moss.Co.where(kept))

together = ts.fit(sites, metals, gaps=True)
alone = ts.fit(sites[kept], moss.Co[kept])

print(together)
axes = (np.linspace(sites[name].min(), sites[name].max(), 100) for name in "xy")
grid = pd.MultiIndex.from_product(axes, names=["x", "y"]).to_frame(index=False)
figure, panels = plt.subplots(1, 2, figsize=(11, 4.5), layout="compressed")
cobalt = {"Cobalt alone": alone.predict, "Co-kriging": lambda places: together.predict(places)[:, 0]}
for ax, (name, predict) in zip(panels, cobalt.items(), strict=True):
    ts.plot.mean(grid, predict(grid), label="log Co", vmin=moss.Co.min(), vmax=moss.Co.max(), ax=ax)
    ax.set_title(f"{name}: RMSE {ts.metrics.rmse(predict(sites[~kept]), moss.Co[~kept]):.2f}")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/cokriging.png")
