from functools import partial
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import torch
from reference import PRIOR, close
from scipy import stats

import torchstack as ts

# With every earlier site as a neighbour, Vecchia is exact, so it faces the same references.
both_solvers = pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=40)], ids=repr)
MODEL, CORRELATION = ts.ConjugateGP(ts.Matern(1.25, decay=6), 0.3), partial(ref.matern, decay=6, nu=1.25)


@both_solvers
def test_leave_one_out_equals_spstack(solver):
    path = Path(__file__).parents[1] / "data" / "loo.csv"
    table, names = np.loadtxt(path, delimiter=",", skiprows=1), path.read_text().splitlines()[0].split(",")
    triples = [map(float, name.split("_")[1:]) for name in names[4:]]
    candidates = [ts.ConjugateGP(ts.Matern(nu, decay=decay), ratio) for decay, nu, ratio in triples]
    held_out = ts.cross_validate(
        candidates, table[:, :2], table[:, 3], table[:, 2], prior=ts.Prior(0, 4, 2, 2), solver=solver, device=ref.DEVICE
    )
    np.testing.assert_allclose(ref.array(held_out.log_prob(table[:, 3:4])), table[:, 4:], rtol=0, atol=1e-9)


@both_solvers
@pytest.mark.parametrize("trend", [True, False])
@pytest.mark.parametrize("sizes", [[1] * 40, [10] * 4, [1, 17, 2, 2, 18], [2] * 20])
def test_cross_validation_equals_a_refit_for_each_fold(sizes, trend, solver):
    (coords, y, X), rng = ref.field(), np.random.default_rng(1)
    labels, noise = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)), rng.uniform(0.5, 2, 40)
    held_out = ts.cross_validate(
        [MODEL], coords, y, X if trend else None, prior=PRIOR if trend else ts.Prior(shape=2, rate=1.5),
        intercept=trend, folds=labels, solver=solver, relative_noise=noise, device=ref.DEVICE,
    )  # fmt: skip
    design = ref.with_ones(X) if trend else X[:, :0]
    close(
        held_out.log_prob(y[:, None])[:, 0], ref.refit_log_density(coords, y, design, labels, CORRELATION, 0.3, noise)
    )


def test_the_blocked_inverse_equals_a_refit_across_many_blocks_and_strips():
    (coords, y, X), labels = ref.field(420), np.arange(420) % 3
    candidates = [ts.ConjugateGP(MODEL.kernel, 1), *ref.small_grid(), MODEL]  # a shared kernel, far apart
    held_out = ts.cross_validate(candidates, coords, y, X, prior=PRIOR, folds=labels, device=ref.DEVICE)
    close(
        held_out.log_prob(y[:, None])[:, -1],
        ref.refit_log_density(coords, y, ref.with_ones(X), labels, CORRELATION, 0.3),
    )
    alone = ts.cross_validate([MODEL], coords, y, X, prior=PRIOR, device=ref.DEVICE).mean[:, 0]
    for i in (0, 211, 419):
        rest = np.arange(420) != i
        close(
            alone[i],
            ref.lemma(
                coords[rest], y[rest], ref.with_ones(X[rest]), coords[[i]], ref.with_ones(X[[i]]), CORRELATION, 0.3
            )[1][-1],
        )


@both_solvers
def test_the_posterior_equals_the_papers_lemma(solver):
    (coords, y, X), (targets, _, new_X), noise = ref.field(), ref.field(4, seed=1), np.array([0.5, 1, 2, 3])
    fit = MODEL.condition(coords, y, X, prior=PRIOR, solver=solver, device=ref.DEVICE)
    df, loc, scale, b = ref.lemma(
        coords, y, ref.with_ones(X), targets, ref.with_ones(new_X), CORRELATION, 0.3, new_noise=noise
    )
    signal = np.hstack([ref.with_ones(new_X), np.eye(4), np.zeros((4, 4))])
    cases = [
        (fit.coefficients, np.eye(10)[:2]),
        (fit.predict(targets, target="latent"), np.eye(10)[2:6]),
        (fit.predict(targets, new_X, relative_noise=noise), np.eye(10)[6:]),
        (fit.predict(targets, new_X, target="signal"), signal),
    ]
    for ours, rows in cases:
        theirs = stats.t(df, rows @ loc, np.sqrt((rows @ scale @ rows.T).diagonal()))
        close(ours.mean, theirs.mean())
        close(ours.variance, theirs.var())
        close(ours.icdf(0.1), theirs.ppf(0.1))
    close(fit.sill.icdf(0.3), stats.invgamma(df / 2, scale=b).ppf(0.3))
    close(fit.nugget.mean, stats.invgamma(df / 2, scale=0.3 * b).mean())
    design = ref.with_ones(X)
    marginal = CORRELATION(coords, coords) + 0.3 * np.eye(40) + design @ np.array(PRIOR.beta_cov) @ design.T
    close(fit.log_marginal_likelihood, stats.multivariate_t(design @ PRIOR.beta_mean, 0.75 * marginal, df=4).logpdf(y))


