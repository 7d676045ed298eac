"""Weighted sums of the response, and simulated maps."""

import datetime

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
import xarray as xr
from reference import close
from scipy import stats

import torchstack as ts
from torchstack.models import base

COORDS, Y, X = ref.field(80)
RNG = np.random.default_rng(0)
CELLS, CELL_X, AREA = RNG.random((60, 2)), RNG.normal(size=(60, 1)), RNG.uniform(0, 3, 60)
EAST = CELLS[:, 0] > 0.5
MEMBERS = np.stack([~EAST, EAST]) * AREA
MODEL = ts.ConjugateGP(ts.Matern(1.5, decay=4), 0.2, sill=0.7)


def test_gaussian_totals_are_the_normal_of_plain_kriging_jointly_across_groups():
    points, design = np.r_[COORDS, CELLS], ref.with_ones(np.r_[X, CELL_X])
    C = 0.7 * (ref.matern(points, points, 4, 1.5) + 3 * design @ design.T)
    weights = np.linalg.solve(C[:80, :80] + 0.14 * np.eye(80), C[:80, 80:])
    mean, covariance = MEMBERS @ (Y @ weights), MEMBERS @ (C[80:, 80:] - C[80:, :80] @ weights) @ MEMBERS.T
    fit = MODEL.condition(COORDS, Y, X, prior=ts.Prior(beta_mean=0.0, beta_cov=3.0))
    found = fit.totals(CELLS, CELL_X, weights=AREA, by=EAST, num_draws=5000)
    assert found.labels == [False, True]
    close(found.mean, mean)
    for contrast in np.array([[1, 0], [0, 1], [1, -1], [1, 1]]):
        exact = stats.norm(contrast @ mean, np.sqrt(contrast @ covariance @ contrast))
        assert stats.kstest(found.draws.numpy() @ contrast, exact.cdf).pvalue > 1e-3
    close(torch.stack(found.interval(0.8)), np.quantile(found.draws, [0.1, 0.9], axis=0))


@pytest.mark.parametrize("name", ref.outcomes(Y))
def test_every_familys_mean_is_the_sum_of_its_responses_and_its_draws_agree(name, monkeypatch):
    monkeypatch.setattr(base, "_BATCH_VALUES", 60 * 700)
    stack = ts.fit(COORDS, X=X, **ref.outcomes(Y)[name])
    found = stack.totals(CELLS, CELL_X, weights=AREA, by=EAST, num_draws=2000)
    close(found.mean, MEMBERS @ stack.predict(CELLS, CELL_X, target="response").mean.numpy())
    assert ((found.draws.mean(0) - found.mean).abs() < 0.12 * found.stddev).all()
    halves = found.draws[:1000, 0], found.draws[1000:, 0]  # the batches are sorted by candidate, but the result is not
    assert stats.ks_2samp(*halves).pvalue > 1e-3


def test_only_a_batch_of_the_cells_draws_is_held(monkeypatch):
    monkeypatch.setattr(base, "_BATCH_VALUES", 60 * 50)
    stack, sizes = ts.fit(COORDS, **ref.outcomes(Y)["hurdle"]), []
    draw = type(stack.model).draw
    monkeypatch.setattr(
        type(stack.model), "draw", lambda x, n, *more, **named: sizes.append(n) or draw(x, n, *more, **named)
    )
    assert stack.totals(CELLS, num_draws=120).draws.shape == (120, 1) and sizes == [50, 50, 20]


def test_a_local_sill_makes_no_lognormal_total_absurd():
    y = np.exp((Y - 1 - 2 * X[:, 0]) * np.exp(3 * COORDS[:, 0]) / 8)
    stack = ts.fit(COORDS, y, family="lognormal")
    assert ref.has_local_sill(stack)
    found = stack.totals(RNG.random((2000, 2)))
    assert abs(found.draws.mean() / found.mean - 1) < 0.15 and found.stddev < found.mean


@pytest.mark.slow
def test_what_persists_over_time_cancels_in_a_difference_between_years():
    rng = np.random.default_rng(1)
    coords, years = rng.random((300, 2)), rng.integers(0, 3, 300)
    stack = ts.fit(coords, np.sin(9 * coords).sum(1) + years + 0.05 * rng.normal(size=300), time=years)
    cells, when = np.tile(1 + rng.random((900, 2)) / 3, (2, 1)), np.repeat([0, 2], 900)
    found = stack.totals(cells, by=when, time=when)
    exact = stack.sample(1000, cells, time=when, seed=0).signal.view(1000, 2, 900).sum(2)
    close((found.draws.diff().std() - exact.diff().std()) / exact.std(), 0, 0.03)  # it would be 1.4 if nothing did
    close(found.stddev / exact.std(0), 1, 0.15)


def test_several_outcomes_have_a_column_each():
    stack = ts.fit(COORDS, pd.DataFrame({"a": Y, "b": -Y + X[:, 0]}), candidates=ref.small_grid())
    found = stack.totals(CELLS, weights=AREA, by=EAST)
    close(found.mean, MEMBERS @ stack.predict(CELLS).mean.numpy())
    close(found.table().loc[(True, "b"), "upper"], found.interval()[1][1, 1])
    assert np.corrcoef(found.draws[:, 0].mT)[0, 1] < -0.5


