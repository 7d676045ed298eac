import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import xarray as xr
from reference import close

import torchstack as ts
from torchstack import raster

LAT, LON = np.linspace(50, 48, 9), np.linspace(5, 8, 12)
HEIGHT = xr.DataArray(np.random.default_rng(0).normal(size=(9, 12)), {"lat": LAT, "lon": LON})
TRUTH = (
    (2 * HEIGHT + np.sin(2 * HEIGHT.lat) + np.cos(HEIGHT.lon))
    .rename("heat")
    .assign_attrs(units="K")
    .assign_coords(day=3)
)
GAP = (abs(TRUTH.lat - 49) < 0.3) & (abs(TRUTH.lon - 6) < 0.5)
IMAGE = TRUTH.where(~GAP)
OPTIONS = {"candidates": ts.grid(decay=[0.005, 0.02], nu=1.5, noise_ratio=1e-3), "lonlat": True}


def test_fill_equals_a_fit_by_hand_and_keeps_the_observations_and_labels():
    result = raster.fill(IMAGE, {"height": HEIGHT}, quantiles=[0.1], **OPTIONS)
    frame = xr.Dataset({"heat": IMAGE, "height": HEIGHT}).to_dataframe().reset_index()
    seen, gaps = frame[frame.heat.notna()], frame[frame.heat.isna()]
    folds = ts.gap_folds(seen[["lon", "lat"]], gaps, lonlat=True)
    expected = ts.fit(seen[["lon", "lat"]], seen.heat, seen[["height"]], folds=folds, **OPTIONS).predict(gaps, gaps)
    close(result["mean"].values[GAP], expected.mean)
    close(result["quantiles"].sel(quantile=0.1).values[GAP], expected.icdf(0.1))
    close(result["mean"].values[~GAP], TRUTH.values[~GAP], 0)
    assert abs(result["mean"] - TRUTH).max() < 0.1 and ((result["stddev"] > 0) == GAP).all()
    assert result.attrs["units"] == result["mean"].attrs["units"] == "K" and "heat at" in result.attrs["summary"]
    assert result["mean"].coords.equals(IMAGE.coords)


def test_the_order_of_dimensions_and_latitudes_does_not_matter():
    options = OPTIONS | {"folds": "loo", "relative_noise": 1 + HEIGHT**2}
    expected = raster.fill(IMAGE, {"height": HEIGHT}, **options)
    flipped = raster.fill(IMAGE.T.sortby("lat"), xr.Dataset({"height": HEIGHT}), **options)
    assert flipped["mean"].dims == ("lon", "lat")
    close(flipped["mean"].T.sortby("lat", ascending=False), expected["mean"])


def test_masked_cells_stay_empty_and_need_no_covariates():
    sea = (IMAGE.lon > 7) | (IMAGE.lat < 48.1)
    result = raster.fill(IMAGE, {"height": HEIGHT.where(~sea)}, mask=sea, **OPTIONS)
    assert (result["mean"].isnull() == sea).all() and (result["quantiles"].isnull() == sea).all()
    close(raster.fill(TRUTH, **OPTIONS)["mean"], TRUTH, 0)


