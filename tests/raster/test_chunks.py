"""Maps in chunks equal those in memory, and read only what they need."""

import os
from pathlib import Path

import dask
import dask.array as da
import geopandas as gpd
import gpytorch
import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import rioxarray
import shapely
import xarray as xr
from distributed import Client, LocalCluster, Lock
from reference import close

import torchstack as ts
from torchstack import geo, raster

UNIT, Y, COVARIATE = ref.field(200)
ORIGIN = np.array([600_000, 5_600_000])
SITES = gpd.GeoSeries.from_xy(*(1000 * UNIT + ORIGIN).T, crs=32631)
X = pd.DataFrame({"height": COVARIATE[:, 0], "use": pd.Categorical(1 + np.arange(200) % 3)})
RNG = np.random.default_rng(0)
AXES = {"y": ORIGIN[1] + np.arange(1040.0, -60, -40), "x": ORIGIN[0] + np.arange(-40.0, 1060, 32)}
HEIGHT = xr.DataArray(RNG.normal(size=(28, 35)).astype("f4"), AXES).rio.write_crs(32631)
USE = HEIGHT.copy(data=RNG.integers(1, 4, (28, 35)).astype("u1")).rio.write_nodata(0)
REGION = gpd.GeoSeries([shapely.Point(ORIGIN + 500).buffer(480)], crs=32631)
BOX = (*ORIGIN, *ORIGIN + 1000)


@pytest.fixture(scope="module")
def stack():
    return ts.fit(SITES, Y * np.exp(UNIT[:, 0]), X, solver=ts.Vecchia(neighbors=8))


def never(*_, **__):
    raise AssertionError("something was computed")


def assert_same(lazy, eager):
    found = lazy.compute()
    xr.testing.assert_allclose(found, eager, rtol=1e-9, atol=1e-9)
    assert found.attrs == eager.attrs and all(found[name].attrs == eager[name].attrs for name in eager)


@pytest.mark.parametrize("chunks", [9, {"y": 27, "x": (1, 30, 4)}, -1])
@pytest.mark.parametrize("lazy_input", ["grid", "layer", "mask"])
def test_a_dask_input_gives_a_lazy_map_with_its_chunks(stack, chunks, lazy_input):
    sea = (HEIGHT.x < ORIGIN[0] + 300) & (HEIGHT.y > ORIGIN[1] + 600)
    inputs = {"grid": HEIGHT, "layer": USE.where(~sea, 0).T.sortby("y"), "mask": sea}

    def predict(grid, layer, mask):
        return raster.predict(stack, grid, {"height": HEIGHT, "use": layer}, mask=mask)

    with dask.config.set(scheduler=never):
        lazy = predict(**inputs | {lazy_input: inputs[lazy_input].chunk(chunks)})
    assert lazy["mean"].chunks == HEIGHT.chunk(chunks).chunks == lazy["quantiles"].chunks[1:]
    assert_same(lazy, predict(**inputs))


@pytest.mark.parametrize("name", ["poisson", "binomial", "hurdle", "boxcox"])
def test_other_families_and_their_sizes_go_in_chunks(name):
    options = ref.outcomes(Y[:50])[name]
    fit = ts.fit(SITES[:50], **options)
    sizes = {key: USE for key in ("trials", "exposure") if key in options}
    grid = HEIGHT[:8, :9]
    assert_same(raster.predict(fit, grid.chunk(5), **sizes), raster.predict(fit, grid, **sizes))


def test_cubes_and_several_outcomes_go_in_chunks():
    days = pd.date_range("2024-01-01", periods=4, tz="Europe/Oslo")
    Ys = pd.DataFrame({"Zn (mg/kg)": Y[:60], "$ a % b $": COVARIATE[:60, 0]})
    fit = ts.fit(SITES[:60], Ys, time=days[np.arange(60) % 4])
    cube = HEIGHT[:6, :7].expand_dims(time=3).assign_coords(time=days[:3])
    assert_same(raster.predict(fit, cube.chunk(time=2, y=4)), raster.predict(fit, cube))
    lazy, eager = (geo.predict_grid(fit, REGION, 150, time=days[1], chunks=x) for x in (4, None))
    assert_same(lazy, eager)