DAYS = [datetime.date(2024, 3, 1), datetime.date(2023, 5, 1)]


def test_labels_may_come_from_polars():
    import polars as pl

    test_labels_keep_their_type_and_their_own_order(pl.Series(np.where(EAST, "east", "west")), ["east", "west"])


@pytest.mark.parametrize(
    ("by", "labels"),
    [
        (np.where(EAST, 9, 10), [9, 10]),
        (torch.tensor(np.where(EAST, 9.5, 10)), [9.5, 10]),
        (pd.Series(pd.Categorical(np.where(EAST, "z", "a"), ["z", "none", "a"])), ["z", "a"]),
        ([DAYS[k] for k in EAST.astype(int)], DAYS[::-1]),
        (pd.to_datetime([DAYS[k] for k in EAST.astype(int)]), list(pd.to_datetime(DAYS[::-1]))),
    ],
)
def test_labels_keep_their_type_and_their_own_order(by, labels):
    fit = MODEL.condition(COORDS, Y)
    found = fit.totals(CELLS, by=by, num_draws=20)
    assert found.labels == labels == list(found.table().index)
    close(found.mean[0], fit.predict(CELLS[EAST]).mean.sum())
    lines = ts.plot.totals(found).lines
    close(lines[0].get_ydata(), found.mean)


def test_a_seed_fixes_the_draws_and_a_group_without_weight_is_zero():
    fit, state = MODEL.condition(COORDS, Y), torch.get_rng_state()
    first, second, other = (fit.totals(CELLS, weights=EAST, by=EAST, seed=seed) for seed in (1, 1, 2))
    assert first.draws.equal(second.draws) and not first.draws.equal(other.draws) and state.equal(torch.get_rng_state())
    assert first.mean[0] == 0 and not first.draws[:, 0].any() and not fit.totals(CELLS, weights=0).draws.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": AREA - 9999 * (np.arange(60) == 4)}, r"weights must be 0 or greater \(row 4"),
        ({"weights": np.where(EAST, np.nan, 1)}, "weights has .* missing"),
        ({"weights": AREA[:5]}, "weights has 5 rows"),
        ({"by": EAST[:5]}, "by has 5 labels"),
        ({"by": [None] + ["a"] * 59}, "by has 1 missing"),
        ({"by": CELLS}, "one label for each row"),
        ({"by": pd.Series(EAST), "weights": pd.Series(AREA)[::-1]}, "indexes of weights and by"),
        ({"num_draws": 1}, "num_draws"),
        ({"time": 3}, "no times"),
    ],
)
def test_bad_groups_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.condition(COORDS, Y).totals(CELLS, **options)


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
def test_a_map_beyond_the_exact_route_has_the_marginals_and_a_progress_bar(solver, capsys):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 150)] * 2), -1).reshape(-1, 2)
    fit = MODEL.condition(COORDS, Y, solver=solver)
    draws, signal = fit.sample(200, grid, seed=0, progress=True), fit.predict(grid, target="signal")
    z = (draws.signal - signal.mean) / signal.stddev
    assert abs(z.mean()) < 0.05 and abs(z.std() - 1) < 0.03 and "draws" in capsys.readouterr().err
    close((draws.outcome - draws.signal).var(), 0.14, 1e-3)
    close(draws.signal, draws.latent + draws.coefficients)


@pytest.mark.parametrize("target", ["outcome", "response", "signal", "latent"])
def test_grids_get_simulated_maps_of_their_target(target):
    stack = ts.fit(COORDS, np.exp(Y / 4), family="lognormal", candidates=[MODEL])
    layers = ts.geo.predict_grid(stack, (0, 0, 1, 0.5), 0.1, num_draws=800, target=target)
    assert layers.draws.dims == ("draw", "y", "x") and layers.draws.shape == (800, 5, 10)
    assert (abs(layers.draws.mean("draw") - layers["mean"]) < 0.2 * layers.stddev).all()
    same = ts.raster.predict(stack, layers["mean"], num_draws=800, target=target)
    close(same.draws.values, layers.draws.values)
    masked = ts.raster.predict(
        stack, layers["mean"], mask=xr.full_like(layers["mean"], 0, bool) | (layers.x > 0.5), num_draws=2
    )
    assert masked.draws.isnull().sum() == 50


def test_a_total_that_rests_on_depths_beyond_any_tow_warns_until_they_are_clipped():
    rng = np.random.default_rng(0)
    sites, tows = rng.random((90, 2)), pd.DataFrame({"depth": np.linspace(50, 200, 90)})
    stack = ts.fit(sites, rng.gamma(2, 20, 90) * (rng.random(90) < 0.8), tows, family="hurdle")
    cells = tows.assign(depth=np.r_[np.linspace(60, 190, 86), np.full(4, 230)])
    with pytest.warns(UserWarning, match=r"up to 100% of a total .* 'depth' is outside 50 to 200"):
        stack.totals(sites, cells, by=cells.depth > 200, num_draws=2)
    stack.totals(sites, cells, num_draws=2)  # they add little to the whole
    stack.totals(sites, cells.clip(upper=195), by=cells.depth > 200, num_draws=2)
