"""What the trends and their terms do with simulated data whose truth is known."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
import xarray as xr
from example_terms import Curve
from reference import close, same

import torchstack as ts

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
COORDS, X = RNG.random((500, 2)), RNG.normal(size=(500, 5))
REST = np.sin(5 * COORDS[:, 0]) / 2 + 0.3 * RNG.normal(size=500)
TRAIN, TEST = slice(250), slice(250, None)
GIVEN = ts.grid(decay=4, nu=0.5, noise_ratio=[0.1, 1])


def fit(y, covariates=X, rows=TRAIN, **options):
    return ts.fit(COORDS[rows], y[rows], covariates[rows], **options)


def predicted(y, covariates=X, rows=TRAIN, **options):
    return fit(y, covariates, rows, **options).predict(COORDS[TEST], covariates[TEST])


def rmse(y, covariates=X, rows=TRAIN, **options):
    return ts.metrics.rmse(predicted(y, covariates, rows, **options), y[TEST]).item()


@pytest.mark.parametrize(
    ("rows", "slopes", "options", "trend"),
    [
        (30, 3, {}, "flexible"),
        (30, 5, {"candidates": GIVEN}, "linear"),
        (30, 5, {"prior": ts.Prior(shape=2, rate=1)}, "linear"),
        (30, 5, {"trend": "linear"}, "linear"),
        (30, 1, {"trend": "shrunk"}, "shrunk"),
    ],
)
def test_the_summary_says_which_trend_it_has(rows, slopes, options, trend):
    assert f"Trend: {trend}" in str(fit(REST, X[:, :slopes], slice(rows), **options))


def test_shrinkage_beats_least_squares_on_many_idle_covariates_and_still_covers():
    many, y = np.c_[X, np.random.default_rng(1).normal(size=(500, 20))], X[:, 0] + REST
    assert rmse(y, many, slice(40)) < 0.75 * rmse(y, many, slice(40), trend="linear")
    outcomes = X[:, 0] + np.sin(5 * COORDS[:, 0]) / 2 + 0.3 * np.random.default_rng(1).normal(size=(12, 500))
    assert (
        np.mean([ts.metrics.coverage(predicted(y, many, slice(40), trend="shrunk"), y[TEST]) for y in outcomes]) > 0.88
    )


@pytest.mark.parametrize("trend", ["shrunk", "flexible"])
def test_spectra_with_more_bands_than_rows_recover_what_they_measure(trend):
    rng, scores = np.random.default_rng(1), []
    peaks = np.exp(-np.square((np.linspace(0, 1, 300) - np.linspace(0.3, 0.7, 5)[:, None]) / 0.2))
    for _ in range(12):  # one survey's coverage has a standard deviation of about 0.04
        amounts = rng.normal(size=(500, 5))
        spectra = pd.DataFrame(amounts @ peaks + 0.01 * rng.normal(size=(500, 300))).add_prefix("band")
        y = 2 * amounts[:, 2] + np.sin(5 * COORDS[:, 0]) / 2 + 0.3 * rng.normal(size=500)
        stack = fit(y, spectra, slice(60), trend=trend)
        scores.append(ts.metrics.scores(stack.predict(COORDS[TEST], spectra[TEST].iloc[:, ::-1]), y[TEST]))
    table = pd.DataFrame(scores)
    assert table.rmse.mean() < 0.45 and table.coverage.mean() > 0.9
    assert "The other 288 coefficients" in str(stack) and len(stack.tables()["covariates"]) == 300


def test_a_signal_in_the_minor_components_of_spectra_is_not_shrunk_away():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(20):
        amounts, bands = rng.normal(size=(500, 40)), np.linalg.qr(rng.normal(size=(300, 40)))[0]
        spectra = amounts / np.arange(1, 41) ** 2.5 @ bands.T
        y = amounts[:, 8:12].sum(1) / 2 + REST
        ratios.append(rmse(y, spectra, slice(45)) / y[TEST].std())
    assert max(ratios) < 0.6


@pytest.mark.parametrize("trend", ["shrunk", "flexible"])
@pytest.mark.parametrize("real", [0, 3])
def test_among_more_covariates_than_rows_only_the_real_ones_count(trend, real):
    rng, scores = np.random.default_rng(0), []
    for _ in range(6):
        many = rng.normal(size=(500, 400))
        y = many[:, :real].sum(1) + np.sin(5 * COORDS[:, 0]) / 2 + 0.3 * rng.normal(size=500)
        scores.append(ts.metrics.scores(predicted(y, many, slice(100), trend=trend), y[TEST]))
    table = pd.DataFrame(scores).mean()
    assert table.rmse < 0.38 and 0.92 < table.coverage < 0.98


def test_as_many_idle_covariates_as_rows_are_not_interpolated():
    rng = np.random.default_rng(0)
    for _ in range(12):
        many, y = rng.normal(size=(500, 200)), np.sin(5 * COORDS[:, 0]) / 2 + rng.normal(size=500)
        assert rmse(y, many, slice(200)) < 1.15 * y[TEST].std()


def test_one_real_covariate_among_many_is_found_with_given_candidates_too():
    many = np.random.default_rng(1).normal(size=(500, 300))
    assert rmse(2 * many[:, 7] + REST, many, slice(150), trend="shrunk", candidates=GIVEN) < 0.4


def test_among_many_unrelated_covariates_the_one_with_a_curve_is_found():
    many, y = np.c_[np.random.default_rng(1).normal(size=(500, 55)), X], X[:, 0] ** 2 + REST
    assert rmse(y, many, trend="flexible") < 0.55


def test_a_flexible_trend_finds_an_interaction_that_has_no_main_effects():
    y = X[:, 0] * X[:, 1] + REST
    prediction = predicted(y, trend="flexible")
    assert ts.metrics.rmse(prediction, y[TEST]) < 0.5 < 0.9 < rmse(y, trend="linear")
    assert 0.9 < ts.metrics.coverage(prediction, y[TEST]) < 0.99
    assert abs(prediction.mean.mean() - y[TEST].mean()) < 0.07


def test_a_flexible_trend_costs_little_where_the_truth_is_linear():
    y = X @ [1, -1, 0.5, 0, 0] + REST
    assert rmse(y, trend="flexible") < 1.02 * rmse(y)


@pytest.mark.parametrize("trend", ["shrunk", "flexible"])
def test_no_result_depends_on_the_reference_level_or_on_units(trend):
    soil = np.array(["clay", "loam", "peat", "sand"])[np.arange(500) % 4]
    y = X[:, 0] ** 2 + (soil == "clay") * X[:, 1] + (soil == "sand") + REST
    first = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "soil": soil})
    second = first.assign(a=1e4 + 300 * first.a, soil=pd.Categorical(soil, ["peat", "sand", "clay", "loam"]))
    same(*(predicted(y, table, slice(60), trend=trend) for table in (first, second)), 1e-4)


@pytest.mark.parametrize("trend", ["shrunk", "flexible"])
def test_constant_and_copied_covariates_need_no_warning(trend):
    y, padded = X[:, 0] + REST, np.c_[X, X[:, 0], np.full(500, 0.1)]
    stack = fit(y, padded, slice(80), trend=trend)
    close(stack.coefficients.mean[1], stack.coefficients.mean[6], 0.02)
    close(stack.coefficients.mean[1] + stack.coefficients.mean[6], 1, 0.08)
    assert stack.coefficients.mean[7] == 0


@pytest.mark.parametrize("options", [{"trend": "flexible"}, {"terms": [ts.Smooth(0)]}], ids=["flexible", "Smooth"])
def test_beyond_its_data_a_curve_goes_on_straight_and_its_interval_widens(options):
    stack = fit(np.tanh(2 * X[:, 0]) + REST, X[:, :2], **options)
    values = X[TRAIN, 0].max() + np.array([-1e-6, 1e-6, 1, 2, 4, 8])
    signal = stack.predict(np.full((6, 2), 0.5), np.c_[values, np.zeros(6)], target="signal")
    for found in (signal, stack.effect(0, values)[1]):
        slopes = np.diff(ref.array(found.mean))[1:] / np.diff(values)[1:]
        close(found.mean[0], found.mean[1], 1e-4)
        close(slopes, np.full(4, slopes[0]), 1e-6)
        assert abs(slopes[0]) < 1 and (found.stddev.diff()[1:] > 0).all() and found.stddev[2] > 1.5 * found.stddev[0]


@pytest.mark.parametrize(("levels", "solver"), [(20, None), (125, None), (125, ts.Vecchia())], ids=repr)
def test_the_variance_between_levels_is_recovered_and_a_new_level_has_it(levels, solver):
    level, effects = np.arange(500) % levels, np.random.default_rng(1).normal(size=levels)
    stack = fit(effects[level] + REST, level, slice(None), terms=[ts.Random(0)], solver=solver)
    variance = stack.tables()["terms"].variance["random (X0)"]
    assert 0.8 < variance / effects.var() < 1.25
    names, found = stack.effect(0)
    assert names == list(map(str, range(levels))) and ts.metrics.rmse(found, effects - effects.mean()) < 0.2
    new = stack.effect(0, ["new"])[1]
    close(new.mean, [0])
    close(new.variance, [variance], 1e-6)


def test_two_thousand_levels_are_fitted():
    rng, level = np.random.default_rng(0), np.arange(2300) % 2000
    coords, effects = rng.random((2300, 2)), rng.normal(size=2000)
    y = effects[level] + 0.2 * rng.normal(size=2300)
    candidate = [ts.ConjugateGP(ts.Matern(0.5, decay=4), 10)]
    stack = ts.fit(
        coords, y, pd.DataFrame({"tree": [f"t{j}" for j in level]}), terms=[ts.Random("tree")], candidates=candidate
    )
    assert ts.metrics.rmse(stack.effect("tree")[1], effects) < 0.25


def test_two_laboratories_at_one_site_are_told_apart():
    """With more levels than the likelihood takes as columns, so that pooling the sites would hide them."""
    rng, site, ratios = np.random.default_rng(0), np.arange(500) // 2, []
    for _ in range(12):  # the likelihood's blocks hold few rows of one level, so one estimate can be 40% off
        lab, effects = rng.integers(110, size=500), rng.normal(size=110)
        y = effects[lab] + REST[site] + 0.1 * rng.normal(size=500)
        ratios.append(
            ts.fit(COORDS[site], y, lab, terms=[ts.Random(0)]).tables()["terms"].variance.iloc[1] / effects.var()
        )
    assert 0.8 < np.mean(ratios) < 1.2


def monitoring():
    """Twelve stations over four years, whose summers grow warmer to the east."""
    station, month = np.tile(np.arange(12), 48), np.arange(48).repeat(12)
    dates = np.datetime64("2001-01-15") + (month * 30.4375).astype(int)
    cycle = (4 + 4 * COORDS[station, 0]) * np.cos(2 * np.pi * month / 12)
    return COORDS[station], cycle + 0.3 * np.random.default_rng(1).normal(size=576), dates, month < 36


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_a_season_forecasts_each_stations_own_cycle_a_year_ahead(solver):
    coords, y, dates, past = monitoring()
    stack = ts.fit(coords[past], y[past], time=dates[past], terms=[ts.Season("365.25D")], solver=solver)
    forecast = stack.predict(coords[~past], time=dates[~past])
    assert ts.metrics.rmse(forecast, y[~past]) < 0.36 and ts.metrics.coverage(forecast, y[~past]) > 0.88
    times, cycle = stack.effect("season")
    assert times[0] == dates[0] and times[-1] - times[0] == np.timedelta64(8766, "h")
    close(cycle.mean, (4 + 4 * COORDS[:12, 0].mean()) * np.cos(np.linspace(0, 2 * np.pi, 101)), 0.15)
    assert "Suggestion" not in str(stack)


@pytest.mark.parametrize(
    "period", ["2W", "336h", "14 days", dt.timedelta(14), np.timedelta64(14, "D"), pd.Timedelta("14D")], ids=repr
)
def test_every_spelling_of_a_duration_is_the_same_period_as_the_number_of_days(period):
    days, options = np.arange(40), {"candidates": GIVEN[:1]}
    y = np.sin(days * np.pi / 7) + REST[:40]
    dated = ts.fit(COORDS[:40], y, time=np.datetime64("2020-01-01") + days, terms=[ts.Season(period)], **options)
    same(dated.held_out, ts.fit(COORDS[:40], y, time=days, terms=[ts.Season(14)], **options).held_out)


@pytest.mark.parametrize("name", ref.outcomes(REST))
def test_every_family_gains_from_a_flexible_trend_and_a_random_effect(name, tmp_path):
    crew = np.arange(500) % 6
    options = ref.outcomes(2 * np.sin(2 * X[:, 0]) + crew % 2 + REST)[name]
    y, censored = options.pop("y"), options.pop("censored", None)
    sizes, table = {x: options[x] for x in ("trials", "exposure") if x in options}, np.c_[X[:, :2], crew]
    options["censored"] = None if censored is None else censored[:120]
    plain = fit(y, table[:, :2], slice(120), trend="linear", **options).predict(COORDS[TEST], table[TEST, :2], **sizes)
    stack = fit(y, table, slice(120), trend="flexible", terms=[ts.Random(2)], **options)
    prediction, seen = (
        stack.predict(COORDS[TEST], table[TEST], **sizes),
        np.ones(250, bool) if censored is None else ~censored[TEST],
    )
    assert ts.metrics.crps(prediction[seen], y[TEST][seen]) < 0.9 * ts.metrics.crps(plain[seen], y[TEST][seen])
    assert abs(prediction.mean[seen].mean() - y[TEST][seen].mean()) < 0.2 * y.std()
    stack.save(tmp_path / "stack")
    loaded = ts.load(tmp_path / "stack")
    same(loaded.predict(COORDS[TEST], table[TEST], **sizes), prediction, 1e-12)
    assert str(loaded) == str(stack)


def test_several_outcomes_share_the_variances_and_keep_their_own_curves():
    Y = np.c_[X[:, 0] ** 2 + REST, 100 * (np.abs(X[:, 1]) + REST[::-1] / 2)]
    stack = fit(Y, X[:, :2], trend="flexible")
    values, effect = stack.effect(0, [-1.5, 0, 1.5])
    close(effect.mean[:, 0], values**2 - np.mean(X[TRAIN, 0] ** 2), 0.2)
    assert effect.mean[:, 1].abs().max() < 15
    draws, prediction = (
        stack.sample(4000, COORDS[:2], [[6, 0], [0, 0]], seed=0),
        stack.predict(COORDS[:2], [[6, 0], [0, 0]]),
    )
    close(draws.outcome.std(0) / prediction.stddev, np.ones((2, 2)), 0.06)


def test_a_varying_slope_is_mapped_about_its_shrunk_mean():
    slope = 1 + np.sin(4 * COORDS[:, 1])
    stack = fit(slope * X[:, 0] + REST, trend="flexible", varying=[0])
    assert ts.metrics.rmse(stack.coefficients_at(COORDS[TEST])[:, 1], slope[TEST]) < 0.15


def test_float32_agrees_with_float64():
    y, options = X[:, 0] ** 2 + X[:, 1] + REST, {"trend": "flexible", "candidates": GIVEN}
    double = predicted(y, **options)
    same(predicted(y, dtype=torch.float32, **options), double, 5e-3)
    same(fit(y, **options).to(torch.float32).predict(COORDS[TEST], X[TEST]), double, 5e-3)


def test_a_predictions_gradient_in_the_covariates_is_that_of_finite_differences():
    stack = fit(X[:, 0] * X[:, 1] + REST, X[:, :2], slice(80), trend="flexible")

    def predict(x):
        found = stack.predict(COORDS[:3], x)
        return found.mean, found.stddev

    assert torch.autograd.gradcheck(
        predict, torch.tensor([[0.3, 0.2], [-1.1, 0.7], [6, 0]], dtype=torch.float64).requires_grad_()
    )


def test_a_flexible_fit_works_in_inference_mode():
    y = X[:, 0] * X[:, 1] + REST
    with torch.inference_mode():
        inside = predicted(y, X[:, :2], slice(60), trend="flexible")
    same(inside, predicted(y, X[:, :2], slice(60), trend="flexible"))


def test_maps_rasters_and_the_regressor_take_the_terms():
    import geopandas as gpd

    table = pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "depth": X[:, 0], "crew": np.arange(500) % 4})
    y, options = X[:, 0] ** 2 + table.crew + REST, {"trend": "flexible", "terms": [ts.Random("crew")]}
    stack = ts.fit(table[["x", "y"]][:80], y[:80], table[["depth", "crew"]][:80], **options)
    model = ts.sklearn.StackRegressor(**options).fit(table[:80], y[:80])
    close(model.predict(table[TEST]), stack.predict(table[TEST], table[TEST]).mean)

    axes = {"y": [0.2, 0.6], "x": [0.1, 0.5, 0.9]}
    layers = xr.Dataset({"depth": (("y", "x"), X[:6, 1].reshape(2, 3)), "crew": (("y", "x"), [[0, 3, 9]] * 2)}, axes)
    cells = layers.to_dataframe().reset_index()
    expected = stack.predict(cells, cells)
    close(ts.raster.predict(stack, layers.depth, layers).stddev.values.ravel(), expected.stddev)
    # Between two cells a level is the nearer one's, and never a blend of their numbers.
    point = pd.DataFrame({"x": [0.2], "y": [0.2], "depth": [0.0], "crew": [0]})
    found = ts.geo.predict_points(stack, gpd.points_from_xy([0.2], [0.2]), {"depth": 0, "crew": layers.crew})
    close(found["mean"], stack.predict(point, point).mean)


TABLE = pd.DataFrame({"depth": X[:30, 0], "soil": ["a", "b"] * 15, "one": 1.0, "id": range(30)})
DATES = np.datetime64("2020-01-01") + np.arange(30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [ts.Smooth("dept")]}, "Smooth takes names or positions.*'depth'.*got 'dept'"),
        ({"terms": [ts.Random(9)]}, "Random takes names or positions.*got 9"),
        ({"terms": [ts.Smooth("soil")]}, "'soil' is categorical"),
        ({"terms": [ts.Smooth("one")]}, "'one', which is constant"),
        ({"terms": [ts.Smooth("depth", 0)]}, "'depth' twice"),
        ({"terms": [ts.Smooth("depth"), ts.Smooth(0)]}, r"smooth \(depth\)' is listed twice"),
        ({"terms": [ts.Random("one")]}, "one level"),
        ({"terms": [ts.Random("id")]}, "no level repeats"),
        ({"terms": [ts.Random("soil"), ts.Varying("soil")]}, "has a Random term"),
        ({"terms": [ts.Random("soil")], "X": None}, "X is not given"),
        ({"terms": [ts.Random("soil")], "X": TABLE.assign(soil=[None] + ["a"] * 29)}, "'soil' has 1 missing"),
        ({"terms": [ts.Season(12)]}, "pass time="),
        ({"terms": [ts.Season(12)], "time": DATES}, "must be a duration"),
        ({"terms": [ts.Season("7D")], "time": np.arange(30)}, "must be a number"),
        ({"terms": [ts.Season("1D")], "time": DATES}, "at one phase"),
        ({"trend": "curved"}, "trend must be one of"),
        ({"trend": "shrunk", "prior": ts.Prior(beta_cov=1)}, "leave out the prior's beta_mean and beta_cov"),
        ({"trend": "linear", "X": np.c_[X[:30], np.eye(30)]}, "pass trend='shrunk'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_any_work(options, message, forbid_work):
    forbid_work()
    with pytest.raises((ValueError, TypeError), match=message):
        ts.fit(COORDS[:30], REST[:30], **{"X": TABLE} | options)


def test_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="5,001 levels, but takes at most 5,000"):
        ts.fit(np.arange(6000), np.arange(6000) % 7, np.arange(6000) % 5001, terms=[ts.Random(0)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (ts.Smooth, "Smooth takes columns"),
        (lambda: ts.Smooth(["a", "b"]), "Smooth takes columns"),
        (lambda: ts.Smooth("a", variance=-1), "greater than 0"),
        (lambda: ts.Random(["a", "b"]), "one Random for each"),
        (lambda: ts.Season("yearly"), "such as '365.25D'"),
        (lambda: ts.Season(0), "greater than 0"),
    ],
)
def test_a_malformed_term_is_refused_as_it_is_made(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("bends", [False, True])
def test_large_data_pays_for_curves_only_if_it_has_them(bends):
    rng = np.random.default_rng(0)
    coords, x = rng.random((3200, 2)), rng.normal(size=3200)
    y = np.sin(4 * coords[:, 0]) + (np.abs(x) if bends else x) + 0.5 * rng.normal(size=3200)
    assert ("curves" in ts.fit(coords, y, x).tables()["terms"].index) == bends


def test_a_given_kernels_trend_is_the_same_beside_a_term_with_no_variance():
    coords, y, x = ref.field(60)
    options = {
        "X": np.c_[x, np.sin(9 * x)],
        "trend": "flexible",
        "candidates": ts.grid(decay=3, nu=1.5, noise_ratio=0.1),
    }
    alone, beside = (
        ts.fit(coords, y + np.sin(2 * x[:, 0]), terms=own, **options) for own in ([], [Curve(0, variance=1e-12)])
    )
    ref.same(alone.held_out, beside.held_out, 1e-4)
