"""Areas above a limit, joint regions, averages, response curves and residuals, against plain draws and known truths."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import reference as ref
import shapely
import torch
import xarray as xr
from reference import close
from scipy import stats

import torchstack as ts

COORDS, Y, X = ref.field(60)
Y = Y - 2 * X[:, 0]
AXIS = (np.arange(12) + 0.5) / 12
CELLS = np.c_[np.tile(AXIS, 12), AXIS[::-1].repeat(12)]
GRID = xr.DataArray(coords={"y": AXIS[::-1], "x": AXIS}, dims=("y", "x"))
LIMIT, BOX = float(np.median(Y)), (0, 0, 1, 1)
OUTCOMES = ref.outcomes(Y)


@pytest.fixture(scope="module")
def stack():
    return ts.fit(COORDS, Y, candidates=[ts.ConjugateGP(ts.Matern(1.5, decay=6), 0.1)])


@pytest.fixture(scope="module")
def signal(stack):
    """Draws by another route, from the dense joint posterior."""
    torch.manual_seed(0)
    return stack.posterior(CELLS, target="signal").sample((20_000,)).numpy()


def test_the_area_above_a_limit_has_the_distribution_of_dense_draws(stack, signal):
    east, weights = CELLS[:, 0] > 0.5, 1 + CELLS[:, 1]
    found = stack.totals(CELLS, weights=weights, by=east, above=LIMIT, num_draws=4000)
    wanted = (signal > LIMIT) * weights @ np.c_[~east, east]
    close(found.mean.numpy() / wanted.mean(0), 1, 0.02)
    close(found.stddev.numpy() / wanted.std(0), 1, 0.06)
    assert found.name == f"y above {LIMIT:g}"


@pytest.mark.parametrize("name", ["lognormal", "hurdle", "binomial", "poisson", "censored"])
def test_its_mean_is_the_sum_of_the_cells_chances(name):
    stack = ts.fit(COORDS, **OUTCOMES[name])
    response = stack.predict(CELLS, target="response")
    limit = response.median.median().item()
    close(stack.totals(CELLS, above=limit).mean / (1 - response.cdf(limit)).sum(), 1, 0.05)


def test_polygons_give_the_share_the_area_or_the_people_above_and_joint_draws(stack, signal):
    halves = gpd.GeoSeries([shapely.box(0.5, 0, 1, 1), shapely.box(0, 0, 0.5, 1)], index=["east", "west"])
    sides, people = np.c_[CELLS[:, 0] > 0.5, CELLS[:, 0] < 0.5], GRID.copy(data=np.tile(100 * AXIS, (12, 1)))
    share = (signal > LIMIT).mean(0) @ sides / 72
    close(ts.geo.predict_areas(stack, halves, above=LIMIT)["mean"], share, 0.03)
    close(ts.geo.predict_areas(stack, halves, above=LIMIT, total=True)["mean"], share / 2, 0.015)
    found = ts.geo.totals(stack, halves[::-1], weights=people, above=LIMIT)
    assert found.labels == ["west", "east"]
    close(found.mean.flip(0).numpy() / ((signal > LIMIT).mean(0) * 100 * CELLS[:, 0] @ sides), 1, 0.07)
    means, wanted = ts.geo.totals(stack, halves, total=False, num_draws=3000), signal @ sides / 72
    close(means.mean, ts.geo.predict_areas(stack, halves)["mean"], 1e-6)
    close(means.draws.diff().std().item() / np.diff(wanted).std(), 1, 0.1)


def test_joint_regions_hold_with_their_chance_in_other_draws(stack, signal):
    layers = ts.geo.predict_grid(stack, BOX, 1 / 12, thresholds=[LIMIT, 99], joint=0.9)
    surely, possibly, chance = (layers[f"{x}above_{LIMIT:.12g}"].values.ravel() for x in ("surely_", "possibly_", ""))
    close((signal[:, surely == 1] > LIMIT).all(1).mean(), 0.9, 0.035)
    close((signal[:, possibly == 0] <= LIMIT).all(1).mean(), 0.9, 0.035)
    close(chance, (signal > LIMIT).mean(0), 0.02)
    assert 0 < surely.sum() < (chance > 0.9).sum() < (chance > 0.1).sum() < possibly.sum()
    assert layers.possibly_above_99.sum() == 0
    other = ts.raster.predict(stack, GRID, thresholds=[LIMIT, 99], joint=0.9).sel(threshold=LIMIT)
    close(np.stack([other.surely_above, other.possibly_above, other.above]).reshape(3, -1), [surely, possibly, chance])


def test_many_like_candidates_give_the_region_of_one(stack):
    member = stack.model.members[""]
    copies = replace(
        member,
        candidates=[member.candidates[0]] * 200,
        weights=member.weights.repeat(200) / 200,
        gram=member.gram.repeat(200, 1, 1),
    )
    one, many = (
        ts.geo.predict_grid(x, BOX, 1 / 12, thresholds=[LIMIT], joint=0.8)[f"surely_above_{LIMIT:.12g}"].sum()
        for x in (stack, ts.Stack(replace(stack.model, members={"": copies})))
    )
    assert abs(one - many) <= 2


def test_each_of_several_outcomes_has_its_own_regions():
    stack = ts.fit(COORDS, pd.DataFrame({"up": Y - LIMIT, "down": LIMIT - Y + 0.01 * X[:, 0]}))
    layers = ts.geo.predict_grid(stack, BOX, 1 / 12, thresholds=[0], joint=0.9)
    assert (
        layers.up_surely_above_0.sum() > 0
        and (layers.up_surely_above_0 + layers.down_possibly_above_0 != 1).mean() < 0.1
    )
    other = ts.raster.predict(stack, GRID.chunk(5), thresholds=[0], target="response")
    close(other.above.sel(outcome="down", threshold=0), layers.down_above_0)


def test_a_centre_of_gravity_is_that_of_plain_draws():
    stack, places = ts.fit(COORDS, **OUTCOMES["poisson"]), pd.DataFrame(CELLS, columns=["x", "y"])
    found = stack.totals(CELLS, weights=1 + CELLS[:, 0], by=CELLS[:, 1] > 0.5, average=places, num_draws=3000)
    rates = stack.sample(3000, CELLS, seed=1).signal.exp().numpy() * (1 + CELLS[:, 0]) * (CELLS[:, 1] > 0.5)
    wanted = rates @ CELLS / rates.sum(1, keepdims=True)
    close(found.mean[1], wanted.mean(0), 0.003)
    close(found.stddev[1].numpy() / wanted.std(0), 1, 0.1)
    assert found.table().index.tolist() == [(False, "x"), (False, "y"), (True, "x"), (True, "y")]


def test_a_centre_lies_among_its_cells_across_the_date_line_and_where_the_response_is_negative():
    coords, cells = ((x * [10, 5] + [355, 220]) % 360 - 180 for x in (COORDS, CELLS))
    found = ts.fit(coords, COORDS[:, 0] - 0.4 + 0.01 * X[:, 0], lonlat=True).totals(cells, average=cells)
    close(found.mean[0] - torch.tensor([175, 40]), [8, 2.5], 0.03)


def test_each_class_has_its_own_centre():
    stack = ts.fit(COORDS, np.where(COORDS[:, 0] > 0.5, "east", "west"), family="categorical")
    found = stack.totals(CELLS, average=pd.Series(CELLS[:, 0], name="x"), num_draws=100)
    assert found.outcomes == ("x of east", "x of west")
    close(found.mean[0], [0.75, 0.25], 0.04)


def test_a_hurdles_curve_falls_as_its_map_does():
    rng = np.random.default_rng(0)
    coords, table = rng.random((200, 2)), pd.DataFrame({"depth": rng.uniform(50, 400, 200), "gear": list("ab") * 100})
    catch = rng.gamma(2, 20, 200) * (rng.random(200) < 1 / (1 + np.exp((table.depth - 220) / 30)))
    stack = ts.fit(coords, catch, table, family="hurdle")
    for column, values in (("depth", [100, 250, 350]), ("gear", ["b", "a"])):
        curve = stack.effect(column, values, target="response")[1]
        wanted = [stack.predict(coords, table.assign(**{column: x}), target="response").mean.mean() for x in values]
        close(((curve.mean - torch.stack(wanted)) / curve.stddev), 0, 0.2)
    lower, upper = stack.effect("depth", [100, 350], target="response")[1].interval()
    assert lower[0] < 40 < upper[0] and upper[1] < 4
    line = ts.plot.effects(stack, "depth")[0].lines[0].get_ydata()
    assert line[0] > 20 * line[-1]


@pytest.mark.parametrize("kind", ["varying", "random", "depth"])
def test_a_response_curve_moves_all_that_reads_its_column(kind):
    crew, depth = np.arange(60) % 4, 10 * np.abs(X[:, 0])
    table, y = pd.DataFrame({"a": X[:, 0], "crew": crew}), Y + X[:, 0] * 4 * COORDS[:, 0] + crew + np.exp(-depth / 5)
    options = {"varying": {"varying": ["a"]}, "random": {"terms": [ts.Random("crew")]}, "depth": {"depth": depth}}[kind]
    stack, column = ts.fit(COORDS, y, table, **options), {"varying": "a", "random": "crew"}.get(kind, kind)
    curve = stack.effect(column, [0, 3], target="response")[1]
    for j, value in enumerate([0, 3]):
        new = {"X": table, "depth": value} if kind == "depth" else {"X": table.assign(**{column: value})}
        close((curve.mean[j] - stack.predict(COORDS, **new).mean.mean()) / curve.stddev[j], 0, 0.2)
    close(curve.cdf(curve.quantiles([0.3])), 0.3, 0.01)


def test_residuals_are_the_normal_scores_of_the_held_out_t(stack):
    held_out = stack.held_out
    close(
        stack.residuals(),
        stats.norm.ppf(stats.t.cdf(Y, *(x[:, 0] for x in (held_out.df.expand(60, 1), held_out.loc, held_out.scale)))),
        1e-7,
    )


@pytest.mark.parametrize("name", ["poisson", "hurdle", "censored", "ordinal"])
def test_residuals_are_standard_normal_for_values_that_jump(name):
    coords, y, x = ref.field(300)
    y = y - 2 * x[:, 0]
    residuals = ts.fit(coords, **(ref.outcomes(y) | ref.classes(y))[name]).residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_a_gap_has_no_residual():
    y = np.c_[Y, np.where(np.arange(60) % 3, np.nan, Y + X[:, 0])]
    assert (ts.fit(COORDS, y, gaps=True).residuals().isnan().numpy() == np.isnan(y)).all()


def test_what_cannot_be_answered_is_refused_by_name(stack):
    shares, classes = ts.fit(COORDS, **OUTCOMES["binomial"]), ts.fit(COORDS, Y > LIMIT, family="categorical")
    amounts, square = ts.fit(COORDS, **OUTCOMES["lognormal"]), [shapely.box(*BOX)]
    calls = [
        ("above has 20, but the response lies between 0 and 1", lambda: shares.totals(CELLS, above=20)),
        ("above has -1, but", lambda: ts.geo.predict_areas(amounts, square, above=-1)),
        ("thresholds has -1, but the outcome", lambda: ts.raster.predict(amounts, GRID, thresholds=[-1])),
        ("above takes one number", lambda: stack.totals(CELLS, above=[1, 2])),
        ("above= does not take a fit of classes", lambda: classes.totals(CELLS, above=0.5)),
        ("'total'.* weights are all 0", lambda: stack.totals(CELLS, weights=0, average=CELLS)),
        ("no site is above", lambda: stack.totals(CELLS, above=99, average=CELLS)),
        ("no response is above 0", lambda: ts.fit(COORDS, Y - 99).totals(CELLS, average=CELLS)),
        ("average has 3 rows", lambda: stack.totals(CELLS, average=CELLS[:3])),
        ("needs thresholds", lambda: ts.geo.predict_grid(stack, BOX, 0.5, joint=0.9)),
        ("joint must be a probability", lambda: ts.geo.predict_grid(stack, BOX, 0.5, thresholds=[1], joint=95)),
        ("of the response", lambda: ts.raster.predict(stack, GRID, thresholds=[1], joint=0.9, target="outcome")),
        ("joint cannot go with chunks", lambda: ts.raster.predict(stack, GRID.chunk(5), thresholds=[1], joint=0.9)),
        ("no residuals", classes.residuals),
        ("season has no response", lambda: stack.effect("season", target="response")),
    ]
    for message, call in calls:
        with pytest.raises(ValueError, match=message):
            call()
