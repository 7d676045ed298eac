"""Map soil classes, how sure the map is, and the area of each class.

    python examples/soil_classes.py [PATH]

The CSV file has x and y in km, and the class in value. Without it, the data is simulated.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import torchstack as ts

if len(sys.argv) > 1:
    survey = pd.read_csv(sys.argv[1])
else:
    x, y = np.random.default_rng(0).uniform(0, 5, (2, 150))
    survey = pd.DataFrame({"x": x, "y": y, "value": np.select([np.sin(x) > y / 4, y > 3], ["peat", "clay"], "loam")})

places = survey[["x", "y"]]
stack = ts.fit(places, survey.value.rename("soil"), family="categorical")
region = shapely.concave_hull(shapely.MultiPoint(places.to_numpy()), 0.2).buffer(0.1)
layers = ts.geo.predict_grid(stack, region, 0.05, num_draws=1)
print(stack)
print(ts.geo.predict_areas(stack, [region], total=True).drop(columns="geometry").T)  # km²

figure, axes = plt.subplots(1, 3, figsize=(15, 5), layout="compressed")
ts.plot.field(layers.likeliest, label="soil", ax=axes[0])
ts.plot.field(layers.draws[0], label="soil", ax=axes[1])
ts.plot.field(layers.entropy, sites=places, label="entropy", cmap="magma", ax=axes[2])
for ax, title in zip(axes, ["The likeliest class", "One simulated map", "The doubt"], strict=True):
    ax.set_title(title)
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/soil_classes.png")
