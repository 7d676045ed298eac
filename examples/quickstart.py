"""Map the land and sea floor around Vancouver Island from 1,000 spot heights."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data

import torchstack as ts

grid = get_sample_data("topobathy.npz")
longitude, latitude = np.meshgrid(grid["longitude"] - 360, grid["latitude"])
sites = pd.DataFrame({"longitude": longitude.ravel(), "latitude": latitude.ravel()})
height = pd.Series(grid["topo"].ravel(), name="height (m)")
seen = np.random.default_rng(0).permutation(len(sites)) < 1000

stack = ts.fit(sites[seen], height[seen], lonlat=True)
print(stack)

print(f"\nScores on the other {(~seen).sum():,} cells:")
for name, score in ts.metrics.scores(stack.predict(sites[~seen]), height[~seen]).items():
    print(f"  {name:<17}{score:9.3f}")

prediction, colours = stack.predict(sites), {"vmin": height.min(), "vmax": height.max()}
figure, axes = plt.subplots(1, 3, figsize=(14, 3.1), layout="compressed")
ts.plot.field(sites, height, ax=axes[0], **colours).set_title("Truth")
ts.plot.mean(sites, prediction, ax=axes[1], **colours).set_title("Mean, from 1,000 spot heights")
ts.plot.stddev(sites, prediction, ax=axes[2], label="m").set_title("Standard deviation")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/quickstart.png")
print("\nThe map is output/quickstart.png")
