"""Predictions above the largest reading, and below the smallest."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import special

import torchstack as ts

RNG = np.random.default_rng(0)
COORDS, YEARS, NEW = RNG.random((200, 2)), RNG.integers(0, 11, (200, 1)), RNG.random((300, 2))
NOISE = 0.2 * np.sin(5 * COORDS[:, 0]) + 0.1 * RNG.normal(size=200)
AHEAD, LEVELS = np.full((300, 1), 15), [0.001, 0.5, 0.975]


@pytest.mark.parametrize("growth", [0.25, -0.25])
@pytest.mark.parametrize("family", ["lognormal", "hurdle"])
def test_a_lognormal_forecast_is_the_fit_to_the_logs(family, growth):
    logs, options = growth * YEARS[:, 0] + NOISE, {"candidates": ts.grid(decay=3, nu=1.5, noise_ratio=0.3, sill=0.04)}
    stack = ts.fit(COORDS, np.exp(logs), YEARS, family=family, **options)
    stack = stack.parts["amount"] if family == "hurdle" else stack
    ours, theirs = stack.predict(NEW, AHEAD), ts.fit(COORDS, logs, YEARS, **options).predict(NEW, AHEAD)
    close(ours.quantiles(LEVELS).log(), theirs.quantiles(LEVELS))
    close(ours.log_prob(np.exp(15 * growth)), theirs.log_prob(15 * growth) - 15 * growth)
    mean = (theirs.mean + theirs.variance / 2).exp()
    close(ours.mean / mean, 1, 1e-3)
    close(ours.stddev / (mean * theirs.variance.expm1().sqrt()), 1, 0.01)
    close(stack.predict(NEW, AHEAD, target="response").mean / mean, 1, 1e-3)
    close(stack.sample(400, NEW, AHEAD, seed=0).outcome.mean() / mean.mean(), 1, 0.02)


@pytest.mark.parametrize("growth", [0.25, -0.25])
def test_each_box_cox_power_follows_scipys_transform(growth):
    y = (5 + growth * YEARS[:, 0] + NOISE) ** 2
    for power, part in ts.fit(COORDS, y, YEARS, family="boxcox").parts.items():
        ours, centre = part.predict(NEW, AHEAD), np.exp(np.log(y).mean())
        on_its_scale = ts.StudentTMixture(ours.weights, ours.df, ours.loc - np.log(centre), ours.scale)
        close(
            ours.quantiles(LEVELS[1:]),
            centre * special.inv_boxcox(on_its_scale.quantiles(LEVELS[1:]).numpy(), float(power)),
        )
        assert (ours.median > y.max()).all() or (ours.median < y.min()).all()


def test_a_box_cox_forecast_that_would_be_negative_stays_just_above_zero():
    y = 12 - YEARS[:, 0] + NOISE
    prediction = ts.fit(COORDS, y, YEARS, family="boxcox").parts["1"].predict(NEW, AHEAD)
    assert (prediction.icdf(0.001) > 0).all() and (prediction.icdf(0.9) < y.min() / 1000).all()
    close(prediction.cdf(prediction.icdf(0.3)), 0.3, 1e-6)


def test_the_heavy_tail_of_a_tiny_fit_gives_a_finite_mean_and_score():
    coords, y, _ = ref.field(8)
    prediction = ts.fit(coords, np.exp(y), family="lognormal", candidates=ref.small_grid()).predict(NEW)
    assert prediction.mean.max() < 10 * np.exp(y).max()
    assert ts.metrics.crps(prediction, prediction.median) < prediction.mean.mean()


@pytest.mark.parametrize("family", ["lognormal", "boxcox", "gamma", "hurdle", "poisson", "negbin"])
@pytest.mark.parametrize("target", ["outcome", "response"])
def test_a_mean_far_beyond_all_the_readings_warns(family, target):
    """Each covariate is within its own range. Only their combination is new."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1)) + [0, 0.02] * rng.normal(size=(200, 2))
    y = 1 + rng.poisson(20 * np.exp(20 * (X[:, 1] - X[:, 0])))
    stack = ts.fit(COORDS, y, X, family=family, trend="linear")
    stack = next(iter(stack.parts.values())) if family == "boxcox" else stack
    with pytest.warns(UserWarning, match=r"more than 50 times the largest reading in rows? 1 of"):
        assert stack.predict(NEW[:2], [[0, 0], [-2, 2]], target=target).mean[1] > 50 * y.max()


def test_a_large_exposure_is_not_absurd():
    stack = ts.fit(COORDS, RNG.poisson(2, 200), family="poisson")
    close(stack.predict(NEW, exposure=1e6).mean.mean() / 2e6, torch.ones(()), 0.15)


def test_a_forecast_far_below_the_readings_keeps_its_own_spread():
    stack = ts.fit(COORDS, np.exp(NOISE - 0.4 * YEARS[:, 0]), YEARS, family="lognormal")
    prediction, logs = (stack.predict(NEW[:5], 3 * AHEAD[:5], target=x) for x in ("outcome", "signal"))
    assert (prediction.stddev / prediction.mean < 3 * (logs.variance + stack.nugget.mean).sqrt()).all()


@pytest.mark.parametrize("value", [9876, 123456])
@pytest.mark.parametrize("family", ["lognormal", "boxcox", "gamma", "hurdle", "poisson", "negbin"])
def test_a_lone_giant_is_wild_under_every_family(family, value):
    y = np.r_[value, 1 + np.random.default_rng(4).lognormal(1, 0.8, 199).round()]
    with pytest.warns(UserWarning) as caught:
        ts.fit(COORDS, y, family=family)
    assert f"1 wild value, such as {value} (row 0)" in str(caught[0].message)


def test_a_gamma_fit_to_a_constant_predicts_it():
    close(ts.fit(COORDS, np.full(200, 3.0), family="gamma").predict(NEW).mean, 3, 1e-3)
