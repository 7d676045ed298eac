"""What a reviewer asks: whether the field is needed, its range, the residuals, and each covariate's curve."""

import pandas as pd

import torchstack as ts

tows = pd.read_csv("tows.csv")
data = {"coords": tows[["x", "y"]], "y": tows.density, "X": tows[["depth"]], "family": "hurdle"}
stack, plain = ts.fit(**data), ts.fit(**data, spatial=False)
ts.metrics.compare({"spatial": stack.validate(), "plain": plain.validate()}, tows.density).to_csv("comparison.csv")
stack.tables()["variogram"].to_csv("variogram.csv")
tows.assign(residual=stack.residuals().numpy()).to_csv("residuals.csv")
ts.plot.effects(stack, target="response")[0].figure.savefig("effects.png")
