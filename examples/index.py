"""A yearly index of biomass from a trawl survey, with the change between its first and last years.

TOWS is a CSV file with the columns year, x, y (km), depth and density (kg/km²), and CELLS one with x, y and depth for
cells of 4 km², such as `pcod` and `qcs_grid` from the R package sdmTMB. Without them the survey is simulated.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import torchstack as ts


def simulate() -> tuple[pd.DataFrame, pd.DataFrame]:
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(0, 60, 2), range(0, 40, 2)], names=["x", "y"]).to_frame(index=False)
    cells["depth"] = 60 + 4 * cells.x + 30 * np.sin(cells.y / 6)
    tows = cells.sample(480, replace=True, random_state=0).assign(year=np.repeat(range(2015, 2023), 60))
    tows[["x", "y"]] += rng.uniform(-1, 1, (480, 2))
    level = np.sin(tows.x / 9) * np.cos(tows.y / 7) - ((tows.depth - 150) / 90) ** 2 + np.cos(tows.year - 2015) / 2
    return tows.assign(
        density=80 * np.exp(level) * rng.gamma(2, 0.5, 480) * (rng.random(480) < expit(1 + level))
    ), cells


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="*", metavar="TOWS CELLS")
tows, grid = map(pd.read_csv, paths) if (paths := parser.parse_args().paths) else simulate()

stack = ts.fit(
    tows[["x", "y"]], tows.density, tows[["depth"]], family="hurdle", time=tows.year, terms=[ts.Smooth("depth")]
)
cells = grid.merge(tows[["year"]].drop_duplicates(), how="cross")
index = stack.totals(cells, cells, weights=4 / 1000, by=cells.year, time=cells.year, num_draws=500)
ax = ts.plot.totals(index)

print(index.table().round())
low, high = np.quantile(index.draws[:, -1] / index.draws[:, 0], [0.025, 0.975])
print(f"The biomass of {index.labels[-1]} is {low:.2f} to {high:.2f} times that of {index.labels[0]}.")
ax.set_ylabel("biomass (tonnes)")
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/index.png")
