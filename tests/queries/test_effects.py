"""Effects, shares of the variance, their figure, and the summary's advice about terms."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
from example_terms import Curve
from reference import close

import torchstack as ts

RNG = np.random.default_rng(0)
COORDS, NOISE = RNG.random((300, 2)), 0.3 * RNG.normal(size=300)
X = pd.DataFrame({"depth": RNG.uniform(0, 60, 300), "rain": RNG.normal(size=300), "idle": RNG.normal(size=300)})
X["soil"] = RNG.choice(["clay", "loam", "sand"], 300, p=[0.6, 0.3, 0.1])
PARTS = {"depth": 2 * np.cos(X.depth / 9.5), "rain": 0.7 * X.rain, "soil": 1.5 * (X.soil == "loam"), "idle": 0 * X.idle}
Y = sum(PARTS.values()) + np.sin(5 * COORDS[:, 0]) / 2 + NOISE


@pytest.fixture(scope="module")
def linear():
    return ts.fit(COORDS, Y, X, trend="linear")


@pytest.fixture(
    scope="module", params=[{"trend": "flexible"}, {"terms": [ts.Smooth("depth")]}], ids=["flexible", "Smooth"]
)
def curved(request):
    return ts.fit(COORDS, Y, X, **request.param)


def test_a_linear_effect_is_the_slope_times_the_distance_from_the_mean(linear):
    values, effect = linear.effect("rain")
    close(values, np.linspace(X.rain.min(), X.rain.max(), 101))
    close(effect.mean, linear.coefficients.mean[2] * (values - X.rain.mean()))
    close(effect.stddev, linear.coefficients.stddev[2] * (values - X.rain.mean()).abs())


def test_a_factors_effects_have_the_coefficients_differences_and_a_mean_of_0(linear):
    levels, effect = linear.effect(3)
    assert levels == ["clay", "loam", "sand"] and effect.stddev.min() > 0
    close(effect.mean[1:] - effect.mean[0], linear.coefficients.mean[-2:])
    close(X.soil.value_counts()[levels] @ ref.array(effect.mean), 0)
    ref.same(linear.effect("soil", "sand")[1], effect[2:])


def test_a_curve_is_recovered_within_its_band(curved):
    values, effect = curved.effect("depth")
    truth = 2 * (values / 9.5).cos() - PARTS["depth"].mean()
    assert ts.metrics.rmse(effect, truth) < 0.08 and ts.metrics.coverage(effect, truth) > 0.85
    assert effect.stddev.max() < 0.2


def test_an_effect_is_the_change_in_the_mean_prediction(curved):
    means = [curved.predict(COORDS, X.assign(depth=x), target="signal").mean.mean() for x in (5, 31)]
    close(curved.effect("depth", [5, 31])[1].mean.diff(), means[1] - means[0], 0.005)


def test_beside_a_curve_the_coefficient_is_the_slope_of_the_best_line_through_it():
    stack = ts.fit(COORDS, np.log1p(X.depth) + NOISE, X[["depth"]], terms=[ts.Smooth("depth")])
    close(stack.coefficients.mean[1], np.polyfit(X.depth, stack.effect("depth", X.depth)[1].mean, 1)[0])
    assert "average slope" in str(stack)


def test_the_shares_are_those_of_the_simulation(curved):
    shares = curved.tables()["covariates"].share
    assert list(shares.index[[0, -1]]) == ["depth", "idle"]
    close(shares[list(PARTS)], [part.var() / Y.var() for part in PARTS.values()], 0.035)
    assert f"Shares of the variance: depth {shares['depth']:.0%}" in str(curved)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dept"], "effect takes names or positions"),
        (["season"], "one of the fit's seasons"),
        (["soil", ["peat"]], "saw only the levels"),
        (["rain", [np.nan]], "values has 1 missing"),
    ],
)
def test_an_effect_that_does_not_exist_is_refused(arguments, message, linear):
    with pytest.raises(ValueError, match=message):
        linear.effect(*arguments)


def test_the_effect_of_a_column_in_a_users_own_term_is_refused_and_not_understated():
    stack = ts.fit(COORDS[:60], Y[:60], X[["depth", "rain"]][:60], terms=[Curve("depth")])
    with pytest.raises(ValueError, match="your own terms reads 'depth'"):
        stack.effect("depth")
    assert [ax.get_xlabel() for ax in ts.plot.effects(stack)] == ["rain"]


def test_the_figure_has_each_curve_with_its_band_and_rug_and_each_levels_interval(curved):
    panels = {ax.get_xlabel(): ax for ax in ts.plot.effects(curved, level=0.8)}
    assert list(panels) == list(curved.tables()["covariates"].index)
    (values, effect), (_, curve, rug) = curved.effect("depth"), panels["depth"].lines
    close(curve.get_xydata(), np.c_[values, effect.mean])
    close(rug.get_xdata(), np.sort(X.depth))
    close(panels["depth"].collections[0].get_paths()[0].vertices[:, 1].max(), effect.interval(0.8)[1].max())
    assert [label.get_text() for label in panels["soil"].get_xticklabels()] == ["clay", "loam", "sand"]
    close(
        np.array(panels["soil"].collections[0].get_segments())[..., 1].T,
        np.stack(curved.effect("soil")[1].interval(0.8)),
    )


def test_the_figure_ranks_many_levels_and_draws_a_season_over_dates():
    dates, crew = np.datetime64("2020-01-01") + 3 * np.arange(120), np.arange(120) % 30
    terms = [ts.Random(0), ts.Season("30D")]
    stack = ts.fit(COORDS[:120], Y[:120], crew, time=dates, terms=terms, candidates=ref.small_grid()[:1])
    levels, season = ts.plot.effects(stack)
    assert levels.get_xlabel() == "X0: 30 levels, ranked" and (np.diff(levels.lines[1].get_ydata()) >= 0).all()
    assert set(season.lines[2].get_xdata()) == set(dates[:10].astype("M8[us]"))
    with pytest.raises(ValueError, match="ax has 1 axes, but there are 2 effects"):
        ts.plot.effects(stack, ax=levels)


@pytest.mark.parametrize(("unit", "advice"), [(None, "Season(12)"), ("M", "Season('365.25D')"), ("D", "Season('12D')")])
def test_the_summary_names_the_period_of_a_cycle(unit, advice):
    step = np.arange(300) // 6
    time = step if unit is None else np.datetime64("2001-01", unit) + step
    y = 3 * np.sin(np.pi * step / 6) + NOISE
    assert advice in str(ts.fit(COORDS[np.arange(300) % 6], y, time=time, candidates=ref.small_grid()[:1]))


def test_few_random_walks_pass_for_a_cycle():
    step, rng = np.arange(120) // 2, np.random.default_rng(0)
    options = {"time": step, "candidates": ref.small_grid()[:1]}
    fits = (ts.fit(COORDS[:120], rng.normal(size=60).cumsum()[step] + NOISE[:120], **options) for _ in range(40))
    assert sum("Season" in str(fit) for fit in fits) <= 2


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_a_slope_that_varies_has_the_effect_and_the_share_of_its_mean_over_the_sites(solver):
    rng = np.random.default_rng(0)
    coords, table = rng.random((200, 2)), pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    y = table.a * (1 + 2 * coords[:, 1]) + table.b + 0.2 * rng.normal(size=200)
    stack = ts.fit(coords, y, table, trend="shrunk", varying=["a"], solver=solver, local_sill=False)
    effect = stack.effect("a", table.a.mean() + 1)[1]
    close(effect.mean[0], stack.coefficients_at(coords).mean[:, 1].mean(), 2e-3)
    draws = stack.sample(4000, np.r_[coords, coords], np.c_[np.repeat([1.0, 0], 200), np.zeros(400)], seed=0).signal
    close(effect.stddev[0] / (draws[:, :200] - draws[:, 200:]).mean(1).std(), 1, 0.1)
    assert abs(effect.mean[0] - 2) < 0.1 and 0.65 < stack.tables()["covariates"].share["a"] < 0.95


def test_a_seasons_effect_takes_dates_with_a_zone():
    times = pd.date_range("2024-06-01", periods=60, freq="2h", tz="Asia/Tokyo").repeat(5)
    y = np.cos(times.hour.to_numpy() * np.pi / 12) + NOISE
    stack = ts.fit(COORDS[np.arange(300) % 5], y, time=times, terms=[ts.Season("24h")])
    values, cycle = stack.effect("season")
    assert values[0] == times[0] and len(ts.plot.effects(stack)) == 1
    close(cycle.mean, np.cos(np.linspace(0, 2 * np.pi, 101)), 0.15)


def test_a_survey_of_summers_is_told_of_the_year_and_not_of_a_harmonic():
    times = pd.DatetimeIndex([f"{year}-{month}-01" for year in range(2015, 2021) for month in (5, 6, 7, 8, 9)]).repeat(
        10
    )
    y = 3 * np.cos(times.day_of_year.to_numpy() / 58.13) + NOISE
    assert "Season('365.25D')" in str(ts.fit(COORDS[np.arange(300) % 10], y, time=times, trend="linear"))
