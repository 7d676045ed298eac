"""Each term of the trend against a dense Gaussian process, whose covariance is written out here."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close
from scipy import stats

import torchstack as ts

N, M, NOISE = 40, 6, 0.3
COORDS, Y, X = ref.field(N + M)
CANDIDATE = [ts.ConjugateGP(ts.Matern(0.5, decay=5), NOISE)]
SIGMA = ts.Prior(shape=2.0, rate=1.5)
FLAT = SimpleNamespace(beta_mean=[Y[:N].mean()], beta_cov=[[1e4]], shape=2.0, rate=1.5)
SOLVERS = pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=N)], ids=["exact", "vecchia"])


def dense(extra, design, prior, coords=COORDS, kept=slice(N), wanted=slice(N, None)):
    """The t of the wanted rows' outcomes, for the field plus an `extra` covariance among all the rows."""
    K, rows = ref.matern(coords, coords, 5, 0.5) + extra, np.arange(N + M)
    K = K + 1e-10 * np.eye(len(K))  # the reference inverts it, and stations repeat
    old, new = rows[kept], rows[wanted]
    df, loc, scale, _ = ref.lemma(
        old, Y[old], design[old], new, design[new], lambda a, b: K[np.ix_(a, b)], NOISE, prior
    )
    return df, loc[-len(new) :], scale[-len(new) :, -len(new) :]


def check(stack, covariates, extra, design, prior, coords=COORDS, time=None):
    """The predictions, the joint draws, and the held-out predictions of the first and last rows."""
    df, loc, scale = dense(extra, design, prior, coords)
    new = {"coords": coords[N:], "X": None if covariates is None else covariates[N:], "time": time}
    prediction, covariance = stack.predict(**new), scale * df / (df - 2)
    close(prediction.mean, loc, 1e-5)
    close(prediction.variance, covariance.diagonal(), 1e-5)
    draws, spread = ref.array(stack.sample(40_000, seed=0, **new).outcome), np.sqrt(covariance.diagonal())
    close(draws.mean(0) / spread, loc / spread, 0.025)
    close(np.cov(draws.T / spread[:, None]), covariance / spread / spread[:, None], 0.035)
    for row in (0, N - 1):
        df, loc, scale = dense(extra, design, prior, coords, np.delete(np.arange(N), row), [row])
        close(stack.held_out[row].log_prob(Y[row]), stats.t(df, loc[0], scale[0, 0] ** 0.5).logpdf(Y[row]), 1e-5)


def fitted_variances(stack):
    return np.exp(ref.array(ref.stored(stack, "shrinkage/log_variances")[0]))


def matern_process(points):
    """A Matérn 3/2, centred on the first N points and with a mean variance of 1 there."""
    centring = np.eye(len(points)) - (np.arange(len(points)) < N) / N
    K = centring @ ref.matern(points, points, 3**0.5, 1.5) @ centring.T
    return K / K.diagonal()[:N].mean()


def zscore(values):
    return (values - values[:N].mean(0)) / values[:N].std(0)


@SOLVERS
def test_random_effects_with_old_and_new_levels(solver):
    crew = np.r_[np.arange(N) % 7, 0, 3, 50, 50, 51, 3]
    table = pd.DataFrame({"crew": [f"crew {j}" for j in crew], "x": X[:, 0]})
    terms = [ts.Random("crew", variance=0.8)]
    stack = ts.fit(COORDS[:N], Y[:N], table[:N], terms=terms, candidates=CANDIDATE, prior=ref.PRIOR, solver=solver)
    assert stack.coefficient_names == ["intercept", "x"]
    check(stack, table, 0.8 * (crew[:, None] == crew), ref.with_ones(X), ref.PRIOR)
    close(stack.tables()["terms"].variance["random (crew)"], 0.8 * stack.sill.mean)


