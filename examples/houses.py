"""House prices from a flexible trend: what each feature adds, and how much better it predicts than straight lines.

PATH is a CSV file of sales with the columns x and y in kilometres, and `value` for the log of the price. Every other
column, except any `fold`, is a covariate. The manual's figure is from 1,200 rows of `ames`, which Dean De Cock
collected and the R package modeldata publishes. Without PATH the sales are simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts


def simulate(count: int = 400) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 8, (2, count))
    area, year = rng.lognormal(5, 0.35, count), rng.integers(1900, 2010, count)
    kind = rng.choice(["detached", "terraced", "flat"], count)
    house = 0.7 * np.log(area) + 0.4 * ((year - 1930) / 80) ** 2 + 0.2 * (kind == "detached")
    value = 8 + house + 0.2 * np.sin(x) * np.cos(y / 2) + 0.1 * rng.normal(size=count)
    return pd.DataFrame({"x": x, "y": y, "value": value, "area": area, "year": year, "kind": kind})


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
sales = pd.read_csv(path) if (path := parser.parse_args().path) else simulate()
coords, log_price = sales[["x", "y"]], sales.value.rename("log price")
X = sales.drop(columns=["x", "y", "value", "fold"], errors="ignore")

stacks = {trend: ts.fit(coords, log_price, X, trend=trend) for trend in ("linear", "flexible")}
print(stacks["flexible"])
scores = ts.metrics.compare({trend: stack.validate() for trend, stack in stacks.items()}, log_price)
print(scores[["crps", "crps_difference", "crps_se", "coverage"]].round(4))

ts.plot.effects(stacks["flexible"], stacks["flexible"].tables()["covariates"].share.nlargest(6).index)
Path("output").mkdir(exist_ok=True)
plt.savefig("output/houses.png")
