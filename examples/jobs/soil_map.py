"""From samples and a raster of covariates to a GeoTIFF that marks where it extrapolates, and a report."""

import geopandas as gpd
import rioxarray

import torchstack as ts

samples, site = gpd.read_file("samples.gpkg"), gpd.read_file("site.gpkg")
layers = {"height": rioxarray.open_rasterio("height.tif")}
stack = ts.geo.fit(samples.geometry, samples.clay, layers, family="logit", bounds=(0, 100))
ts.geo.predict_grid(stack, site, 10, layers).rio.to_raster("clay.tif")
stack.report("clay.html", region=site, X=layers, thresholds=[35])