@SOLVERS
@pytest.mark.parametrize("steps", [[10], [5, 4]], ids=["curve", "surface"])
def test_a_smooth_of_evenly_spaced_values_is_a_matern_process_in_their_z_scores(steps, solver):
    """Their ranks then equal their z-scores, and every value is a knot."""
    values = np.column_stack([np.arange(N + M) % step for step in steps]) * 2.5
    p = len(steps) + 1
    prior = ts.Prior(beta_mean=[0.0] * p, beta_cov=np.eye(p), shape=2.0, rate=1.5)
    terms = [ts.Smooth(*range(len(steps)), variance=0.6)]
    stack = ts.fit(COORDS[:N], Y[:N], values[:N], terms=terms, candidates=CANDIDATE, prior=prior, solver=solver)
    check(stack, values, 0.6 * matern_process(zscore(values) / len(steps) ** 0.5), ref.with_ones(values), prior)


@SOLVERS
def test_shrunk_slopes_are_a_ridge_on_z_scores_and_on_every_level_of_a_factor(solver):
    soil = np.arange(N + M) % 3
    table = pd.DataFrame({"x": 1000 + 50 * X[:, 0], "soil": np.array(["clay", "loam", "sand"])[soil]})
    stack = ts.fit(COORDS[:N], Y[:N], table[:N], trend="shrunk", candidates=CANDIDATE, prior=SIGMA, solver=solver)
    Z = np.c_[zscore(X), np.eye(3)[soil] - np.eye(3)[soil[:N]].mean(0)]
    (variance,) = set(fitted_variances(stack))
    check(stack, table, variance * Z @ Z.T / np.square(Z[:N]).sum(1).mean(), np.ones((N + M, 1)), FLAT)


@SOLVERS
def test_more_covariates_than_rows_keep_the_variance_that_the_data_never_saw(solver, monkeypatch):
    monkeypatch.setattr("torchstack.trends.slopes.most_telling", lambda *data: [])  # they have a test of their own
    wide = X + np.random.default_rng(1).normal(size=(N + M, 90))
    stack = ts.fit(COORDS[:N], Y[:N], wide[:N], trend="shrunk", candidates=CANDIDATE, prior=SIGMA, solver=solver)
    V, variances = np.linalg.svd(zscore(wide)[:N])[2].T, fitted_variances(stack)
    assert len(variances) == N - 1
    slopes = V * np.r_[variances, [variances[-1]] * (90 - N + 1)] @ V.T / 90
    check(stack, wide, zscore(wide) @ slopes @ zscore(wide).T, np.ones((N + M, 1)), FLAT)

    # The same model, with every slope in the design.
    to_units = np.vstack([-wide[:N].mean(0), np.eye(90)]) / wide[:N].std(0)
    cov = to_units @ slopes @ to_units.T + np.diag([1e4] + [0] * 90)
    prior = ts.Prior(beta_mean=np.r_[Y[:N].mean(), np.zeros(90)], beta_cov=cov, shape=2.0, rate=1.5)
    with pytest.warns(UserWarning, match="collinear"):
        explicit = ts.fit(COORDS[:N], Y[:N], wide[:N], candidates=CANDIDATE, prior=prior).coefficients
    ref.same(stack.coefficients, explicit, 1e-6)
    draws = stack.sample(20_000, COORDS[N:], wide[N:], seed=0)
    close(draws.coefficients.std(0) / explicit.stddev, np.ones(91), 0.025)
    close(draws.signal, draws.coefficients @ torch.tensor(ref.with_ones(wide[N:])).mT + draws.latent)


@SOLVERS
def test_telling_covariates_get_further_slopes(solver):
    wide = np.random.default_rng(1).normal(size=(N + M, 90))
    wide[:, 7] += 5 * stats.zscore(Y)
    stack = ts.fit(COORDS[:N], Y[:N], wide[:N], trend="shrunk", candidates=CANDIDATE, prior=SIGMA, solver=solver)
    Z, (*ridge, own) = zscore(wide), fitted_variances(stack)
    V = np.linalg.svd(Z[:N])[2].T
    covariance = Z @ (V * np.r_[ridge, [ridge[-1]] * (90 - N + 1)] @ V.T / 90) @ Z.T + own * np.outer(Z[:, 7], Z[:, 7])
    check(stack, wide, covariance, np.ones((N + M, 1)), FLAT)


