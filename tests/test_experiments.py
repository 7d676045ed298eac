import numpy as np
import pyro.distributions as dist
import pytest
import reference as ref
import torch
from reference import close
from scipy import stats

import torchstack as ts
from torchstack import experiments

COORDS, Y, X = ref.field(50)
PRIORS = {"decay": dist.Uniform(1.0, 15.0), "nu": dist.Uniform(0.25, 2.0), "nugget": dist.InverseGamma(2.0, 0.5)}
SHORT = {"num_samples": 10, "warmup_steps": 10, "num_chains": 1}


def test_the_monte_carlo_log_density_converges_to_the_closed_form():
    candidates, options = ts.grid(decay=[3, 9], nu=1, noise_ratio=0.5), {"prior": ref.PRIOR, "folds": 5}
    exact = ts.cross_validate(candidates, COORDS, Y, X, **options).log_prob(Y[:, None])
    few, many = (
        (experiments.monte_carlo_log_density(candidates, COORDS, Y, X, num_draws=count, **options) - exact).abs().mean()
        for count in (500, 50_000)
    )
    assert many < 0.01 and many < few / 5  # a hundred times the draws should cut the error tenfold


def test_simulations_have_the_stated_distribution():
    (coords, y, X), _, latent, oracle = experiments.simulate("simulation3", 600, num_test=0)
    white = np.linalg.solve(np.linalg.cholesky(ref.matern(coords, coords, 20, 0.5)), latent)
    noise = (y - 1 - 2 * X[:, 0] - latent) / 0.3**0.5
    assert min(stats.kstest(x, "norm").pvalue for x in (white, noise)) > 1e-3
    close(oracle.noise_ratio, 0.3)


def test_compare_reports_each_methods_own_scores():
    simulation, options = experiments.simulate("simulation1", 60, num_test=20), experiments.paper_options("simulation1")
    options["nuts"] |= SHORT
    with pytest.warns(UserWarning):
        table = experiments.compare(*simulation, **options)
    assert list(table) == ["means", "densities", "nuts", "oracle"] and "effective_sample_size" in str(table)
    del options["nuts"]
    stack, (targets, y, X) = ts.fit(*simulation.train, method="means", **options), simulation.test
    latent = stack.predict(torch.cat([simulation.train[0], targets]), target="latent").mean
    close(table["means"]["rmspe"], (stack.predict(targets, X).mean - y).square().mean().sqrt())
    close(table["means"]["rmse_latent"], (latent - simulation.latent).square().mean().sqrt())
    assert table["means"]["weights"] == (stack.weights > 0.001).sum()
    for change, message in [({"methods": ["mcmc"]}, "'nuts'"), ({"latent": [0]}, "60 sites"), ({"fold": 3}, "option")]:
        with pytest.raises(ValueError, match=message):
            experiments.compare(simulation.train, simulation.test, **change)


def test_compare_scores_fits_that_exist_as_it_scores_its_own():
    simulation = experiments.simulate("simulation1", 60, num_test=20)
    made = experiments.compare(*simulation, methods=["means"], candidates=ref.small_grid())
    again = experiments.compare(made.fits, simulation.test, simulation.latent)
    assert again == {name: {x: value for x, value in row.items() if x != "seconds"} for name, row in made.items()}

    counts = ref.outcomes(Y)["poisson"]
    fit = ts.fit(COORDS, **counts)
    row = experiments.compare({"counts": fit}, (COORDS, counts["y"]), exposure=3)["counts"]
    close(row["mean_log_density"], fit.predict(COORDS, exposure=3).log_prob(counts["y"]).mean())
    for change in ({"methods": ["means"]}, {"seed": 1}, {"oracle": simulation.oracle}, {"prior": ref.PRIOR}):
        with pytest.raises(ValueError, match=next(iter(change))):
            experiments.compare(made.fits, simulation.test, **change)
    with pytest.raises(TypeError, match="dict of fits"):
        experiments.compare({"coords": COORDS}, simulation.test)


def test_fits_of_several_families_each_take_their_own_size_and_bad_test_counts_are_refused():
    y = ref.outcomes(Y)["binomial"]["y"]
    fits = {"plain": ts.fit(COORDS, y), "rate": ts.fit(COORDS, y, family="poisson", exposure=8)}
    fits["share"] = ts.fit(COORDS, y, family="binomial", trials=8)
    table = experiments.compare(fits, (COORDS, y), trials=8, exposure=8)
    close(table["share"]["rmspe"], ts.metrics.rmse(fits["share"].predict(COORDS, trials=8), y))
    with pytest.raises(ValueError, match="the fit had exposure="):
        experiments.compare(fits, (COORDS, y), trials=8)
    for sizes, message in (
        ({"trials": 2}, "cannot give"),
        ({"trials": (y, y)}, "not a pair"),
        ({"exposure": 8}, "none of"),
    ):
        with pytest.raises(ValueError, match=message):
            experiments.compare({"share": fits["share"]}, (COORDS, y), **sizes)
