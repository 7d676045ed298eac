"""A stock's biomass in each year, its centre of gravity, and its mean depth."""

import pandas as pd

import torchstack as ts

tows = pd.read_csv("tows.csv")
cells = pd.read_csv("cells.csv").merge(tows.year.drop_duplicates(), how="cross")
stack = ts.fit(tows[["x", "y"]], tows.density, tows[["depth"]], family="hurdle", time=tows.year)
each_year = {"coords": cells, "X": cells, "time": cells.year, "by": cells.year, "weights": 4}  # km² in a cell
ts.plot.totals(stack.totals(**each_year)).figure.savefig("index.png")
stack.totals(**each_year, average=cells[["x", "y", "depth"]]).table().to_csv("centre.csv")
