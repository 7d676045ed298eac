"""Rasters as people save them, and maps as we save them."""

import resource
import signal

import geopandas as gpd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from reference import close

import torchstack as ts
from torchstack import geo, raster

RNG = np.random.default_rng(0)
X, Y = 500_050.0 + 100 * np.arange(16), 5_001_150.0 - 100 * np.arange(12)
HEAT = (290 + 8 * np.sin(X / 400) * np.cos(Y[:, None] / 300) + RNG.normal(0, 0.1, (12, 16))).round(1)
CLOUD = np.eye(12, 16, dtype=bool)
KERNEL = ts.grid(decay=0.002, nu=1.5, noise_ratio=0.01)
SITES = gpd.GeoSeries.from_xy(RNG.uniform(X[0], X[-1], 40), RNG.uniform(Y[-1], Y[0], 40), crs=32632)
BOX = 500_000, 5_000_000, 501_600, 5_001_200


def image(values=HEAT, **attrs):
    return xr.DataArray(values, {"y": Y, "x": X}, attrs=attrs).rio.write_crs(32632)


def opened(path, **options):
    with rioxarray.open_rasterio(path, **options) as file:
        return file.load()


@pytest.fixture(scope="module")
def stack():
    table = pd.DataFrame({"heat": RNG.normal(290, 5, 40), "slope": RNG.normal(size=40)})
    return ts.fit(SITES, table.heat - 3 * table.slope + RNG.normal(size=40), table, candidates=KERNEL)


@pytest.mark.parametrize("chunks", [None, 5])
def test_a_packed_file_is_in_true_units_as_an_image_a_layer_and_weights(chunks, stack, tmp_path):
    true = image(np.where(CLOUD, np.nan, HEAT), units="K")
    packed = true.copy()
    packed.encoding.update(dtype="uint16", scale_factor=0.02, add_offset=100, _FillValue=0)
    packed.rio.to_raster(tmp_path / "heat.tif")
    raw = opened(tmp_path / "heat.tif")
    raw = raw if chunks is None else raw.chunk(chunks)
    assert raw.dtype == "uint16"
    filled = raster.fill(raw, candidates=KERNEL, folds="loo")["mean"]
    close(filled.values, raster.fill(true, candidates=KERNEL, folds="loo")["mean"], 1e-5)
    assert filled.units == "K" and raw.scale_factor == 0.02
    maps = [
        geo.predict_grid(stack, BOX, 100, {"heat": x, "slope": 0}, skip_missing=True, chunks=chunks)
        for x in (raw, true)
    ]
    np.testing.assert_allclose(maps[0]["mean"], maps[1]["mean"], 1e-6)
    area = gpd.GeoSeries([SITES.union_all().convex_hull], crs=32632)
    totals = [geo.predict_areas(stack, area, [[290, 0]], weights=x, total=True)["mean"] for x in (raw, true)]
    close(*totals, 1e-6)


@pytest.mark.parametrize(("kind", "scale"), [("f4", None), ("f8", None), ("i2", np.float32(0.1)), ("i4", 0.1)])
def test_netcdfs_default_fill_is_a_mask(kind, scale, tmp_path):
    with netCDF4.Dataset(tmp_path / "heat.nc", "w") as file:
        for name, axis in (("y", Y), ("x", X)):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
        variable = file.createVariable("heat", kind, ("y", "x"))
        variable.setncatts({"scale_factor": scale} if scale else {})
        variable[:] = np.ma.masked_array(HEAT, CLOUD)
    filled = raster.fill(xr.load_dataset(tmp_path / "heat.nc").heat, candidates=KERNEL, folds="loo")
    assert ((filled["stddev"] > 0) == CLOUD).all()


def test_zarrs_storage_fill_is_no_mask():
    counts = image(RNG.poisson(1, (12, 16)))
    counts.encoding |= {"fill_value": 0, "dtype": counts.dtype}
    assert (raster.fill(counts, candidates=KERNEL)["mean"] == counts).all()


def test_named_bands_are_layers_also_after_a_selection(stack, tmp_path):
    layers = xr.Dataset({"slope": image(HEAT - 290), "rain": image(0 * HEAT), "heat": image(HEAT[::-1])})
    layers.rio.to_raster(tmp_path / "layers.tif")
    bands = opened(tmp_path / "layers.tif")
    for given in (bands, bands.sel(band=[3, 1])):
        close(raster.predict(stack, image(), given)["mean"], raster.predict(stack, image(), layers)["mean"])
        close(geo.predict_points(stack, SITES, given)["mean"], geo.predict_points(stack, SITES, layers)["mean"])
    with pytest.raises(ValueError, match="bands without distinct names"):
        raster.predict(stack, image(), bands.drop_attrs(deep=False))