@pytest.mark.parametrize(("region", "chunks"), [(REGION, 7), (BOX, {"x": 11}), (REGION, "auto"), (BOX, (1, 40))])
def test_predict_grid_samples_layers_in_any_crs_and_chunks(stack, region, chunks):
    wider = HEIGHT.rio.pad_box(*ORIGIN - 300, *ORIGIN + 1300, constant_values=0)
    layers = {"height": wider.rio.reproject(4326, nodata=-9999.0).chunk(6), "use": USE.T}
    with dask.config.set(scheduler=never):
        lazy = geo.predict_grid(stack, region, 30, layers, thresholds=[1], chunks=chunks)
    assert lazy["mean"].chunks is not None
    eager = geo.predict_grid(stack, region, 30, {name: x.compute() for name, x in layers.items()}, thresholds=[1])
    assert_same(lazy, eager)
    assert_same(geo.predict_grid(stack, region, 30, layers, thresholds=[1]), eager)


def test_a_chunk_over_the_pole_finds_all_of_a_global_layer():
    sites = gpd.GeoSeries.from_xy(*(2e6 * (UNIT - 0.5)).T, crs=3413)
    fit = ts.fit(sites, Y, X[["height"]])
    axes = {"lat": np.arange(89.95, 70, -0.1), "lon": np.arange(0.5, 360)}
    layers = {"height": xr.DataArray(RNG.normal(size=(200, 360)), axes).chunk(20)}
    assert_same(*(geo.predict_grid(fit, (-9e5, -8e5, 8e5, 9e5), 2e4, layers, chunks=x) for x in (60, None)))


@pytest.mark.real_device
def test_threads_may_share_a_gpytorch_kernel():
    kernel = gpytorch.kernels.RBFKernel(active_dims=[0]) * gpytorch.kernels.MaternKernel(active_dims=[1])
    fit = ts.ConjugateGP(kernel.double(), 0.1).condition(UNIT, Y)
    with dask.config.set(scheduler="threads", num_workers=8):
        assert_same(*(geo.predict_grid(fit, (0, 0, 1, 1), 0.02, chunks=x) for x in (4, None)))


def test_only_a_whole_map_can_be_far_from_the_data(stack):
    layers = {"height": 0, "use": 1}
    geo.predict_grid(stack, (*ORIGIN, *ORIGIN + 9000), 500, layers, chunks=6).compute()
    with pytest.warns(UserWarning, match="far outside"):
        geo.predict_grid(stack, (0, 0, 9000, 9000), 500, layers, chunks=6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_draws": 5}, "cannot go with chunks"),
        ({"progress": True}, "Dask's own bar"),
        ({"group": "all"}, "cannot take group"),
        ({"target": "truth"}, "target must be"),
        ({"X": {"height": HEIGHT}}, "use"),
        ({"relative_noise": [1, 2]}, "one value"),
        *(({"chunks": chunks}, "chunks must be") for chunks in (0, 2.5, True, {"lat": 5}, (1, 2, 3), "big")),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_computed(stack, options, message):
    with dask.config.set(scheduler=never), pytest.raises(ValueError, match=message):
        geo.predict_grid(stack, BOX, 50, **{"X": {"height": HEIGHT, "use": USE}, "chunks": 8} | options)


def test_a_map_of_billions_of_cells_costs_only_the_chunks_that_are_asked_for(stack):
    lazy = geo.predict_grid(stack, REGION, 0.02, {"height": 0.5, "use": 2}, chunks={"y": 30, "x": 48_000})
    cell = lazy["mean"][2, 24_000]
    assert lazy["mean"].size > 2e9
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ts.raster.mapping, "_BATCH", 5000)
        close(
            cell.values, stack.predict([[cell.x.item(), cell.y.item()]], pd.DataFrame({"height": [0.5], "use": 2})).mean
        )