@both_solvers
def test_joint_draws_have_the_lemmas_mean_and_covariance(solver):
    (coords, y, X), count = ref.field(), 200_000
    targets, new_X = np.array([[0.5, 0.5], [0.52, 0.5], [0.5, 0.5], coords[3]]), np.arange(4.0)[:, None]
    draws = MODEL.condition(coords, y, X, prior=PRIOR, solver=solver, device=ref.DEVICE).sample(
        count, targets, new_X, seed=0
    )
    df, loc, scale, b = ref.lemma(coords, y, ref.with_ones(X), targets, ref.with_ones(new_X), CORRELATION, 0.3)
    joint, covariance = (
        ref.array(torch.cat([draws.coefficients, draws.latent, draws.outcome], 1)),
        scale * df / (df - 2),
    )
    deviation = np.sqrt(covariance.diagonal())
    assert np.abs((joint.mean(0) - loc) / deviation).max() < 5 / count**0.5
    assert np.abs((np.cov(joint.T) - covariance) / np.outer(deviation, deviation)).max() < 5 * (2 / count) ** 0.5
    assert stats.kstest(ref.array(draws.sill), stats.invgamma(df / 2, scale=b).cdf).pvalue > 1e-4
    close(draws.nugget, 0.3 * draws.sill)
    close(draws.latent[:, 0], draws.latent[:, 2], 1e-6)


@both_solvers
def test_no_nugget_interpolates_and_equals_the_limit_of_the_lemma(solver):
    coords, y, X = ref.field()
    fit = ts.ConjugateGP(ts.Matern(0.5, decay=4), 0).condition(coords[2:], y[2:], X[2:], prior=PRIOR, solver=solver)
    at_data = fit.predict(coords[2:], X[2:])
    close(at_data.mean, y[2:], 1e-12)
    close(at_data.variance, 0, 1e-12)
    close(at_data.interval(0.95)[1], y[2:], 1e-6)
    close(fit.sample(3, seed=0).outcome, np.tile(y[2:], (3, 1)), 1e-6)
    assert fit.nugget.mean == 0 and fit.nugget.interval(0.9) == (0, 0) and "nan" not in str(fit)
    design, correlation = ref.with_ones(X), partial(ref.matern, decay=4, nu=0.5)
    K = correlation(coords, coords) + design @ np.array(PRIOR.beta_cov) @ design.T
    mean = design @ PRIOR.beta_mean
    close(fit.predict(coords[:2], X[:2]).mean, mean[:2] + K[:2, 2:] @ np.linalg.solve(K[2:, 2:], (y - mean)[2:]))


def test_the_default_prior_lets_no_trend_leak_into_the_sill():
    coords, y, X = ref.field()
    ref.close(MODEL.condition(coords, y + 1e4 * X[:, 0], X).sill.mean, MODEL.condition(coords, y, X).sill.mean, 1e-4)


@both_solvers
@pytest.mark.parametrize("p", [10, 30, 36])
def test_without_a_field_the_default_prior_gives_the_t_interval_of_least_squares(p, solver):
    rng = np.random.default_rng(0)
    coords, X, y = rng.random((45, 2)), rng.normal(size=(45, p)), rng.normal(size=45)
    design, noise_alone = ref.with_ones(X), ts.ConjugateGP(ts.Matern(0.5, decay=1e6), 0.1)
    beta, (squares,), *_ = np.linalg.lstsq(design[:40], y[:40], rcond=None)
    leverage = (design[40:] @ np.linalg.inv(design[:40].T @ design[:40]) * design[40:]).sum(1)
    exact = stats.t(39 - p, design[40:] @ beta, np.sqrt(squares / (39 - p) * (1 + leverage)))
    fit = noise_alone.condition(coords[:40], y[:40], X[:40], solver=solver)
    close(fit.predict(coords[40:], X[40:]).cdf(exact.ppf(0.975)), np.full(5, 0.975), 5e-4)
    for folds in ("loo", np.minimum(np.arange(41), 39)[::-1]):
        held_out = ts.cross_validate([noise_alone], coords[:41], y[:41], X[:41], folds=folds, solver=solver)
        close(held_out.cdf(exact.ppf(0.975)[0])[40], [0.975], 5e-4)


def test_the_default_prior_refuses_a_trend_that_leaves_no_degrees_of_freedom():
    (coords, y, _), X = ref.field(), np.random.default_rng(0).normal(size=(40, 50))
    for fit in (ts.fit, ts.propose, MODEL.condition):
        with pytest.raises(ValueError, match="38 coefficients.*at least 41 rows"):
            fit(coords, y, X[:, :37], trend="linear")
    with pytest.raises(ValueError, match="largest fold leaves 20 rows"):
        ts.fit(coords, y, X[:, :25], folds=2, trend="linear")
    with pytest.warns(UserWarning, match="collinear"):
        assert ts.fit(coords, y, X, prior=ts.Prior(0, 1)).held_out.stddev.isfinite().all()
