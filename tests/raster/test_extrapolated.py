"""The layer that marks covariates which the samples do not support."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchstack as ts

ONE = ts.grid(decay=3, nu=0.5, noise_ratio=1)
GRID = xr.DataArray(coords={"y": np.linspace(1, 0, 30), "x": np.linspace(0, 1, 30)}, dims=("y", "x"))


def marked(samples, cells, coords=None, chunks=False):
    rng, samples, cells = np.random.default_rng(1), pd.DataFrame(samples), pd.DataFrame(cells)
    coords = rng.random((len(samples), 2)) if coords is None else coords
    stack = ts.fit(coords, rng.normal(size=len(samples)), samples.add_prefix("c"), candidates=ONE)
    layers = {f"c{name}": GRID.copy(data=np.resize(x, (30, 30))) for name, x in cells.items()}
    found = ts.raster.predict(stack, GRID.chunk(11) if chunks else GRID, layers)
    assert list(found)[-1] == "extrapolated"
    return found.extrapolated.values.ravel()


@pytest.mark.parametrize("columns", [1, 3, 30])
def test_few_cells_like_the_samples_are_marked_and_all_beyond_one_range(columns):
    samples, cells = np.split(np.random.default_rng(0).normal(size=(1200, columns)), [300])
    assert marked(samples, cells).mean() < 0.03 + 0.003 * columns  # each column's own tail lies beyond its range
    cells[:, 0] = samples[:, 0].max() + 1
    assert marked(samples, cells).all()


@pytest.mark.parametrize("chunks", [False, True])
def test_an_unseen_combination_is_marked_though_each_value_was_seen(chunks):
    rng = np.random.default_rng(0)
    height = rng.uniform(0, 1000, 200)
    samples = {
        "height": height,
        "heat": 20 - height / 100 + rng.normal(0, 0.5, 200),
        "soil": np.where(height > 500, "peat", "clay"),
    }
    cells = {"height": [800, 800, 800], "heat": [12, 18, 12], "soil": ["peat", "peat", "clay"]}
    assert marked(samples, cells, chunks=chunks)[:3].tolist() == [0, 1, 1]


def test_repeated_visits_do_not_narrow_what_is_supported():
    rng = np.random.default_rng(0)
    samples, cells = np.split(rng.normal(size=(1000, 2)), [100])
    visits = samples.repeat(10, 0) + 0.001 * rng.normal(size=(1000, 2))
    assert marked(visits, cells, rng.random((100, 2)).repeat(10, 0)).mean() < 0.08


def test_values_between_rounded_samples_are_supported():
    found = marked(1.0 + np.arange(90)[:, None] % 3, np.r_[np.linspace(1, 3, 899), 4][:, None])
    assert found[-1] == found.sum() == 1


def test_only_a_map_that_uses_covariates_has_the_layer():
    rng = np.random.default_rng(0)
    coords, y, height = rng.random((50, 2)), rng.normal(size=50), pd.DataFrame({"height": rng.uniform(200, 400, 50)})
    stack, box = ts.fit(coords, y, height, candidates=ONE), (0, 0, 1, 1)
    inside, outside = (ts.geo.predict_grid(stack, box, 0.25, {"height": x}, num_draws=2) for x in (300, 500))
    assert not inside.extrapolated.any() and outside.extrapolated.all() and list(outside)[-1] == "extrapolated"
    assert "extrapolated" not in ts.geo.predict_grid(stack, box, 0.25, target="latent")
    assert "extrapolated" not in ts.geo.predict_grid(ts.fit(coords, y, candidates=ONE), box, 0.25)
