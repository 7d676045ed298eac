"""From village surveys to each district's people at high risk, and its chance of being the worst."""

import geopandas as gpd
import rioxarray

import torchstack as ts

villages, districts = gpd.read_file("villages.gpkg"), gpd.read_file("districts.gpkg")
people = rioxarray.open_rasterio("people.tif")
stack = ts.fit(villages.geometry, villages.positive, family="binomial", trials=villages.tested)
at_risk = ts.geo.predict_areas(stack, districts, weights=people, total=True, above=0.2)
worst = ts.geo.totals(stack, districts, weights=people, total=False).draws.argmax(1)
at_risk.assign(chance_of_worst=worst.bincount(minlength=len(districts)).numpy() / len(worst)).to_file("risk.gpkg")
ts.plot.field(at_risk, "mean", label="people where over 20% are infected").figure.savefig("risk.png")
