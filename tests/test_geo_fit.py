"""Fits to polygons, to rasters and to patterns of points, against the truth that made their data."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from reference import array, close, same

import torchstack as ts
from torchstack.geo import fitting

RNG = np.random.default_rng(0)
CORNERS = 10 * np.indices((6, 6)).reshape(2, -1)
DISTRICTS = gpd.GeoSeries(shapely.box(*CORNERS, *CORNERS + 10))
GRID = xr.DataArray(coords={"x": np.arange(1, 60, 2), "y": np.arange(1, 60, 2)}, dims=("x", "y"))
CELLS = 1.0 + 2 * np.indices((30, 30)).reshape(2, -1).T
PEOPLE, SMOKE = GRID.copy(data=RNG.gamma(1, 3000, GRID.shape)), GRID.copy(data=RNG.normal(size=GRID.shape))
SMOKE = SMOKE + np.cos(GRID.y / 4) * np.sin(GRID.x / 3)
RISK = 0.02 * np.exp(0.8 * SMOKE + 0.3 * np.sin(GRID.x / 15))
GIVEN = [ts.ConjugateGP(ts.Matern(1.5, effective_range=60), 0.01, sill=0.1)]


def summed(values):
    return np.reshape(array(values), (6, 5, 6, 5)).sum((1, 3)).ravel()


def means_of_map(stack):
    fine = stack.predict((np.indices((120, 120)).reshape(2, -1).T + 0.5) / 2, target="response").mean
    return array(fine).reshape(6, 20, 6, 20).mean((1, 3)).ravel()


CASES = RNG.poisson(summed(PEOPLE * RISK))


@pytest.fixture(scope="module")
def disease():
    return ts.geo.fit(DISTRICTS, CASES, {"smoke": SMOKE}, weights=PEOPLE, family="poisson", trend="linear")


def test_the_slope_is_that_of_the_cells_and_the_map_adds_up_to_the_counts(disease):
    rates = ts.geo.predict_grid(disease, DISTRICTS, 2, {"smoke": SMOKE})["mean"].sortby("y").transpose("x", "y")
    close(disease.coefficients.mean[1], 0.8, 0.03)
    close(summed(rates.values * PEOPLE.values) / CASES, 1, 3 / CASES.min() ** 0.5)
    close(summed(rates.values * PEOPLE.values) / summed(PEOPLE) / disease.fitted.mean.numpy(), 1, 0.01)
    close(np.median(rates.values / RISK.values), 1, 0.03)


def test_validation_draws_and_the_report_are_of_the_polygons(disease, tmp_path):
    assert ts.metrics.coverage(disease.validate(3), CASES) > 0.85
    close(array(disease.sample(500, seed=0).outcome.mean(0)) / CASES, 1, 0.06)
    disease.report(tmp_path / "page.html")
    assert "at 36 places" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "poisson"])
def test_a_default_map_adds_up_to_exact_readings_and_is_better_than_from_centroids(family):
    truth = np.exp(np.sin(CELLS[:, 0] / 5) * np.cos(CELLS[:, 1] / 7))
    y = summed(truth) / 25
    options = {"y": np.round(1e6 * y), "exposure": 1e6} if family == "poisson" else {"y": y, "relative_noise": 0}
    fits = [ts.fit(places, family=family, **options) for places in (DISTRICTS, DISTRICTS.centroid)]
    ours, theirs = (fit.predict(CELLS, target="response") for fit in fits)
    close(means_of_map(fits[0]) / y, 1, 0.01)
    assert ts.metrics.rmse(ours, truth) < ts.metrics.rmse(theirs, truth)
    assert ts.metrics.coverage(ours, truth) > 0.9


def test_counts_of_districts_with_effects_of_their_own_stay_on_the_map_unless_they_are_noise():
    y = RNG.poisson(5000 * RNG.lognormal(0, 0.3, 36))
    kept, smoothed = (ts.fit(DISTRICTS, y, family="poisson", **x) for x in ({}, {"relative_noise": 1}))
    close(means_of_map(kept) / y, 1, 0.02)
    assert np.std(means_of_map(smoothed) / y) > 0.05
    close(array(smoothed.fitted.mean) / y, 1, 0.02)


@pytest.mark.slow
def test_the_map_of_an_outbreak_adds_up_to_it():
    y = np.zeros(36)
    y[14], y[3] = 200, 1
    totals = ts.geo.predict_areas(
        ts.geo.fit(DISTRICTS, y, weights=PEOPLE, family="poisson"), DISTRICTS, weights=PEOPLE, total=True, num_draws=2
    )["mean"]
    assert abs(totals[14] - 200) < 20 and abs(totals.sum() - 201) < 20


@pytest.mark.slow
def test_the_total_of_a_window_finds_tight_clusters():
    points = np.r_[
        RNG.uniform(10, 50, (3, 2)).repeat(60, 0) + RNG.normal(0, 0.3, (180, 2)), RNG.uniform(0, 60, (50, 2))
    ]
    window = shapely.box(0, 0, 60, 60)
    stack = ts.geo.fit_pattern(gpd.GeoSeries.from_xy(*points.T), window)
    close(ts.geo.predict_areas(stack, [window], total=True, num_draws=2)["mean"] / 230, 1, 0.025)


def test_at_points_it_is_the_fit_to_the_sampled_layers():
    rows = RNG.choice(900, 50, replace=False)
    points, soil = gpd.GeoSeries.from_xy(*CELLS[rows].T, index=rows), GRID.copy(data=RNG.integers(3, size=GRID.shape))
    y, age = pd.Series(RNG.normal(size=50), rows), pd.Series(RNG.random(50), rows)
    X = pd.DataFrame({"age": age, "smoke": SMOKE.values.ravel()[rows], "soil": soil.values.ravel()[rows]})
    stack = ts.geo.fit(points, y, {"age": age, "smoke": SMOKE, "soil": soil}, categorical=["soil"], candidates=GIVEN)
    plain = ts.fit(points, y, X.astype({"soil": "category"}), candidates=GIVEN)
    assert stack.coefficient_names == plain.coefficient_names
    same(stack.held_out, plain.held_out)


def test_points_beside_polygons_in_another_crs_than_the_layers_find_the_slope():
    layer = SMOKE.assign_coords(x=5e5 + 100 * GRID.x, y=5e6 + 100 * GRID.y).rio.write_crs(32633)
    places = gpd.GeoSeries([*shapely.points(CELLS[::45]), *DISTRICTS]).affine_transform([100, 0, 0, 100, 5e5, 5e6])
    y = 3 * np.r_[SMOKE.values.ravel()[::45], summed(SMOKE) / 25] + 0.01 * RNG.normal(size=56)
    order = RNG.permutation(56)
    stack = ts.geo.fit(places.set_crs(32633).to_crs(4326)[order], y[order], {"smoke": layer}, trend="linear")
    close(stack.coefficients.mean, [0, 3], 0.01)


def test_sampling_the_cells_of_fine_rasters_changes_little(monkeypatch):
    def slope():
        return ts.geo.fit(
            DISTRICTS, summed(SMOKE * PEOPLE) / summed(PEOPLE), {"smoke": SMOKE}, weights=PEOPLE, candidates=GIVEN
        )

    whole = slope()
    monkeypatch.setattr(fitting, "_ALL_PIECES", 0)
    sampled = slope()
    assert len(sampled.data.sites.points) < len(whole.data.sites.points) / 2
    close(whole.coefficients.mean[1], 1, 1e-3)
    close(sampled.coefficients.mean[1], 1, 0.03)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (shapely.Polygon(), "missing or empty geometries"),
        (shapely.Polygon([(0, 0), (5, 5), (5, 0), (0, 5)]), "invalid polygons"),
        (shapely.LineString([(0, 0), (5, 5)]), "not polygons or points"),
    ],
)
def test_bad_polygons_are_refused_by_row(shape, message):
    places = gpd.GeoSeries([shapely.Point(1, 1), *DISTRICTS[:6], shape])
    for fit in (ts.fit, ts.geo.fit):
        with pytest.raises(ValueError, match=rf"{message} \(row 7\)"):
            fit(places, np.arange(8.0))


def test_what_cannot_be_meant_is_refused():
    with pytest.raises(ValueError, match=r"weights is 0 or missing all over some polygons \(row 0\)"):
        ts.geo.fit(DISTRICTS, CASES, weights=PEOPLE.where((GRID.x > 10) | (GRID.y > 10)))
    with pytest.raises(ValueError, match="the places are all points"):
        ts.geo.fit(DISTRICTS.centroid, CASES, weights=PEOPLE)
    with pytest.raises(ValueError, match=r"categorical has \['soil'\]"):
        ts.geo.fit(DISTRICTS, CASES, {"smoke": SMOKE}, categorical=["soil"])
    with pytest.raises(ValueError, match=r"layer 'age' has 1 missing or infinite value \(row 4\)"):
        ts.geo.fit(DISTRICTS, CASES, {"age": np.where(np.arange(36) == 4, np.nan, CASES)})
    with pytest.raises(ValueError, match="several levels within a polygon"):
        ts.geo.fit(DISTRICTS, CASES, {"zone": SMOKE > 0}, terms=[ts.Random("zone")])
    with pytest.raises(ValueError, match=r"outside the window \(row 1\)"):
        ts.geo.fit_pattern(gpd.GeoSeries.from_xy([1, 70, 3], [1, 1, 60]), DISTRICTS)
    with pytest.raises(TypeError, match="does not take family="):
        ts.geo.fit_pattern(DISTRICTS.centroid, DISTRICTS, family="negbin")


@pytest.mark.parametrize(
    ("taker", "call"),
    [
        ("family='hurdle'", lambda: ts.fit(DISTRICTS, CASES, family="hurdle")),
        ("gaps=True", lambda: ts.fit(DISTRICTS, np.c_[CASES, CASES**2], gaps=True)),
        ("mcmc.fit", lambda: ts.mcmc.fit(DISTRICTS, CASES)),
        ("StackHead", lambda: ts.nn.StackHead().loss(DISTRICTS, CASES)),
        ("freeze", lambda: ts.fit(DISTRICTS, CASES, candidates=GIVEN).freeze()),
        ("update", lambda: ts.fit(DISTRICTS, CASES, candidates=GIVEN).update(CELLS[:2], [1, 2])),
    ],
)
def test_what_takes_only_points_says_so(taker, call):
    with pytest.raises(ValueError, match=f"{taker} does not take polygons"):
        call()


@pytest.mark.slow
def test_a_pattern_has_its_intensity_and_its_total_whatever_the_cells():
    def intensity(places):
        return 0.1 * np.exp(np.sin(places[:, 0] / 10) + np.cos(places[:, 1] / 15))

    tried = RNG.uniform(0, 60, (RNG.poisson(0.75 * 3600), 2))
    points, turn = tried[RNG.uniform(0, 0.75, len(tried)) < intensity(tried)], np.array([[0.8, 0.6], [-0.6, 0.8]])
    maps = []
    for matrix, unit in ((np.eye(2), 1), (1000 * turn, 1e6)):  # the second has other cells, and a CRS in metres
        window = shapely.transform(shapely.box(0, 0, 60, 60), lambda x, matrix=matrix: 5e5 + x @ matrix)
        nests = gpd.GeoSeries.from_xy(*(5e5 + points @ matrix).T, crs=None if unit == 1 else 32633)
        maps.append(ts.geo.fit_pattern(nests, window).predict(5e5 + CELLS @ matrix, target="response"))
        close(4 * maps[-1].mean.sum() / len(points), 1, 0.02)
        assert ts.metrics.coverage(maps[-1], intensity(CELLS)) > 0.9
    assert ((maps[0].mean - maps[1].mean) / maps[0].stddev).square().mean().sqrt() < 0.3


@pytest.mark.slow
def test_a_pattern_whose_points_repeat_keeps_its_total():
    points, window = np.random.default_rng(0).uniform(0, 60, (23, 2)).repeat(10, 0), shapely.box(0, 0, 60, 60)
    stack = ts.geo.fit_pattern(gpd.GeoSeries.from_xy(*points.T), window)
    total = ts.geo.predict_areas(stack, [window], total=True, num_draws=2)["mean"].item()
    assert abs(total - 230) < 2 * 230**0.5
