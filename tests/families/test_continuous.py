"""Transforms, outliers, detection limits and hurdles."""

import warnings

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import stats

import torchstack as ts

COORDS, Y, X = ref.field(150)
TARGETS, NEW_X = COORDS[:30] + 0.02, X[:30]
AMOUNTS = np.exp(Y / 2)


def test_a_fixed_sill_gives_plain_kriging():
    model, design = ts.ConjugateGP(ts.Matern(1.5, decay=5), 0.1, sill=2.5), ref.with_ones(np.r_[X, NEW_X])
    points, prior = np.r_[COORDS, TARGETS], ts.Prior(beta_mean=0.0, beta_cov=3.0)
    C = 2.5 * (ref.matern(points, points, 5, 1.5) + 0.1 * np.eye(180) + 3 * design @ design.T)
    weights, fit = np.linalg.solve(C[:150, :150], C[:150, 150:]), model.condition(COORDS, Y, X, prior=prior)
    close(fit.predict(TARGETS, NEW_X).mean, Y @ weights)
    close(fit.predict(TARGETS, NEW_X).variance, (C[150:, 150:] - C[150:, :150] @ weights).diagonal())
    close(fit.log_marginal_likelihood, stats.multivariate_normal(cov=C[:150, :150]).logpdf(Y))
    close(fit.held_out.variance, 1 / np.linalg.inv(C[:150, :150]).diagonal())
    close([fit.sill.mean, *fit.sill.interval(), *fit.sample(2).sill], 2.5, 1e-5)


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_lognormal_is_the_gaussian_fit_of_the_logs_with_its_local_sill(solver):
    y = np.exp((Y - 1 - 2 * X[:, 0]) * np.exp(3 * COORDS[:, 0]) / 10)
    ours, logs = ts.fit(COORDS, y, X, family="lognormal", solver=solver), ts.fit(COORDS, np.log(y), X, solver=solver)
    assert ref.has_local_sill(ours)
    close(ours.held_out.log_prob(y), logs.held_out.log_prob(np.log(y)) - torch.tensor(y).log(), 1e-6)
    close(ours.log_marginal_likelihood, logs.log_marginal_likelihood - np.log(y).sum())
    close(ours.predict(TARGETS, NEW_X).icdf(0.3), logs.predict(TARGETS, NEW_X).icdf(0.3).exp(), 1e-6)
    same(*(fit.predict(TARGETS, NEW_X, target="signal") for fit in (ours, logs)), 1e-6)


def test_with_a_fixed_sill_the_outcome_and_the_response_are_scipys_lognormals():
    model, y = ts.ConjugateGP(ts.Matern(1.5, decay=5), 0.5, sill=0.1), np.r_[AMOUNTS[:-1], 50 * AMOUNTS.max()]
    fit = model.condition(COORDS, y, X, family="lognormal")  # the last value puts the straight tail out of reach
    signal = fit.predict(TARGETS, NEW_X, target="signal")
    mean, variance = signal.mean.numpy(), signal.variance.numpy()
    for target, extra, shift in (("outcome", 0.05, 0), ("response", 0, 0.025)):
        ours = fit.predict(TARGETS, NEW_X, target=target)
        theirs = stats.lognorm(np.sqrt(variance + extra), scale=np.exp(mean + shift))
        close(
            torch.stack([ours.mean, ours.stddev, ours.icdf(0.9)]), [theirs.mean(), theirs.std(), theirs.ppf(0.9)], 1e-6
        )


@pytest.mark.parametrize(("power", "y"), [(0, np.exp(Y)), (1, Y + 8)])
def test_box_cox_finds_the_power_in_any_units(power, y):
    stack = ts.fit(COORDS, y, X, family="boxcox", candidates=ref.small_grid())
    assert abs(stack.shares.numpy() @ np.array(list(stack.parts), float) - power) < 0.25
    lognormal = ts.fit(COORDS, y, X, family="lognormal", candidates=ref.small_grid())
    assert stack.held_out.log_prob(y).mean() >= lognormal.held_out.log_prob(y).mean() - 1e-8
    other = ts.fit(COORDS, y * 1e-6, X, family="boxcox", candidates=ref.small_grid())
    close(other.predict(TARGETS, NEW_X).mean * 1e6, stack.predict(TARGETS, NEW_X).mean, 1e-6)


