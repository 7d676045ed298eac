"""Co-kriging with terms, trends and the local sill, against outcomes whose parts are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.distributions import levels

RNG = np.random.default_rng(0)
COORDS, DAYS = RNG.random((500, 2)), RNG.uniform(0, 40, 500)
X = pd.DataFrame({"a": RNG.uniform(3, 7, 500), "b": RNG.normal(size=500), "lab": RNG.integers(8, size=500)})
FIELD, NOISE = np.sin(7 * COORDS[:, :1]) * np.cos(5 * COORDS[:, 1:]), RNG.normal(size=(500, 2))
UNITS, SEEN, NEW = np.array([1, -50]), slice(300), slice(300, None)
MEASURED = np.arange(300)[:, None] % [2, 5] > 0
LABS, A, B = RNG.normal(size=(8, 2)), X.a.to_numpy(), X.b.to_numpy()
SLOPE = np.cos(4 * COORDS[:, :1]) * [1, 0.5]


def curves(a):
    return np.c_[np.sin(2 * a), (a - 5) ** 2 / 2]


def cycles(days):
    return np.c_[np.sin(2 * np.pi * days / 7), np.cos(2 * np.pi * days / 7)]


CASES = {
    "smooth": (curves(A), {"terms": [ts.Smooth("a")]}),
    "flexible": (curves(A), {"trend": "flexible"}),
    "random": (LABS[X.lab], {"terms": [ts.Random("lab")]}),
    "season": (cycles(DAYS), {"terms": [ts.Season(7)]}),
    "varying": (SLOPE * B[:, None], {"varying": ["b"]}),
}


def outcomes(part, noise=0.15):
    return 20 + UNITS * (FIELD + part + noise * NOISE)


def cokrige(y, covariates=X, **options):
    covariates = None if covariates is None else covariates[SEEN]
    return ts.fit(COORDS[SEEN], np.where(MEASURED, y[SEEN], np.nan), covariates, gaps=True, **options)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    part, options = CASES[request.param]
    at_data, at_targets = ({"time": DAYS[rows]} if request.param == "season" else {} for rows in (SEEN, NEW))
    return request.param, cokrige(outcomes(part), **options, **at_data), outcomes(part)[NEW], at_targets


def test_a_term_takes_the_error_down_to_the_noise_with_right_intervals(case):
    _, stack, truth, when = case
    found = stack.predict(COORDS[NEW], X[NEW], **when)
    for j, unit in enumerate(abs(UNITS)):
        assert ts.metrics.rmse(found[:, j], truth[:, j]) < 1.7 * 0.15 * unit
        assert 0.89 < ts.metrics.coverage(found[:, j], truth[:, j]) < 0.99


def test_each_outcome_has_its_own_effect_in_its_own_units(case):
    name, stack, _, _ = case
    if name == "varying":
        found, truth = stack.coefficients_at(COORDS[NEW])[:, 2], SLOPE[NEW] * UNITS
        close(stack.effect("b", [0, 1])[1].mean.diff(dim=0)[0].numpy() / UNITS, SLOPE[SEEN].mean(0), 0.08)
    else:
        values, found = stack.effect({"random": "lab", "season": "season"}.get(name, "a"))
        truth = UNITS * (LABS if name == "random" else (cycles if name == "season" else curves)(ref.array(values)))
        truth = truth - (truth - found.mean.numpy()).mean(0)
    errors = found.mean.numpy() - truth
    assert (errors.std(0) < 0.25 * truth.std(0)).all() and np.mean(abs(errors) < 3 * found.stddev.numpy()) > 0.95


def test_its_draws_agree_with_its_predictions(case):
    _, stack, _, when = case
    targets, when = (COORDS[300:303], X[300:303].assign(lab=[0, 1, 9])), {name: x[:3] for name, x in when.items()}
    draws = stack.sample(2000, *targets, **when, seed=0)
    for target in ("outcome", "signal"):
        prediction = stack.predict(*targets, **when, target=target).expand((2000, 3, 2))
        for column in levels(prediction, getattr(draws, target)).flatten(1).mT:
            assert stats.kstest(column, "uniform").pvalue > 1e-4
    close((draws.coefficients.mean(0) - stack.coefficients.mean) / stack.coefficients.stddev, 0, 0.1)


def test_it_is_stored_whole_and_its_candidates_give_it_again(case, tmp_path):
    name, stack, _, when = case
    part, options = CASES[name]
    again = cokrige(outcomes(part), candidates=stack.candidates, **options, time=DAYS[SEEN] if when else None)
    stack.save(tmp_path / "stack")
    for other in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack)), again):
        same(other.predict(COORDS[NEW], X[NEW], **when), stack.predict(COORDS[NEW], X[NEW], **when), 1e-7)
        assert str(other) == str(stack)


def test_a_shrunk_trend_takes_more_covariates_than_an_outcome_has_rows():
    many = np.random.default_rng(1).normal(size=(500, 4)) @ np.random.default_rng(2).normal(size=(4, 200)) + 5
    many += 0.1 * np.random.default_rng(3).normal(size=many.shape)
    y = outcomes(many[:, :2] / 2)
    stack = cokrige(y, many, trend="shrunk")
    found = stack.predict(COORDS[NEW], many[NEW])
    assert "Trend: shrunk" in str(stack) and (np.std(found.mean.numpy() - y[NEW], 0) < 0.25 * abs(UNITS)).all()
    latent, signal = (stack.predict(COORDS[NEW], many[NEW], target=x).mean for x in ("latent", "signal"))
    close(signal - latent, torch.tensor(ref.with_ones(many[NEW])) @ stack.coefficients.mean, 1e-6)


def test_many_levels_that_only_one_outcome_has_get_no_variance_in_the_other():
    plots = pd.DataFrame({"plot": np.arange(500) % 149})
    y = outcomes(np.random.default_rng(1).normal(size=149)[plots["plot"], None] * [0, 1])
    variances = cokrige(y, plots, terms=[ts.Random("plot")]).tables()["terms"].variance
    assert variances["random (plot) of y0"] < 0.02 and 0.6 < variances["random (plot) of y1"] / 50**2 < 1.5


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
def test_the_local_sill_follows_the_noise_in_every_outcome(solver):
    y = np.exp(outcomes(0, 0.03 * np.exp(3 * COORDS[:, :1])) / [5, 100])
    local, one = (cokrige(y, None, family="lognormal", solver=solver, local_sill=x) for x in (None, False))
    found, plain = local.predict(COORDS[NEW]), one.predict(COORDS[NEW])
    assert ((found.log_prob(y[NEW]) - plain.log_prob(y[NEW])).mean(0) > 0.1).all()
    totals = local.totals(COORDS[NEW], num_draws=1000)
    assert ((totals.draws.mean(0) - totals.mean).abs() < 0.15 * totals.stddev).all()
    close(totals.mean[0] / found.mean.sum(0), 1, 0.002)
