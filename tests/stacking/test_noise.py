"""A default fit keeps the total whatever the noise is, and all its results come from one distribution."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import optimize, special, stats

import torchstack as ts
from torchstack.distributions import Log, WarpedMixture, levels, mean_beyond
from torchstack.families.base import Ceiling

RNG = np.random.default_rng(0)
N = 250
COORDS, CELLS = RNG.random((N, 2)), RNG.random((400, 2))
HOURS = np.exp(RNG.uniform(-1.5, 1.5, N))


def wave(at):
    return np.sin(5 * at[:, 0]) * np.cos(4 * at[:, 1])


LEVEL, SHARE = 12 * np.exp(0.7 * wave(COORDS)), special.expit(wave(COORDS) - 3)
SKEWED = LEVEL * RNG.gamma(0.5, 2, N)
LIMIT = np.quantile(SKEWED, 0.15)
SOMETIMES = RNG.poisson(LEVEL * HOURS * (RNG.random(N) < 0.55))
TWO = np.c_[SKEWED, 5 * LEVEL * RNG.gamma(0.7, 1, N)]
CASES = {
    "gamma noise": (SKEWED, {"family": "lognormal"}),
    "non-detects": (SKEWED.clip(LIMIT), {"family": "lognormal", "censored": SKEWED < LIMIT}),
    "float32": (SKEWED, {"family": "lognormal", "dtype": torch.float32}),
    "two outcomes": (TWO, {"family": "lognormal"}),
    "co-kriging": (np.where(np.arange(N)[:, None] < [170, N], TWO, np.nan), {"family": "lognormal", "gaps": True}),
    "extra zeros": (RNG.poisson(LEVEL * (RNG.random(N) < 0.55)), {"family": "poisson"}),
    "patches": (RNG.poisson(25 * (wave(COORDS) > 0) * RNG.gamma(2, 0.5, N)), {"family": "negbin"}),
    "rare events": (RNG.binomial(900, SHARE / 9 * RNG.gamma(0.5, 2, N)), {"family": "binomial", "trials": 900}),
    "shares near zero": (RNG.beta(4 * SHARE, 4 - 4 * SHARE), {"family": "logit"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_map_has_the_readings_mean_and_its_draws_and_file_agree(case, tmp_path):
    y, options = CASES[case]
    stack, sizes = ts.fit(COORDS, y, **options), {name: options[name] for name in options.keys() & {"trials"}}
    assert np.abs(stack.predict(CELLS, **sizes).mean.mean(0).numpy() / np.nanmean(y, 0) - 1).max() < 0.15

    found, draws = stack.predict(CELLS[:3], **sizes), stack.sample(2000, CELLS[:3], **sizes, seed=0).outcome
    for column in levels(found.expand(draws.shape), draws).flatten(1).mT:
        assert stats.kstest(column, "uniform").pvalue > 1e-4
    total = stack.totals(CELLS[:150], num_draws=400)
    assert ((total.draws.mean(0) - total.mean).abs() < 0.3 * total.stddev).all()

    stack.save(tmp_path / "stack")
    for clone in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack))):
        same(clone.predict(CELLS[:3], **sizes), found, 1e-6)
        close(clone.held_out.mean, stack.held_out.mean, 1e-5)


def test_the_shares_are_scipys_optimum_under_the_bound_on_the_total():
    y = LEVEL * RNG.gamma(1.5, 1, N) * RNG.lognormal(0, 0.6, N)
    y[:8] /= 300
    stack = ts.fit(COORDS, y, family="lognormal")
    densities = np.stack([part.held_out.log_prob(y).exp() for part in stack.parts.values()], 1)
    errors = np.array([part.held_out.mean.sum() / y.sum() - 1 for part in stack.parts.values()])
    kept = optimize.LinearConstraint(errors, ub=np.abs(errors).min() + 0.03), optimize.LinearConstraint([1, 1], 1, 1)
    best = optimize.minimize(
        lambda w: -np.log(densities @ w).sum(), [0.1, 0.9], bounds=[(0, 1)] * 2, constraints=kept, tol=1e-12
    )
    close(stack.shares, best.x, 1e-4)
    assert errors.max() > np.abs(errors).min() + 0.03


def test_noise_that_suffices_is_fitted_alone_and_ones_own_kernels_are_the_textbook_model():
    assert list(ts.fit(COORDS, np.random.default_rng(1).poisson(LEVEL), family="poisson").parts) == ["poisson"]
    own = ts.fit(COORDS, SKEWED, family="lognormal", candidates=ref.small_grid())
    logs = ts.fit(COORDS, np.log(SKEWED), candidates=ref.small_grid())
    close(own.predict(CELLS[:5]).icdf(0.99999).log(), logs.predict(CELLS[:5]).icdf(0.99999), 1e-5)


def test_extra_zeros_have_their_chance_at_any_exposure_and_the_rate_its_level():
    stack = ts.fit(COORDS, SOMETIMES, family="poisson", exposure=HOURS)
    assert dict(zip(stack.parts, stack.shares, strict=True))["extra zeros"] > 0.8 and "extra zeros" in str(stack)
    rate = 12 * np.exp(0.7 * wave(CELLS))
    for hours in (0.01, 0.1, 5):
        found = stack.predict(CELLS, exposure=hours)
        close(found.cdf(0).mean(), np.mean(0.45 + 0.55 * np.exp(-hours * rate)), 0.05)
        close(found.mean / hours, stack.predict(CELLS, target="response").mean, 0.02)
    assert ts.metrics.crps(stack.validate(3), SOMETIMES) < ts.metrics.crps(
        stack.parts["no extra zeros"].held_out, SOMETIMES
    )


@pytest.mark.parametrize("follows", [True, False])
def test_a_hurdles_chance_of_nothing_follows_its_exposure_as_far_as_the_data_does(follows, tmp_path):
    rng = np.random.default_rng(0)
    coords, hours = rng.random((500, 2)), 60 * np.exp(rng.uniform(-1.5, 1.5, 500))
    met = rng.poisson(0.01 * hours) if follows else (rng.random(500) < 0.6) * hours / 60
    stack = ts.fit(coords, rng.gamma(3 * met, 2), family="hurdle", exposure=hours)
    stack.save(tmp_path / "stack")
    for effort in (15, 240):
        found = stack.predict(CELLS, exposure=effort)
        close(found.cdf(0).mean(), np.exp(-0.01 * effort) if follows else 0.4, 0.1)  # a logistic curve only nears it
        close(found.mean.mean() / effort / 0.06, 1, 0.1)
        draws = stack.sample(300, CELLS, exposure=effort, seed=0).outcome
        close([draws.mean() / found.mean.mean(), (draws == 0).double().mean()], [1, found.cdf(0).mean()], 0.03)
        same(ts.load(tmp_path / "stack").predict(CELLS, exposure=effort), found)


def test_amounts_do_not_grow_over_depths_that_have_only_zeros():
    rng = np.random.default_rng(2)
    coords = rng.random((700, 2))
    X = pd.DataFrame({"depth": 30 + 900 * coords[:, 0] ** 3})
    hump = np.exp(-np.square((X.depth.to_numpy() - 150) / 70))
    y = (rng.random(700) < hump) * 50 * hump * rng.exponential(size=700)
    total = ts.fit(coords[:N], y[:N], X[:N], family="hurdle").totals(coords[N:], X[N:], num_draws=200)
    lower, upper = total.interval()
    assert lower < total.mean < upper and 0.7 < total.mean / (50 * hump[N:] ** 2).sum() < 1.4


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_a_class_that_only_one_fold_has_gets_no_absurd_mean(family):
    blocks = ts.block_folds(COORDS, 4)
    X = pd.DataFrame({"soil": np.where((blocks.numpy() == 0) & (np.arange(N) % 5 == 0), "peat", "clay")})
    y = np.random.default_rng(0).poisson(LEVEL) + (family == "lognormal")
    stack = ts.fit(COORDS, y, X, family=family, folds=blocks)
    for found in (stack.held_out, stack.validate(blocks)):
        assert found.mean.max() < y.max()


def test_a_few_large_readings_do_not_blow_up_draws_or_totals_through_the_local_sill():
    y = LEVEL * np.random.default_rng(0).lognormal(0, 0.2 + COORDS[:, 1])
    y[:3] *= 25
    local, whole = (ts.fit(COORDS, y, family="lognormal", local_sill=x) for x in (None, False))
    widths = [torch.sub(*stack.totals(CELLS).interval()) for stack in (local, whole)]
    assert ref.has_local_sill(local) and widths[0] / widths[1] < 3
    close(local.sample(1000, CELLS, seed=0).outcome.var(0).mean() / local.predict(CELLS).variance.mean(), 1, 0.25)


@pytest.mark.parametrize("case", ["gamma noise", "extra zeros"])
def test_given_back_candidates_make_the_same_map(case):
    y, options = CASES[case]
    first = ts.fit(COORDS, y, **options)
    same(ts.fit(COORDS, y, candidates=first.candidates, **options).predict(CELLS[:9]), first.predict(CELLS[:9]), 0.02)


def test_the_response_has_the_outcomes_mean_under_a_local_sill():
    y = LEVEL * np.random.default_rng(0).lognormal(0, 0.2 + 1.3 * COORDS[:, 1])
    stack = ts.fit(COORDS, y, family="lognormal")
    total = stack.totals(CELLS)
    assert ref.has_local_sill(stack)
    close(torch.cat([total.mean, total.draws.mean(0)]) / stack.predict(CELLS).mean.sum(), 1, 0.01)


def test_a_mixture_of_both_noises_is_summarised_and_its_nugget_is_the_variance_of_the_log_noise():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=N), rng.gamma(2, 0.5, N) * rng.lognormal(0, 0.6, N)
    stack = ts.fit(COORDS, LEVEL * np.exp(X) * noise, X, family="lognormal")
    assert len(stack.parts) == 2 and "gamma (weight" in str(stack)
    pure = ts.fit(COORDS, SKEWED, family="lognormal").nugget
    assert 0.01 < pure.cdf(special.polygamma(1, 0.5)) < 0.99 and pure.stddev < 0.3 * pure.mean


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "auto"])
@pytest.mark.parametrize("events", [1, 2, 3])
def test_a_few_counts_above_zero_keep_their_total(family, events):
    y, trials = 4 * (np.arange(40) < events), {"trials": 10} if family == "binomial" else {}
    assert 0.5 < ts.fit(COORDS[:40], y, family=family, **trials).predict(CELLS, **trials).mean.mean() / y.mean() < 2


def test_the_response_of_a_very_noisy_lognormal_has_the_outcomes_mean():
    y = np.exp(wave(COORDS) + 2 * np.random.default_rng(1).normal(size=N))[:40]
    stack = ts.fit(COORDS[:40], y, family="lognormal")
    close(stack.predict(CELLS, target="response").mean / stack.predict(CELLS).mean, 1, 0.02)


@pytest.mark.parametrize("method", ["densities", "means"])
def test_co_kriging_stacks_other_noise_and_keeps_each_outcomes_total(method, tmp_path):
    y = np.exp(wave(COORDS))[:, None] * np.random.default_rng(2).gamma(0.7, 1 / 0.7, (N, 2)) * [1, 500]
    y[150:, 0] = np.nan
    stack = ts.fit(COORDS, y, family="lognormal", gaps=True, method=method)
    assert "boxcox" in stack.parts and "Co-kriging, with y0 at 150" in " ".join(str(stack).split())
    held_out = np.where(np.isnan(y), 0, stack.held_out.mean.numpy())
    close(held_out.sum(0) / np.nansum(y, 0), 1, 0.1)
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").predict(CELLS), stack.predict(CELLS))


def test_a_log_rate_that_is_extrapolated_far_grows_no_faster_than_a_line():
    x = np.random.default_rng(3).random(N)
    counts = np.random.default_rng(4).poisson(np.exp(1 + 2 * x))
    stack = ts.fit(COORDS, counts, x, family="poisson", trend="linear")
    with warnings.catch_warnings(action="ignore"):
        near, far, further = stack.predict(CELLS[:3], [1.3, 5, 10], target="response").mean
    close(near / np.exp(3.6), 1, 0.1)
    assert further / far < 3


@pytest.mark.filterwarnings("ignore:.*wild values")
@pytest.mark.parametrize("limit", [10, 1000])
def test_non_detects_with_a_high_limit_say_nothing_of_the_total(limit):
    rng = np.random.default_rng(5)
    y, diluted = np.exp(wave(COORDS)) * rng.gamma(2, 0.5, N), rng.random(N) < 0.3
    stack = ts.fit(COORDS, np.where(diluted, limit, y), family="lognormal", censored=diluted)
    close(stack.predict(CELLS).mean.mean() / np.exp(wave(CELLS)).mean(), 1, 0.15)


@pytest.mark.parametrize("limit", [0.2, 3.0, 500.0])
def test_the_mean_below_a_limit_is_scipys(limit):
    one = torch.ones(1, 1, dtype=torch.float64)
    prediction = WarpedMixture(Log(one), one[0], 1e9 * one, 0 * one, one)
    close(
        mean_beyond(prediction, limit * one[0], -one[0]) / stats.lognorm(1).expect(ub=limit, conditional=True), 1, 0.01
    )


def test_one_lucky_row_with_most_of_the_exposure_does_not_set_the_level():
    rng = np.random.default_rng(6)
    hours, noise = np.r_[300, np.ones(N - 1)], np.r_[4, rng.gamma(1, 1, N - 1)]
    stack = ts.fit(COORDS, rng.poisson(5 * hours * noise), family="poisson", exposure=hours)
    close(stack.predict(CELLS, target="response").mean.mean() / 5, 1, 0.2)


def test_an_outcome_that_is_assayed_only_where_another_is_high_is_not_raised_elsewhere():
    rng = np.random.default_rng(7)
    y = (np.exp(wave(COORDS)) * rng.lognormal(0, 0.5, N))[:, None] * rng.lognormal(0, [0.2, 0.01], (N, 2))
    is_low = y[:, 1] < np.quantile(y[:, 1], 0.6)
    with warnings.catch_warnings(action="ignore"):  # the held-out means are below the chosen sites' values
        stack = ts.fit(COORDS, np.where(is_low[:, None] & [True, False], np.nan, y), family="lognormal", gaps=True)
    close(stack.predict(COORDS[is_low]).mean[:, 0].sum() / y[is_low, 0].sum(), 1, 0.1)


def test_a_curve_that_falls_at_the_end_of_the_data_goes_on_falling():
    x = np.random.default_rng(8).random(N)
    y = 3 - 12 * (x - 0.65) ** 2 + 0.1 * np.random.default_rng(9).normal(size=N)
    beyond = np.array([1.0, 1.1, 1.25])
    prediction = ts.fit(COORDS, y, x).predict(CELLS[:3], beyond)
    assert (prediction.mean.diff() < 0).all() and ts.metrics.coverage(prediction, 3 - 12 * (beyond - 0.65) ** 2) == 1


def test_the_less_an_extrapolated_mean_is_known_the_lower_is_its_ceiling():
    ceiling = Ceiling(largest=torch.tensor(100.0), typical=torch.tensor(4.0))
    found = ceiling.over(torch.tensor([[8.0, 0], [8, 1], [8, 5], [80, 5]]))  # means and variances of the log
    assert found.tolist() == pytest.approx([2500, 2500 / np.e, 100, 100], rel=1e-5)
