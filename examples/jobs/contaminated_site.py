"""From a laboratory's results to a GeoTIFF of where to dig, and a report with the area above the limit."""

import geopandas as gpd

import torchstack as ts

samples, site = gpd.read_file("samples.gpkg"), gpd.read_file("site.gpkg")
stack = ts.fit(samples.geometry, samples.cadmium, family="lognormal", censored=samples.qualifier)
ts.geo.predict_grid(stack, site, 10, thresholds=[0.8], joint=0.95).rio.to_raster("cadmium.tif")
stack.report("site.html", region=site, thresholds=[0.8])