@pytest.mark.parametrize(("east", "north"), [("degrees_east", "degrees_north"), ("degreeE", "degreeN")])
def test_longitudes_and_latitudes_place_a_grid_that_has_no_crs(east, north):
    stack = ts.fit(SITES, SITES.x / 1000, candidates=KERNEL)
    cells = gpd.GeoSeries.from_xy(*(x.ravel() for x in np.meshgrid(X, Y)), crs=32632)
    degrees = cells.to_crs(4326).get_coordinates().to_numpy().T.reshape(2, 12, 16)
    coords = {"p": (("y", "x"), degrees[0], {"units": east}), "q": (("y", "x"), degrees[1], {"units": north})}
    grid = xr.DataArray(HEAT, coords | {"y": 0.1 * np.arange(12), "x": 0.1 * np.arange(16)}, ("y", "x"))
    close(raster.predict(stack, grid)["mean"].values.ravel(), stack.predict(cells).mean, 1e-7)


def test_a_grid_in_kilometres_is_written_where_it_is(tmp_path):
    stack, km = ts.fit(SITES, SITES.x / 1000, candidates=KERNEL), {"units": "km"}
    result = raster.predict(stack, image().assign_coords(x=("x", X / 1000, km), y=("y", Y / 1000, km)))
    result["mean"].rio.to_raster(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        close(rasterio.warp.transform_bounds(file.crs, 32632, *file.bounds), BOX, 1e-9)
    close(raster.predict(stack, result["mean"])["mean"], raster.predict(stack, image())["mean"])


def test_one_time_keeps_its_zone():
    days = pd.date_range("2020", periods=5, tz="Asia/Tokyo")
    stack = ts.fit(RNG.random((40, 2)), np.arange(40.0) // 8 + RNG.normal(0, 0.1, 40), time=days.repeat(8))
    cube = xr.DataArray(np.zeros((5, 2, 2)), {"time": days, "y": [0.1, 0.2], "x": [0.1, 0.2]})
    close(raster.predict(stack, cube.isel(time=2))["mean"], raster.predict(stack, cube)["mean"][2])


@pytest.mark.parametrize("options", [{}, {"compress": "deflate", "dtype": "float32"}])
def test_a_saved_map_is_whole_or_fails_and_leaves_the_old_file(options, stack, tmp_path):
    lazy = raster.predict(stack, image().chunk(5), {"heat": image(), "slope": 0}, mask=image(CLOUD))
    raster.save(lazy, tmp_path / "map.tif", **options)
    saved, before = opened(tmp_path / "map.tif"), (tmp_path / "map.tif").read_bytes()
    np.testing.assert_allclose(
        saved, np.r_[lazy[["mean", "stddev"]].to_dataarray(), lazy["quantiles"], [lazy["extrapolated"]]], 1e-6
    )
    assert (
        saved.long_name[1:3] == ("stddev", "quantiles_0.025") and saved.rio.crs == 32632 and saved.rio.bounds() == BOX
    )

    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) * 3 // 4, limits[1]))  # as a disk that fills up
    try:
        with pytest.raises(OSError):
            raster.save(lazy + 1, tmp_path / "map.tif", **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("option", [{"nodata": -9999}, {"width": 5}, {"crs": "EPSG:4326"}])
def test_save_refuses_what_the_map_decides(tmp_path, option):
    layer = xr.DataArray(np.ones((2, 2)), coords={"y": [1.0, 0.0], "x": [0.0, 1.0]}, dims=("y", "x"), name="mean")
    with pytest.raises(ValueError, match=f"takes {next(iter(option))} from the map"):
        raster.save(layer, tmp_path / "map.tif", **option)
    assert not list(tmp_path.iterdir())


def test_one_band_of_a_packed_file_has_its_own_scale():
    stored = np.stack([HEAT / 0.5, np.where(CLOUD, np.nan, HEAT / 0.1)])
    both = xr.DataArray(stored, {"band": [1, 2], "y": Y, "x": X}, attrs={"scales": (0.5, 0.1), "offsets": (0, 0)})
    close(ts.raster.fill(both.sel(band=2), candidates=KERNEL)["mean"].to_numpy()[~CLOUD], HEAT[~CLOUD])
    with pytest.raises(ValueError, match="different scales"):
        ts.raster.fill(both.sel(band=2, drop=True), candidates=KERNEL)


def test_a_map_with_too_many_layers_is_refused_at_once(stack, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match="200,006 layers needs"):
        ts.geo.predict_grid(stack, BOX, 2, {"heat": 290}, thresholds=np.arange(200_000))
