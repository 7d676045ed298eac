"""Slips that would give a believable map. Any warning that a test does not expect is an error."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import reference as ref
import shapely
import xarray as xr

import torchstack as ts
from torchstack import geo

COORDS, Y, X = ref.field(60)
POSITIVE = np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(Y.mean() - Y)))
ONE = ts.grid(decay=4, nu=1.5, noise_ratio=0.1)
BOX = (0, 0, 1, 1)
POINTS = gpd.GeoSeries.from_xy([0.2, 0.6], [0.5, 0.5])
AXIS = np.arange(0.05, 1, 0.1)


def layer(values):
    return xr.DataArray(values, {"y": AXIS[::-1], "x": AXIS}, ("y", "x"))


@pytest.fixture(scope="module")
def prevalence():
    candidates = ts.grid(decay=4, nu=1.5, noise_ratio=0.1, sill=2)
    return ts.fit(COORDS, POSITIVE, family="binomial", trials=20, candidates=candidates)


def test_a_threshold_that_the_response_cannot_reach_is_refused(prevalence):
    with pytest.raises(ValueError, match="thresholds has 20, but the response lies between 0 and 1"):
        geo.predict_grid(prevalence, BOX, 0.5, thresholds=[20], target="response")
    with pytest.raises(ValueError, match="thresholds has 20"):
        geo.predict_areas(prevalence, POINTS.buffer(0.1), thresholds=[20], num_draws=10)
    geo.predict_areas(prevalence, POINTS.buffer(0.1), thresholds=[20], total=True, num_draws=10)
    percent = ts.fit(COORDS, 2 + 4.5 * POSITIVE, family="logit", bounds=(0, 100), candidates=ONE)
    geo.predict_points(percent, POINTS, thresholds=[20], target="response")


def test_degrees_are_refused_for_a_fit_in_kilometres_that_has_no_crs():
    stack = ts.fit(800 * COORDS - 400, Y, candidates=ts.grid(decay=0.005, nu=1.5, noise_ratio=0.1))
    districts = gpd.GeoSeries([shapely.box(8, 3, 12, 7)], crs=4326)
    with pytest.raises(ValueError, match="areas is in degrees"):
        geo.predict_areas(stack, districts)
    with pytest.raises(ValueError, match="region is in degrees"):
        geo.predict_grid(stack, districts, 1)
    with pytest.raises(ValueError, match="points is in degrees"):
        geo.predict_points(stack, POINTS.set_crs(4326))
    geo.predict_points(ts.fit(COORDS, Y, candidates=ONE), POINTS.set_crs(4326))  # these may be degrees


def test_an_undeclared_no_data_code_among_the_weights_is_refused(prevalence):
    people = layer(np.where(np.eye(10), 65535, 40).astype("uint16"))
    with pytest.raises(ValueError, match="weights has cells of 65535"):
        geo.predict_areas(prevalence, [shapely.box(*BOX)], weights=people, total=True, num_draws=10)


@pytest.mark.parametrize("chunks", [None, 4])
def test_cells_that_lack_a_covariate_are_left_empty_on_request(chunks):
    table = pd.DataFrame({"height": X[:, 0], "soil": pd.Categorical([1, 2, 3] * 20)})
    stack, rng = ts.fit(COORDS, Y, table, candidates=ONE), np.random.default_rng(0)
    whole = {"height": layer(rng.normal(size=(10, 10))), "soil": layer(rng.integers(1, 4, (10, 10)))}
    holes = {"height": np.eye(10, dtype=bool), "soil": np.arange(10)[:, None] == np.full(10, 3)}
    holed = {name: values.where(~holes[name]) for name, values in whole.items()}
    with pytest.raises(ValueError, match="is missing in .* skip_missing=True"):
        geo.predict_grid(stack, BOX, 0.1, holed, chunks=chunks).compute()
    found = geo.predict_grid(stack, BOX, 0.1, holed, chunks=chunks, skip_missing=True)["mean"]
    expected = geo.predict_grid(stack, BOX, 0.1, whole)["mean"].where(~(holes["height"] | holes["soil"]))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("height", "options", "error", "message"),
    [
        (layer(np.full((10, 10), np.nan)), {"skip_missing": True}, ValueError, "no cell has a value in every layer"),
        (0, {"skip_missing": "yes"}, ValueError, "skip_missing"),
        (0, {"mask": layer(np.eye(10) > 0)}, TypeError, "unexpected keyword argument 'mask'"),
        ("height.TIF", {}, TypeError, "layer 'height' is a path; open it"),
        (Path("height"), {}, TypeError, "layer 'height' is a path; open it"),
    ],
)
def test_a_grid_that_cannot_be_made_says_why(height, options, error, message):
    stack = ts.fit(COORDS, Y, pd.DataFrame({"height": X[:, 0]}), candidates=ONE)
    with pytest.raises(error, match=message):
        geo.predict_grid(stack, BOX, 0.1, {"height": height}, **options)


def test_class_codes_for_a_fit_to_names_get_the_way_out():
    stack = ts.fit(COORDS, Y, pd.DataFrame({"soil": ["clay", "sand"] * 30}), candidates=ONE)
    with pytest.raises(ValueError, match="fit with those codes as a categorical column"):
        geo.predict_grid(stack, BOX, 0.1, {"soil": layer(np.ones((10, 10), int))})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.full(60, 20), "trials": POSITIVE.clip(1, 19), "family": "binomial"}, "not swapped"),
        ({"y": np.full(60, 20), "trials": POSITIVE - POSITIVE.min(), "family": "binomial"}, "swapped with y"),
        ({"y": POSITIVE / 20, "trials": 20, "family": "binomial"}, "a rate times its trials"),
        ({"y": pd.Series(["<0.5", *(Y[1:] ** 2).round(2).astype(str)])}, "mark the limits with censored="),
        ({"y": POSITIVE, "family": "tweedie"}, "use family='hurdle'"),
        ({"y": Y, "time": "year"}, "time holds 'year'; pass the column itself"),
        ({"y": ["pos", "neg"] * 30}, "not a number; convert it, or check the arguments' order"),
    ],
)
def test_a_slip_in_the_outcome_gets_advice_that_fits_it(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.fit(COORDS, **options)