@pytest.mark.parametrize("family", ["lognormal", "boxcox"])
def test_nuts_takes_transformed_outcomes(family):
    options = {"num_samples": 8, "warmup_steps": 0, "num_chains": 1, "nu": 0.5}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the chain is far too short
        ours, logs = ts.mcmc.fit(COORDS, np.exp(Y), X, family=family, **options), ts.mcmc.fit(COORDS, Y, X, **options)
    assert f"Family {family}" + ", power 0." * (family == "boxcox") in str(ours)
    close(ours.predict(TARGETS, NEW_X).median.log(), logs.predict(TARGETS, NEW_X).median, 0.1)


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
def test_slipped_decimal_points_hardly_change_a_student_fit(solver):
    coords, y, x = ref.field(550)
    slipped = (y[:250] + 20) * np.r_[10, 100, 0.1, np.ones(247)] - 20
    fits = (
        ts.fit(coords[:250], values, x[:250], family=family, solver=solver)
        for values, family in ((slipped, "student"), (y[:250], "gaussian"))
    )
    robust, clean = (ts.metrics.scores(fit.predict(coords[250:], x[250:]), y[250:]) for fit in fits)
    assert robust["rmse"] < 1.1 * clean["rmse"] and robust["crps"] < 1.1 * clean["crps"]


def test_a_student_outcome_is_the_signal_plus_a_t_with_four_degrees_of_freedom():
    fit = ts.ConjugateGP(ts.Matern(0.5, decay=5), 1e10, sill=4e-10).condition(COORDS, Y, family="student")
    prediction, steps = fit.predict(TARGETS[:1]), np.array([0, 1, 3, 10, 40])
    close(prediction.log_prob(prediction.mean + torch.tensor(steps)), stats.t(4, scale=2).logpdf(steps), 0.01)


def test_censored_values_agree_with_rejection_sampling():
    coords, y, rng = COORDS[:12], Y[:12] - 1 - 2 * X[:12, 0], np.random.default_rng(0)
    limit, points = np.sort(y)[4], np.r_[coords, TARGETS[:5]]
    below, C = y < limit, ref.matern(points, points, 5, 1.5) + 2 + 0.1 * np.eye(17)
    seen, unseen = np.flatnonzero(~below), np.r_[np.flatnonzero(below), 12:17]
    weights = np.linalg.solve(C[np.ix_(seen, seen)], C[np.ix_(seen, unseen)])
    draws = rng.multivariate_normal(
        y[seen] @ weights, C[np.ix_(unseen, unseen)] - C[np.ix_(unseen, seen)] @ weights, 10**6
    )
    kept = (draws[:, :4] < limit).all(1)
    model, prior = ts.ConjugateGP(ts.Matern(1.5, decay=5), 0.1, sill=1), ts.Prior(beta_mean=0.0, beta_cov=2.0)
    fit = model.condition(coords, y.clip(limit), censored=below, prior=prior)
    close(fit.predict(TARGETS[:5]).mean, draws[kept, 4:].mean(0), 0.02)
    close(fit.predict(TARGETS[:5]).stddev, draws[kept, 4:].std(0), 0.02)
    evidence = stats.multivariate_normal(cov=C[np.ix_(seen, seen)]).logpdf(y[seen]) + np.log(kept.mean())
    close(fit.log_marginal_likelihood, evidence, 0.01)


