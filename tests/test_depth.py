"""Readings at depths and over intervals of depth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from reference import close, same
from scipy.spatial.distance import cdist

import torchstack as ts

RNG = np.random.default_rng(0)
HOLES, NEW = RNG.random((30, 2)).repeat(4, 0), RNG.random((40, 2))
TOP, BOTTOM = np.tile([0, 10, 30, 60], 30), np.tile([10, 30, 60, 100], 30)


def truth(places, top, bottom):
    profile = 25 * (np.exp(-top / 25) - np.exp(-bottom / 25)) / (bottom - top)
    return (1 + 6 * profile) * np.exp(0.5 * np.sin(4 * places[:, 0]))


Y = truth(HOLES, TOP, BOTTOM) * RNG.lognormal(0, 0.05, 120)


@pytest.fixture(scope="module", params=["gaussian", "lognormal"])
def stack(request):
    return ts.fit(HOLES, Y, depth=(TOP, BOTTOM), family=request.param)


def test_other_layers_have_their_true_means_and_add_up(stack):
    layers = [(0, 15), (15, 30), (30, 100)]
    means = [stack.predict(NEW, depth=layer, target="response").mean for layer in [*layers, (0, 100)]]
    close(0.15 * means[0] + 0.15 * means[1] + 0.7 * means[2], means[3], 3e-3)
    for layer, mean in zip(layers, means, strict=False):
        close(mean.sum() / truth(NEW, *layer).sum(), 1, 0.04)


def test_a_stock_has_the_sum_of_the_means_and_draws_that_match(stack):
    stock = stack.totals(NEW, weights=2, depth=(0, 100))
    close(stock.mean, [2 * stack.predict(NEW, depth=(0, 100), target="response").mean.sum()])
    close((stock.draws.mean() - stock.mean) / stock.stddev, 0, 0.15)
    close((stock.mean - 2 * truth(NEW, 0, 100).sum()) / stock.stddev, 0, 3)


def test_grids_rasters_and_polygons_take_intervals(stack):
    layers = ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.25, depth=[(0, 5), 20], target="response")
    cells = np.stack(np.meshgrid(layers.x, layers.y), -1).reshape(-1, 2)
    assert layers["mean"].dims == ("depth", "y", "x") and layers.bottom.values.tolist() == [5, 20]
    for k, depth in enumerate([(0, 5), 20]):
        wanted = stack.predict(cells, depth=depth, target="response").mean
        close(layers["mean"][k].values.ravel(), wanted)
        grid = xr.DataArray(coords={"y": layers.y, "x": layers.x}, dims=("y", "x"))
        close(ts.raster.predict(stack, grid.chunk(2), depth=depth, target="response")["mean"].values.ravel(), wanted)
    field = ts.geo.predict_areas(stack, gpd.GeoSeries([shapely.box(0, 0, 1, 1)]), depth=(0, 5), num_draws=20)
    close(field["mean"] / layers["mean"][0].mean().item(), 1, 0.02)


def test_the_tables_and_the_report_have_the_curve_the_range_and_the_boreholes(stack, tmp_path):
    depths, effect = stack.effect("depth", [5, 80])
    assert effect.mean[0] > effect.mean[1] and "station" in stack.tables()["terms"].index
    assert "depth range" in stack.tables()["variogram"].index and "Leave-one-site-out" in str(stack)
    stack.report(tmp_path / "page.html")
    assert "The effect of depth" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("as_coordinate", [False, True])
def test_the_depth_range_is_the_true_one(as_coordinate):
    places = np.c_[RNG.uniform(0, 200, (40, 2)).repeat(8, 0), np.tile(np.arange(8.0), 40)]
    scaled = places / [30, 30, 1]
    y = np.linalg.cholesky(np.exp(-cdist(scaled, scaled)) + 0.02 * np.eye(320)) @ RNG.normal(size=320)
    stack = ts.fit(places, y) if as_coordinate else ts.fit(places[:, :2], y, depth=places[:, 2])
    median, lower, upper = stack.tables()["variogram"].loc["depth range"]
    assert 2 < median < 4.5 and lower < 3 < upper


def test_every_way_to_give_an_interval_is_the_same(stack):
    ends, wanted = np.tile([5, 20], (3, 1)), stack.predict(NEW[:3], depth=(5, 20))
    for depth in (ends, pd.DataFrame(ends), (ends[:, 0], 20), (pd.Series([5] * 3), ends[:, 1].tolist())):
        same(stack.predict(NEW[:3], depth=depth), wanted)
    same(stack.predict(NEW[:3], depth=(7, 7)), stack.predict(NEW[:3], depth=7))
    same(stack.predict(NEW[:3], depth=([5, 0, 9], [20, 100, 9]))[0], wanted[0], 1e-6)


def test_depth_goes_with_time_and_covariates():
    year, X = np.arange(120) // 4 % 3, pd.DataFrame({"slope": RNG.normal(size=30).repeat(4)})
    stack = ts.fit(HOLES, Y * np.exp(0.3 * X.slope + 0.2 * year), X, time=year, depth=(TOP, BOTTOM), family="lognormal")
    found = stack.predict(NEW, pd.DataFrame({"slope": [1.0] * 40}), time=2, depth=(10, 30), target="response")
    assert stack.coefficient_names == ["intercept", "slope", "depth"]
    close(found.mean.sum() / truth(NEW, 10, 30).sum() / np.exp(0.7), 1, 0.05)


def test_bad_depths_are_refused(stack):
    with pytest.raises(ValueError, match=r"a bottom above its top \(row 2\)"):
        ts.fit(HOLES, Y, depth=(TOP, np.where(np.arange(120) == 2, 0, BOTTOM)))
    with pytest.raises(ValueError, match=r"depth's bottom has 1 missing"):
        ts.fit(HOLES, Y, depth=(TOP, np.r_[np.nan, BOTTOM[1:]]))
    with pytest.raises(ValueError, match="pandas indexes of y and depth disagree"):
        ts.fit(HOLES, pd.Series(Y), depth=(pd.Series(TOP)[::-1], BOTTOM))
    with pytest.raises(ValueError, match="X has a column 'depth'"):
        ts.fit(HOLES, Y, pd.DataFrame({"depth": TOP}), depth=TOP)
    with pytest.raises(ValueError, match="depth is needed"):
        stack.predict(NEW)
    with pytest.raises(ValueError, match=r"or the tuple \(top, bottom\)"):
        stack.predict(NEW, depth=[0, 30])
    with pytest.raises(ValueError, match="a map takes one depth for all its cells"):
        ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.5, depth=(0, np.ones((2, 2))))
    with pytest.raises(ValueError, match="would not be joint"):
        ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.5, depth=[0, 30], num_draws=2)
    with pytest.raises(ValueError, match="the data has no depths"):
        ts.fit(HOLES[::4], Y[::4]).predict(NEW, depth=5)