@pytest.mark.parametrize("backend", ["dask", "file"])
def test_two_points_and_an_area_read_only_their_windows_of_a_huge_raster(stack, backend, tmp_path, monkeypatch):
    side, read = 100_000, []
    transform = rasterio.Affine(0.1, 0, ORIGIN[0] - 4000, 0, -0.1, ORIGIN[1] + 5000)
    profile = {"width": side, "height": side, "count": 1, "dtype": "float32", "crs": 32631, "transform": transform}
    with rasterio.open(tmp_path / "huge.tif", "w", driver="GTiff", tiled=True, sparse_ok=True, **profile) as file:
        file.update_tags(1, valid_range="-5, 5")
    original = rioxarray._io.RasterioArrayWrapper._getitem

    def counting(self, key):
        read.append(original(self, key))
        return read[-1]

    monkeypatch.setattr(rioxarray._io.RasterioArrayWrapper, "_getitem", counting)
    with rioxarray.open_rasterio(tmp_path / "huge.tif", chunks=1000 if backend == "dask" else None) as huge:
        found = geo.predict_points(stack, SITES[:2], {"height": huge, "use": 1})
        geo.predict_areas(stack, SITES[:1].buffer(1), {"height": huge, "use": 1}, num_draws=10)
    close(found["mean"], geo.predict_points(stack, SITES[:2], {"height": 0, "use": 1})["mean"])
    assert 0 < sum(window.size for window in read) <= (4e6 if backend == "dask" else 1000)


@pytest.mark.slow
def test_a_cluster_streams_to_files_gets_the_stack_once_a_worker_and_survives_a_death(stack, tmp_path):
    HEIGHT.rio.to_raster(tmp_path / "height.tif")
    arrivals, fuse = tmp_path / "arrivals", tmp_path / "fuse"

    def count_arrivals():
        original = ts.Stack.__setstate__

        def set_state(self, state):
            with open(arrivals, "a") as log:
                log.write(f"{os.getpid()}\n")
            original(self, state)

        ts.Stack.__setstate__ = set_state

    def die_once(block, block_id=None):
        if block_id == (2, 2) and Path(fuse).exists():
            Path(fuse).unlink()
            os._exit(9)
        return block

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options) as cluster,
        Client(cluster) as client,
        rioxarray.open_rasterio(tmp_path / "height.tif", chunks=6) as height,
    ):
        client.run(count_arrivals)
        eager = geo.predict_grid(stack, REGION, 20, {"height": HEIGHT, "use": USE})
        lazy = geo.predict_grid(stack, REGION, 20, {"height": height, "use": USE}, chunks=8)
        lazy.rio.to_raster(tmp_path / "map.tif", lock=Lock("map"))
        workers = arrivals.read_text().split()
        assert len(workers) == len(set(workers)) == 2
        with rasterio.open(tmp_path / "map.tif") as file:
            np.testing.assert_allclose(file.read(), eager.to_dataarray(), rtol=1e-9, atol=1e-9)
            assert file.crs == "EPSG:32631" and file.transform == eager.rio.transform()

        fuse.touch()
        deadly = height[0].copy(data=da.map_blocks(die_once, height[0].data, meta=height[0].data._meta))
        lazy = raster.predict(stack, deadly, {"height": deadly, "use": USE})
        lazy.to_zarr(tmp_path / "map.zarr", consolidated=False)
        assert not fuse.exists()
    with xr.open_zarr(tmp_path / "map.zarr", consolidated=False, decode_coords="all") as read:
        expected = raster.predict(stack, HEIGHT, {"height": HEIGHT, "use": USE})
        close(read["quantiles"].values, expected["quantiles"])
        assert read.rio.crs == "EPSG:32631"
