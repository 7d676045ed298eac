"""No-data values and valid ranges, in real files and after arithmetic."""

import geopandas as gpd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import rioxarray
import xarray as xr
from reference import close

import torchstack as ts
from torchstack import geo, raster

X, Y = 500_050.0 + 100 * np.arange(16), 5_001_150.0 - 100 * np.arange(12)
TRANSFORM = rasterio.Affine(100, 0, 500_000, 0, -100, 5_001_200)
HEAT = 290 + 8 * np.sin(X / 400) * np.cos(Y[:, None] / 300) + np.random.default_rng(0).normal(0, 0.1, (12, 16))
CLOUD = np.zeros((12, 16), bool)
CLOUD[4:7, 5:9] = True
OPTIONS = {"candidates": ts.grid(decay=0.002, nu=1.5, noise_ratio=0.01), "folds": "loo"}


def image(values=HEAT, **attrs):
    return xr.DataArray(values, {"y": Y, "x": X}, attrs=attrs)


def filled_cells(source):
    return (raster.fill(source, **OPTIONS)["stddev"] > 0).to_numpy()


def packed_file(path, stored, scale, offset, kind="i4", **attrs):
    with netCDF4.Dataset(path, "w") as file:
        for name, axis in (("y", Y), ("x", X)):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
        variable = file.createVariable("heat", kind, ("y", "x"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({"scale_factor": scale, "add_offset": offset, **attrs})
        variable[:] = stored
    return xr.load_dataset(path).heat


def geotiff(path, values, nodata=None, **tags):
    profile = {"width": 16, "height": 12, "count": 1, "dtype": values.dtype, "crs": 32632, "transform": TRANSFORM}
    with rasterio.open(path, "w", driver="GTiff", nodata=nodata, **profile) as file:
        file.write(values, 1)
        file.update_tags(1, **tags)
    with rioxarray.open_rasterio(path) as file:
        return file.squeeze("band").load()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x - x.mean(),
        lambda x: x - x.quantile(0.02).item(),
        lambda x: x - 273.15 - 30,
        lambda x: x * 1.37,
        lambda x: x.copy(data=x.values - x.mean().item()),  # which keeps the encoding
    ],
)
def test_a_range_left_over_from_arithmetic_replaces_no_observed_cell(change):
    source = image(np.where(CLOUD, np.nan, HEAT), valid_min=0, valid_max=400)
    source.encoding["dtype"] = np.dtype(float)
    with xr.set_options(keep_attrs=True):
        changed = change(source)
    with pytest.warns(UserWarning, match="valid range of 0 to 400, but runs from .* left out"):
        assert (filled_cells(changed) == CLOUD).all()


def test_cells_that_attributes_alone_make_missing_are_named_if_they_look_observed():
    counts = np.round(HEAT - HEAT.min()).astype(int)
    with pytest.warns(UserWarning, match="holds -1, just outside"):
        assert (filled_cells(image(counts - 1, valid_min=0)) == (counts == 0)).all()
    with pytest.warns(UserWarning, match="no-data value 0 in the midst"):
        assert (filled_cells(image(counts - 5, _FillValue=0)) == (counts == 5)).all()


@pytest.mark.parametrize(("scale", "offset"), [(0.02, 0.0), (0.01, 280.0), (-0.02, 600.0), (np.float32(0.1), 0.0)])
def test_a_packed_files_range_is_applied_in_packed_units_as_netcdf4_applies_it(scale, offset, tmp_path):
    stored = np.round((HEAT - offset) / scale).astype(int)
    ends = np.array([stored[~CLOUD].min(), stored[~CLOUD].max()], "i4")  # so some valid cells lie on each end
    stored[CLOUD] = ends[0] - 1 - np.arange(CLOUD.sum())
    source = packed_file(tmp_path / "heat.nc", stored, scale, offset, valid_range=ends)
    with netCDF4.Dataset(tmp_path / "heat.nc") as file:
        assert (filled_cells(source) == file["heat"][:].mask).all() and file["heat"][:].mask.sum() == CLOUD.sum()


def test_a_packed_range_whose_units_are_lost_is_left_out_and_one_in_unpacked_units_is_applied(tmp_path):
    stored = np.round(HEAT / 0.02).astype(int)
    source = packed_file(tmp_path / "a.nc", stored, 0.02, 0.0, valid_range=np.array([7500, 65535], "i4"))
    masked = source.where(~CLOUD)
    masked.encoding = {}  # as some releases of xarray leave it
    with pytest.warns(UserWarning, match="7500 to 65535, but runs from 28"):
        assert (filled_cells(masked) == CLOUD).all()
    source = packed_file(tmp_path / "b.nc", np.where(CLOUD, 5, stored), 0.02, 0.0, valid_range=[150.0, 350.0])
    assert (filled_cells(source) == CLOUD).all()


def test_the_range_of_unsigned_bytes_is_unsigned(tmp_path):
    stored = np.where(CLOUD, 253, np.round(10 * (HEAT - 280))).astype("u1").view("i1")
    attrs = {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}
    assert (filled_cells(packed_file(tmp_path / "heat.nc", stored, 0.1, 280.0, "i1", **attrs)) == CLOUD).all()


@pytest.mark.parametrize(
    "text", ["200, 400", "{200,400}", "[200. 400.]", "(2e2, 4e+2)", "[np.int16(200), np.int16(400)]"]
)
def test_a_geotiffs_range_is_read_from_its_text(text, tmp_path):
    assert (filled_cells(geotiff(tmp_path / "heat.tif", np.where(CLOUD, -5, HEAT), valid_range=text)) == CLOUD).all()


def test_a_range_that_is_not_numbers_is_left_out_and_several_codes_may_hide_most_of_an_image(tmp_path):
    with pytest.warns(UserWarning, match="not two numbers"):
        assert not filled_cells(geotiff(tmp_path / "a.tif", HEAT, valid_range="all")).any()
    hidden = np.random.default_rng(0).random((12, 16)) < 0.7
    coded = np.where(hidden, 401 + np.arange(16) % 3, HEAT)
    assert (filled_cells(geotiff(tmp_path / "b.tif", coded, valid_range="0 400")) == hidden).all()


@pytest.mark.parametrize("chunks", [None, 5])
def test_an_indicator_does_not_inherit_the_no_data_value_of_its_source(chunks, tmp_path):
    cover = geotiff(tmp_path / "cover.tif", 1 + (HEAT > 290).astype("u1"), nodata=0, valid_range="1, 17")
    cover = cover if chunks is None else cover.chunk(chunks)
    with xr.set_options(keep_attrs=True):
        wood = (cover == 2).astype(int).assign_attrs(cover.attrs)
    coords, y, _ = ref.field()
    sites = gpd.GeoSeries.from_xy(*(1000 * coords + [500_000, 5_000_000]).T, crs=32632)
    stack = ts.fit(sites, y, pd.DataFrame({"wood": np.arange(len(y)) % 2}), **OPTIONS)
    expected = raster.predict(stack, image(), {"wood": image(HEAT > 290)})["mean"]
    close(raster.predict(stack, cover, {"wood": wood})["mean"].values, expected)
    close(geo.predict_grid(stack, cover.rio.bounds(), 100, {"wood": wood}, chunks=chunks)["mean"].values, expected)
    with pytest.raises(ValueError, match="'wood' is missing in"):  # a 0 among other values is still no data
        raster.predict(stack, cover, {"wood": cover.where(~CLOUD, 0)}).compute()
