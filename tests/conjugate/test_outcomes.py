"""Several outcomes at the same sites."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
import xarray as xr
from reference import close, same
from scipy import special, stats

import torchstack as ts
from torchstack.distributions import levels

COORDS, _, X = ref.field(50)
K = ref.matern(COORDS, COORDS, 4, 1.5) + 0.1 * np.eye(50)
MIXING = np.array([[1, 0, 0], [-1.6, 1.2, 0], [20, 0, 40]])
Y = X * [1, 2, -30] + [0, 5, 100] + np.linalg.cholesky(K) @ np.random.default_rng(0).normal(size=(50, 3)) @ MIXING.T
MODEL, TARGETS, NEW_X = ts.ConjugateGP(ts.Matern(1.5, decay=4), 0.1), COORDS[:4] + 0.05, X[:4]


def test_the_posterior_is_the_literal_matrix_normal_inverse_wishart():
    mean, V, design = np.array([[0, 4, 90], [1, 1, -20.0]]), np.array(ref.PRIOR.beta_cov), ref.with_ones(X)
    fit = MODEL.condition(COORDS, Y, X, prior=ts.Prior(beta_mean=mean, beta_cov=V, shape=2, rate=1.5))
    points, both = np.r_[COORDS, TARGETS], ref.with_ones(np.r_[X, NEW_X])
    C = ref.matern(points, points, 4, 1.5) + 0.1 * np.eye(54) + both @ V @ both.T
    residual, weights = Y - design @ mean, np.linalg.solve(C[:50, :50], C[:50, 50:])
    before, after = 2 * 2 + 2, 3 * np.eye(3) + residual.T @ np.linalg.solve(C[:50, :50], residual)
    evidence = special.multigammaln((before + 50) / 2, 3) - special.multigammaln(before / 2, 3) - 75 * np.log(np.pi)
    evidence += (
        before * np.log(27) - (before + 50) * np.linalg.slogdet(after)[1] - 3 * np.linalg.slogdet(C[:50, :50])[1]
    ) / 2
    close(fit.log_marginal_likelihood, evidence)

    sigma = stats.invwishart(before + 50, after).mean()
    loc, spread = both[50:] @ mean + weights.T @ residual, C[50:, 50:] - C[50:, :50] @ weights
    close(fit.predict(TARGETS, NEW_X).mean, loc)
    close(fit.predict(TARGETS, NEW_X).variance, np.outer(spread.diagonal(), sigma.diagonal()))
    close(fit.sill.mean, sigma.diagonal())
    close(fit.correlation, sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal())))

    draws, joint = fit.sample(40_000, TARGETS, NEW_X, seed=0), np.kron(spread, sigma)
    scale = np.sqrt(joint.diagonal())
    close((draws.outcome.flatten(1).mean(0).numpy() - loc.ravel()) / scale, 0, 0.025)
    close((np.cov(draws.outcome.flatten(1).mT) - joint) / np.outer(scale, scale), 0, 0.03)
    for j in range(3):
        assert stats.kstest(draws.sill[:, j], stats.invgamma(27, scale=after[j, j] / 2).cdf).pvalue > 1e-4
    rows = np.linalg.inv(np.linalg.inv(V) + design.T @ np.linalg.solve(K, design))
    scale = np.sqrt(np.kron(rows, sigma).diagonal())
    close((np.cov(draws.coefficients.flatten(1).mT) - np.kron(rows, sigma)) / np.outer(scale, scale), 0, 0.03)


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
@pytest.mark.parametrize("folds", ["loo", 4, np.arange(50) % 45])
@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_with_one_candidate_each_column_is_what_it_would_be_alone(solver, folds, family):
    y, coords = Y if family == "gaussian" else np.exp(Y / Y.std(0)), COORDS[np.arange(50) % 45]
    options = {"candidates": [MODEL], "solver": solver, "folds": folds, "family": family}
    stack = ts.fit(coords, y, X, **options)
    for j in range(3):
        alone = ts.fit(coords, y[:, j : j + 1], X, **options)
        for target in ("outcome", "response", "latent"):
            same(stack.predict(TARGETS, NEW_X, target=target)[:, j], alone.predict(TARGETS, NEW_X, target=target))
        same(stack.held_out[:, j], alone.held_out)
        same(stack.coefficients[:, j], alone.coefficients)
        same(stack.nugget[j], alone.nugget)
    assert alone.predict(TARGETS, NEW_X).batch_shape == (4,) and alone.sample(2).outcome.shape == (2, 50)


def test_the_weights_are_those_of_the_pooled_rows():
    table = ts.cross_validate(ref.small_grid(), COORDS, Y, X).log_prob(Y[..., None])
    close(ts.fit(COORDS, Y, X, candidates=ref.small_grid()).weights, ts.stack_densities(table.flatten(0, 1)).weights)


@pytest.mark.parametrize("method", ["densities", "means"])
def test_the_defaults_depend_on_no_columns_unit_and_copies_of_a_column_say_nothing_new(method):
    y = (Y - X * [1, 2, -30] - [0, 5, 100]) * np.exp(3 * COORDS[:, :1])
    first, second = (ts.fit(COORDS, y * unit, method=method) for unit in (1, [1e6, 1, 1e-5]))
    assert ref.has_local_sill(first)
    close(
        second.predict(TARGETS).stddev / torch.tensor([1e6, 1, 1e-5], dtype=torch.float64),
        first.predict(TARGETS).stddev,
        1e-5,
    )
    copies, alone = (ts.fit(COORDS, x, method=method) for x in (y[:, :1] * [1, -2, 3], y[:, 0]))
    same(copies.predict(TARGETS)[:, 0], alone.predict(TARGETS), 1e-4)


@pytest.mark.parametrize(("family", "solver"), [("gaussian", 1), ("lognormal", 0), ("boxcox", 1)])
def test_a_frame_of_outcomes_goes_through_draws_files_figures_and_rasters(family, solver, tmp_path):
    frame = pd.DataFrame(np.exp((Y - Y.mean(0)) / Y.std(0) * COORDS[:, :1]), columns=["Ca", "Mg", "Zn"])
    stack = ts.fit(COORDS, frame, family=family, solver=ref.SOLVERS[solver])
    prediction, draws = stack.predict(TARGETS), stack.sample(2000, TARGETS, seed=0)
    assert [x.shape[1:] for x in draws] == [(), (1, 3), (3,), (3,), (4, 3), (4, 3)]
    for column in levels(prediction.expand((2000, 4, 3)), draws.outcome).flatten(1).mT:
        assert stats.kstest(column, "uniform").pvalue > 1e-4
    stack.save(tmp_path / "stack")
    loaded = ts.load(tmp_path / "stack")
    same(loaded.predict(TARGETS, target="latent"), stack.predict(TARGETS, target="latent"))
    assert str(loaded) == str(stack) and all(text in str(stack) for text in ("3 outcomes", "correlation", "  Mg: RMSE"))
    assert ts.metrics.scores(stack.held_out, frame)["coverage"] > 0.85
    assert ts.plot.calibration(stack.held_out, frame).lines and ts.plot.intervals(stack.held_out, frame).lines
    grid = xr.DataArray(coords={"y": [0.2, 0.7], "x": [0.5]}, dims=("y", "x"))
    close(
        ts.raster.predict(stack, grid)["quantiles"].sel(outcome="Zn", quantile=0.5)[:, 0],
        stack.predict([[0.5, 0.2], [0.5, 0.7]]).median[:, 2],
    )


def test_more_columns_than_sites_and_a_constant_one_work():
    y = np.c_[np.linalg.cholesky(K) @ np.random.default_rng(0).normal(size=(50, 700)), np.ones(50)]
    with pytest.warns(UserWarning, match=r"wild value, such as -500 in 'y7' \(row 3\)"):
        stack = ts.fit(COORDS, np.where(np.outer(np.arange(50) == 3, np.arange(701) == 7), -500, y))
    assert stack.sample(2, TARGETS).outcome.isfinite().all() and "701 outcomes" in str(stack)
    close(stack.predict(TARGETS).mean[:, -1], 1)
    assert 0.93 < ts.metrics.coverage(stack.held_out[:, 8:700], y[:, 8:700]) < 0.97


def test_gradients_reach_every_column():
    def run(y, decay):
        return ts.fit(COORDS[:12], y, candidates=ts.grid(decay=decay, nu=0.5, noise_ratio=0.3)).predict(TARGETS).stddev

    assert torch.autograd.gradcheck(
        run, [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (Y[:12], 3)], fast_mode=True
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.fit(COORDS, np.where(Y[7, 1] == Y, np.nan, Y)), "row 7.*gaps=True"),
        (lambda: ts.fit(COORDS, pd.DataFrame(Y).mask(Y[7, 1] == Y)), "column '1'.*row 7.*gaps=True"),
        (lambda: ts.fit(COORDS, Y, family="lognormal"), r"negative values \(rows"),
        (lambda: ts.fit(COORDS, Y > 0, family="binomial"), "3 columns, but family='binomial' takes one"),
        (lambda: ts.fit(COORDS, Y, censored=X > 1), "3 columns, but censored= takes one"),
        (lambda: ts.fit(COORDS, Y, candidates=ts.grid(decay=1, nu=1, noise_ratio=1, sill=1)), "cannot have sill="),
        (lambda: ts.mcmc.fit(COORDS, Y), "mcmc.fit takes one"),
        (lambda: ts.variogram_grid(COORDS, Y), "variogram_grid takes one"),
        (lambda: ts.experiments.compare((COORDS, Y), (COORDS, Y)), "compare takes one outcome"),
    ],
)
def test_what_cannot_take_several_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()
