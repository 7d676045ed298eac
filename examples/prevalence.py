"""A disease's prevalence, and the chance that it exceeds 20%, from the numbers tested and positive in each village.

PATH is a CSV file with the columns x, y, value and trials, such as `loaloa` from the R package PrevMap.
Without it the survey is simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchstack as ts


def simulate() -> pd.DataFrame:
    (coords, *_), _, field, _ = ts.experiments.simulate("simulation1", 200, num_test=0)
    rng = np.random.default_rng(0)
    survey = pd.DataFrame(300 * coords.numpy(), columns=["x", "y"]).assign(trials=rng.integers(20, 200, 200))
    return survey.assign(value=rng.binomial(survey.trials, (field - 1.5).sigmoid()))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
villages = pd.read_csv(path) if (path := parser.parse_args().path) else simulate()
axes = (np.linspace(villages[name].min(), villages[name].max(), 150) for name in "xy")
grid = pd.MultiIndex.from_product(axes, names=["x", "y"]).to_frame(index=False)
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="compressed")

stack = ts.fit(villages[["x", "y"]], villages.value, family="binomial", trials=villages.trials)
prevalence = stack.predict(grid, target="response")
ts.plot.mean(grid, prevalence, label="prevalence", ax=left)
ts.plot.field(grid, 1 - prevalence.cdf(0.2), label="chance of exceeding 20%", cmap="RdBu_r", vmin=0, vmax=1, ax=right)

print(stack)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/prevalence.png")