@pytest.mark.parametrize("candidates", [None, ref.small_grid()], ids=["proposed", "given"])
@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_a_censored_fit_is_much_nearer_the_full_datas_than_substitution_is(family, candidates):
    y = Y - 2 * X[:, 0] if family == "gaussian" else np.exp(Y - 2 * X[:, 0])
    limit, options = np.quantile(y, 1 / 3), {"family": family, "candidates": candidates}
    full, proper, substituted = (
        ts.fit(COORDS, values, censored=below, **options).predict(COORDS + 0.02, target="signal")
        for values, below in ((y, y < -np.inf), (y.clip(limit), y < limit), (y.clip(limit), None))
    )
    assert (proper.mean - full.mean).norm() < 0.75 * (substituted.mean - full.mean).norm()
    assert 0.8 < (proper.stddev / full.stddev).median() < 1.3


def test_an_estimated_sill_is_the_likeliest():
    y, kernel = Y - 2 * X[:, 0], ts.Matern(1.5, decay=5)
    options = {"y": y.clip(np.median(y)), "censored": y < np.median(y)}
    sill = ts.ConjugateGP(kernel, 0.1).condition(COORDS, **options).sill.mean
    low, middle, high = (ts.ConjugateGP(kernel, 0.1, sill=sill * x).condition(COORDS, **options) for x in (0.9, 1, 1.1))
    assert low.log_marginal_likelihood < middle.log_marginal_likelihood > high.log_marginal_likelihood


def test_a_hurdle_is_a_binomial_fit_times_a_lognormal_one():
    candidates = ts.grid(decay=[9, 3], nu=0.5, noise_ratio=[0.1, 1], sill=0.5)
    present = np.sin(9 * COORDS[:, 1]) + np.random.default_rng(0).logistic(size=150) > 0
    stack = ts.fit(COORDS, AMOUNTS * present, X, family="hurdle", candidates=candidates)
    chance = ts.fit(COORDS, present, X, family="binomial", candidates=candidates)
    amount = ts.fit(COORDS[present], AMOUNTS[present], X[present], family="lognormal", candidates=candidates)
    ours, p, size = (fit.predict(TARGETS, NEW_X) for fit in (stack, chance, amount))
    close(ours.log_prob(0), p.log_prob(0), 1e-6)
    close(ours.cdf(2.0), 1 - p.mean * (1 - size.cdf(2.0)))
    close(ours.mean, p.mean * size.mean)
    close(stack.held_out.mean[present], chance.held_out.mean[present] * amount.held_out.mean)
    close(stack.held_out.mean[~present], chance.held_out.mean[~present] * amount.predict(COORDS, X).mean[~present])
    ours, p, size = (fit.predict(TARGETS, NEW_X, target="response") for fit in (stack, chance, amount))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        close(ours.cdf((p.sample((20_000,)) * size.sample((20_000,))).quantile(0.9, 0)), 0.9, 0.02)


@pytest.mark.parametrize("positives", [0, 2, 150])
def test_a_hurdle_with_hardly_any_amounts_or_no_zeros_is_finite(positives, tmp_path):
    y = AMOUNTS * (np.arange(150) < positives)
    with pytest.warns(UserWarning, match="too few to fit the amounts") if positives < 9 else warnings.catch_warnings():
        ts.fit(COORDS, y, X, family="hurdle").save(tmp_path / "stack")
    stack = ts.load(tmp_path / "stack")
    prediction = stack.predict(TARGETS, NEW_X)
    assert prediction.stddev.isfinite().all() and "nan" not in str(stack)
    assert abs(prediction.cdf(0).median() - (1 - positives / 150)) < 0.03


@pytest.mark.parametrize("barren", ["a", "c"])
def test_a_class_with_no_amounts_gets_a_small_mean(barren):
    classes = pd.DataFrame({"bed": list("abc") * 50})
    y = np.exp(Y / 2 - X[:, 0]) * (classes.bed != barren) * (np.arange(150) % 7 > 0)
    stack = ts.fit(COORDS, y, classes, family="hurdle")
    assert stack.predict(COORDS, classes).mean[(classes.bed == barren).tolist()].max() < 0.2 * y.mean()


def test_copied_rows_warn_under_student_too():
    with pytest.warns(UserWarning, match="exact copies"):
        ts.fit(np.r_[COORDS, COORDS], np.r_[Y, Y], family="student")
