"""``spatial=False``, against ordinary regression."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import reference as ref
import shapely
from reference import close
from scipy import stats
from sklearn.linear_model import PoissonRegressor

import torchstack as ts

COORDS, Y, X = ref.field(80)
NEW = np.random.default_rng(1).random((5, 2))


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=["exact", "vecchia"])
def test_it_is_least_squares(solver, tmp_path):
    ts.fit(COORDS, Y, X, spatial=False, trend="linear", solver=solver).save(tmp_path / "stack")
    stack, line = ts.load(tmp_path / "stack"), stats.linregress(X[:, 0], Y)
    variance = np.square(Y - line.intercept - line.slope * X[:, 0]).sum() / 78
    close(stack.coefficients.mean, [line.intercept, line.slope], 1e-4)
    close(stack.coefficients.stddev.numpy() / np.array([line.intercept_stderr, line.stderr]), 1, 0.03)
    close(stack.predict(COORDS[:5], X[:5]).mean, line.intercept + line.slope * X[:5, 0], 1e-4)
    close(stack.nugget.median.item() / variance, 1, 0.1)
    assert stack.sill.mean == 0 and stack.sample(5, NEW, X[:5]).latent.abs().max() < 1e-6
    close(stack.totals(NEW, np.zeros(5)).stddev.item() / (5 * line.intercept_stderr), 1, 0.1)
    assert "no field" in str(stack) and "sill" not in str(stack) and "range" not in str(stack)


def test_counts_get_the_slopes_of_a_poisson_regression():
    y = np.random.default_rng(0).poisson(np.exp(2 + 0.5 * X[:, 0]))
    stack = ts.fit(COORDS, y, X, family="poisson", spatial=False, trend="linear")
    close(
        stack.predict(NEW, X[:5], target="response").mean.numpy() / PoissonRegressor(alpha=0).fit(X, y).predict(X[:5]),
        1,
        0.04,
    )


@pytest.mark.parametrize("name", ["gaussian", *ref.outcomes(Y), *ref.classes(Y)])
def test_no_family_then_sees_where_a_row_is(name):
    options = (ref.outcomes(Y) | ref.classes(Y)).get(name, {"y": Y})
    stack = ts.fit(COORDS, X=X, spatial=False, **options)
    found = stack.predict(np.r_[NEW, COORDS[:3]], np.ones(8), target="response").mean
    close(found, found[:1].expand_as(found), 1e-6)
    close(stack.totals(NEW, np.ones(5), num_draws=400).draws.mean(0)[0] / 5, found[0], 0.05)
    assert "no field" in str(stack) and stack.tables()["validation"].notna().all(axis=None)


def test_its_curves_random_effects_and_time_remain_and_it_loses_to_the_field(tmp_path):
    rng = np.random.default_rng(0)
    coords, x, day, crew = rng.random((200, 2)), rng.normal(size=200), rng.uniform(0, 50, 200), np.arange(200) % 5
    rest = np.sin(2 * x) + np.sin(day / 5) + (crew - 2) / 2
    y, table = rest + 0.5 * np.sin(6 * coords[:, 0]) + 0.1 * rng.normal(size=200), pd.DataFrame({"x": x, "crew": crew})
    plain, whole = (ts.fit(coords, y, table, time=day, terms=[ts.Random("crew")], spatial=x) for x in (False, True))
    assert ts.metrics.rmse(plain.predict(coords[::-1], table, time=day), rest) < 0.2
    assert ts.metrics.crps(whole.held_out, y) < 0.7 * ts.metrics.crps(plain.validate(3), y)
    plain.report(tmp_path / "plain.html")


def test_counts_over_polygons_keep_their_own_noise():
    x, y, rng = *np.indices((8, 8)).reshape(2, -1), np.random.default_rng(0)
    districts, cases = gpd.GeoSeries(shapely.box(x, y, x + 1, y + 1)), rng.poisson(100 * rng.lognormal(0, 0.5, 64))
    stack = ts.fit(districts, cases, family="poisson", spatial=False)
    close(stack.residuals().std(), 1, 0.1)
    assert ts.metrics.correlation(stack.fitted, cases) > 0.99 and "no field" in str(stack)


@pytest.mark.parametrize("option", [{"candidates": ref.small_grid()}, {"local_sill": True}, {"gaps": True}])
def test_options_of_the_field_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}= is about the field"):
        ts.fit(COORDS, np.c_[Y, X], spatial=False, **option)