def test_predict_matches_dimensions_to_the_fits_names():
    coords, y, _ = ref.field()
    stack = ts.fit(pd.DataFrame(coords, columns=["b", "a"]), y, candidates=ref.small_grid())
    grid = xr.DataArray(coords={"a": [0.9, 0.1], "b": [0.2, 0.4, 0.6]}, dims=("a", "b"))
    close(raster.predict(stack, grid)["mean"].sel(a=0.9, b=0.4), stack.predict([[0.4, 0.9]]).mean[0])
    with pytest.raises(ValueError, match="dims="):
        raster.predict(stack, grid.rename(a="u"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": IMAGE.values}, "DataArray"),
        ({"image": IMAGE.expand_dims("band")}, "2 dimensions"),
        ({"image": IMAGE.drop_vars("lat")}, "no coordinates"),
        ({"X": {"height": HEIGHT.where(~GAP, -9999).assign_attrs(_FillValue=-9999)}}, "'height' is missing in"),
        ({"X": {"height": np.ma.array(HEIGHT, mask=GAP)}}, "'height' is missing in"),
        ({"X": {"height": HEIGHT.assign_coords(lon=LON + 0.01)}}, "not on the grid"),
        ({"X": {"height": HEIGHT.where(~GAP)}}, "'height' is missing in"),
        ({"X": {"height": HEIGHT.rename(lon="x")}}, "dimensions"),
        ({"X": HEIGHT}, "Dataset"),
        ({"mask": np.zeros((12, 9), bool)}, "shape"),
        ({"mask": HEIGHT}, "boolean"),
        ({"dims": ["x", "y"]}, "dims must name"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
    ],
)
def test_bad_grids_are_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        raster.fill(**{"image": IMAGE} | change, **OPTIONS)


@pytest.mark.parametrize(
    ("code", "attrs"),
    [
        (-999, {"_FillValue": -999}),
        (-888, {"_FillValue": -999, "missing_value": [-777, -888]}),
        (-3.4e38, {"nodatavals": (-3.4e38,)}),
        (99, {"valid_range": [-50, 50]}),
        (-99, {"valid_min": -50, "nodata": None}),
    ],
)
def test_every_kind_of_no_data_is_a_gap(code, attrs):
    image = IMAGE.astype("float32")
    expected, result = (raster.fill(x, **OPTIONS) for x in (image, image.fillna(code).assign_attrs(attrs)))
    xr.testing.assert_identical(result, expected)


@pytest.mark.parametrize("call", ["fill", "predict"])
def test_results_survive_netcdf_and_geotiff_with_their_crs_and_without_the_grids_packing(call, tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 100.0, "STATISTICS_MEAN": 3, "long_name": "elevation", "source": "A"}
    image = IMAGE.drop_vars("day").rename(lon="x", lat="y").rio.write_crs(4326).assign_attrs(attrs, valid_max=50)
    mask = np.ma.array(np.zeros((9, 12), bool), mask=np.eye(9, 12))
    if call == "fill":
        result = raster.fill(image, mask=mask)
        assert "range (km)" in result.summary
    else:
        coords, y, _ = ref.field()
        result = raster.predict(
            ts.fit(coords * 2 + [5, 48], y, **OPTIONS), (1 * image).assign_attrs(image.attrs), mask=mask
        )
    assert set(result["stddev"].attrs) == {"source", "long_name"} | ({"units"} if call == "fill" else set())
    assert "elevation" not in result["mean"].long_name
    result.to_netcdf(tmp_path / "map.nc")
    result["stddev"].rio.to_raster(tmp_path / "map.tif")
    with xr.open_dataset(tmp_path / "map.nc", decode_coords="all") as read:
        xr.testing.assert_equal(read, result)
        assert read.rio.crs == "EPSG:4326"
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:mean") as read:
        assert read.crs == "EPSG:4326" and read.transform.almost_equals(image.rio.transform())
    assert "axis" not in image.x.attrs
    with rasterio.open(tmp_path / "map.tif") as read:
        np.testing.assert_array_equal(read.read(1), result["stddev"])
        assert read.crs == "EPSG:4326" and np.isnan(read.nodata) and read.scales == (1,)
        assert (read.read_masks(1) == 0).sum() == 9 and read.transform == image.rio.transform()


def test_a_grid_in_another_crs_is_reprojected():
    coords, y, X = ref.field()
    points = gpd.GeoSeries.from_xy(*(coords * 2 + [5, 48]).T, crs=4326).to_crs(32631)
    stack, grid = ts.fit(points, y, X), TRUTH.rio.write_crs(4326)
    cells = gpd.GeoSeries.from_xy(np.tile(LON, 9), LAT.repeat(12), crs=4326)
    close(
        raster.predict(stack, grid, {"h": HEIGHT})["mean"].values.ravel(),
        stack.predict(cells, HEIGHT.values.ravel()).mean,
    )
    plain = ts.fit(coords * 2 + [5, 48], y, **OPTIONS)  # its degrees are the grid's, whatever the datum
    close(raster.predict(plain, TRUTH.rio.write_crs(4230))["mean"], raster.predict(plain, TRUTH)["mean"])