@SOLVERS
def test_a_season_is_a_sum_of_harmonics_of_which_two_drift_over_space(solver):
    station, time = np.arange(N + M) % 8, np.arange(N + M) * 0.37
    coords, terms = COORDS[station], [ts.Season(5, variance=0.9)]
    candidate = [ts.ConjugateGP(ts.Matern(0.5, decay=5, active_dims=[0, 1]), NOISE)]
    options = {"terms": terms, "candidates": candidate, "prior": ref.PRIOR, "solver": solver}
    stack = ts.fit(coords[:N], Y[:N], X[:N], time=time[:N], **options)

    def waves(count):
        shares = np.arange(1.0, count + 1) ** -4 / (np.arange(1.0, count + 1) ** -4).sum()
        return sum(x * np.cos(2 * np.pi * k * (time[:, None] - time) / 5) for k, x in enumerate(shares, 1))

    values, vectors = (
        x[..., ::-1] for x in np.linalg.eigh(matern_process(coords / coords[:N].var(0).sum() ** 0.5)[:8, :8])
    )
    drift = (vectors * values * fitted_variances(stack)[16:24] @ vectors.T)[np.ix_(station, station)]
    check(stack, X, 0.9 * waves(8) + waves(2) * drift, ref.with_ones(X), ref.PRIOR, coords, time[N:])


@SOLVERS
@pytest.mark.parametrize("folds", [2, 13], ids=["fewer columns than rows in a fold", "more"])
def test_folds_equal_refits(folds, solver):
    crew, labels = np.arange(N + M) % 7, np.arange(N) % folds
    options = {"terms": [ts.Random(1, variance=0.8)], "candidates": CANDIDATE, "prior": ref.PRIOR, "solver": solver}
    held_out = ts.fit(COORDS[:N], Y[:N], np.c_[X, crew][:N], folds=labels, **options).held_out
    for fold in range(folds):
        kept, out = np.flatnonzero(labels != fold), np.flatnonzero(labels == fold)
        df, loc, scale = dense(0.8 * (crew[:, None] == crew), ref.with_ones(X), ref.PRIOR, COORDS, kept, out)
        close(held_out[out].log_prob(Y[out]), stats.t(df, loc, scale.diagonal() ** 0.5).logpdf(Y[out]), 1e-6)


def test_the_evidence_is_a_multivariate_t():
    crew, design = np.arange(N) % 7, ref.with_ones(X[:N])
    terms = [ts.Random(1, variance=0.8)]
    stack = CANDIDATE[0].condition(COORDS[:N], Y[:N], np.c_[X[:N], crew], terms=terms, prior=ref.PRIOR)
    K = ref.matern(COORDS[:N], COORDS[:N], 5, 0.5) + NOISE * np.eye(N) + 0.8 * (crew[:, None] == crew)
    marginal = stats.multivariate_t(design @ [0.5, -1], 0.75 * (K + design @ ref.PRIOR.beta_cov @ design.T), df=4)
    close(stack.log_marginal_likelihood, marginal.logpdf(Y[:N]))


def test_a_new_level_does_not_average_out_over_an_area():
    import shapely

    table = pd.DataFrame({"crew": np.arange(N) % 7})
    stack = ts.fit(COORDS[:N], Y[:N], table, terms=[ts.Random("crew", variance=50)], candidates=CANDIDATE)
    area = ts.geo.predict_areas(stack, [shapely.box(0, 0, 1, 1)], {"crew": 99})
    assert 1 < area.stddev.item() ** 2 / (50 * stack.sill.mean.item()) < 1.25  # a seventh more is the intercept's
