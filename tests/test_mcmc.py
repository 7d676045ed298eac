import numpy as np
import pyro.distributions as dist
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import special, stats
from torch.distributions import transforms

import torchstack as ts
from torchstack import mcmc
from torchstack.api import read_job
from torchstack.inputs import Request
from torchstack.mcmc.target import Target
from torchstack.solvers.exact import dense
from torchstack.stacking import pose

COORDS, Y, X = ref.field(50)
PRIORS = {"decay": dist.Uniform(1.0, 15.0), "nu": dist.Uniform(0.25, 2.0), "nugget": dist.InverseGamma(2.0, 0.5)}
SHORT = {"num_samples": 10, "warmup_steps": 10, "num_chains": 1}


def quadrature():
    """Posterior means on a grid of decay, ν, δ² and σ², from the full model's priors and a normal likelihood."""
    nodes, node_weights = special.roots_sh_legendre(14)
    ratio, sill = np.geomspace(2e-3, 20, 60)[:, None], np.geomspace(0.03, 40, 120)
    prior = (
        stats.invgamma(2, scale=1.5).pdf(sill) * stats.invgamma(2, scale=0.5).pdf(ratio * sill) * sill * ratio * sill
    )
    design, V = ref.with_ones(X), np.array(ref.PRIOR.beta_cov)
    residual, totals = Y - design @ ref.PRIOR.beta_mean, np.zeros(7)
    for decay, w1 in zip(1 + 14 * nodes, node_weights, strict=True):
        for nu, w2 in zip(0.25 + 1.75 * nodes, node_weights, strict=True):
            values, vectors = np.linalg.eigh(ref.matern(COORDS, COORDS, decay, nu) + design @ V @ design.T)
            rotated, spectrum = residual @ vectors, values + ratio
            misfit, logdet = (rotated**2 / spectrum).sum(1)[:, None], np.log(spectrum).sum(1)[:, None]
            mass = w1 * w2 * prior * np.exp(-(logdet + 50 * np.log(sill) + misfit / sill) / 2)
            slope = ref.PRIOR.beta_mean[1] + (rotated / spectrum) @ (vectors.T @ design @ V[:, 1:])
            totals += [(mass * value).sum() for value in (1, decay, nu, ratio, sill, ratio * sill, slope)]
    return dict(
        zip(["decay", "nu", "noise_ratio", "sill", "nugget", "coefficients"], totals[1:] / totals[0], strict=True)
    )


@pytest.mark.slow
def test_nuts_agrees_with_quadrature_and_behaves_like_a_stack(tmp_path):
    result = mcmc.fit(COORDS, Y, X, prior=ref.PRIOR, num_samples=250, warmup_steps=100, **PRIORS)
    for name, expected in quadrature().items():
        draws, size = result.draws[name], result.diagnostics["effective_sample_size"][name]
        if name == "coefficients":
            draws, size = draws[..., 1], size[1]
        assert draws.shape == (2, 250) and abs(draws.mean() - expected) < 4 * draws.std() / size.sqrt(), name
    assert result.diagnostics["divergences"] == 0
    assert abs(result.sill.mean / result.draws["sill"].mean() - 1) < 0.05
    assert result.sample(3, COORDS[:2], X[:2]).outcome.shape == (3, 2)

    result.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert isinstance(loaded, ts.MCMCFit) and str(loaded) == str(result) and "R-hat" in str(result)
    close(loaded.draws["coefficients"], result.draws["coefficients"], 0)
    same(loaded.predict(COORDS[:2], X[:2]), result.predict(COORDS[:2], X[:2]), 1e-12)

    candidates = mcmc.draw_candidates(result)
    assert len(candidates) == 64 and {c.kernel.nu for c in candidates} <= set(result.draws["nu"].flatten().tolist())
    stack = ts.fit(COORDS, Y, X, candidates=candidates, prior=ref.PRIOR)
    assert abs(stack.held_out.log_prob(Y).mean() - result.held_out.log_prob(Y).mean()) < 0.1
    with pytest.raises(ValueError, match="only 500 draws"):
        mcmc.draw_candidates(result, 501)


def test_each_draw_is_the_conjugate_candidate_with_the_combined_prior():
    with pytest.warns(UserWarning, match="effective sample size|R-hat|divergences"):
        result = mcmc.fit(COORDS, Y, X, prior=ref.PRIOR, **PRIORS | SHORT | {"nu": 1.5})
    fits = [
        model.condition(
            COORDS, Y, X, prior=ts.Prior(ref.PRIOR.beta_mean, ref.PRIOR.beta_cov, 4, 1.5 + 0.5 / model.noise_ratio)
        )
        for model in result.candidates
    ]
    close(
        result.predict(COORDS + 0.01, X).cdf(Y),
        torch.stack([fit.predict(COORDS + 0.01, X).cdf(Y) for fit in fits]).mean(0),
    )
    harmonic = torch.stack([(-fit.held_out.log_prob(Y)).exp() for fit in fits]).mean(0)
    close(result.held_out.log_prob(Y), -harmonic.log())
    assert (result.draws["nu"] == 1.5).all() and "fixed" in str(result)


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=49)], ids=repr)
@pytest.mark.parametrize("nu", [PRIORS["nu"], dist.Uniform(1.0, 100.0), 1.5], ids=["rough", "smooth", "fixed"])
def test_the_energy_is_the_literal_posterior_and_has_its_gradient(solver, nu):
    request = Request(coords=COORDS, y=Y, X=X, prior=ref.PRIOR, solver=solver, relative_noise=1 + COORDS[:, 0])
    target, design = Target(pose(read_job(request)).problem, **PRIORS | {"nu": nu}), ref.with_ones(X)

    def literal(point):
        values = {name: x.item() for name, x in target.constrain(torch.tensor(point)).items()}
        ratio, rate = values["noise_ratio"], 1.5 + 0.5 / values["noise_ratio"]
        K = ts.Matern(values["nu"], decay=values["decay"])(torch.tensor(COORDS)).to_dense().numpy()
        K = K + ratio * np.diag(1 + COORDS[:, 0]) + design @ ref.PRIOR.beta_cov @ design.T
        prior = stats.logistic.logpdf(point[:-1]).sum() + stats.betaprime(2, 2, scale=1 / 3).logpdf(ratio) + point[-1]
        return -stats.multivariate_t(design @ ref.PRIOR.beta_mean, rate / 4 * K, df=8).logpdf(Y) - prior

    first, second = (np.array(x, float)[-1 - len(target.priors.sampled) :] for x in ([0.3, -0.4, -1], [-2, 1, -4]))
    close(target.energy(first)[0] - target.energy(second)[0], literal(first) - literal(second), 1e-7)
    steps = 1e-5 * np.eye(len(first))
    close(target.energy(first)[1], [(literal(first + h) - literal(first - h)) / 2e-5 for h in steps], 1e-6)
    assert target.energy(first + 1e4)[0] == np.inf


TRANSFORMED = {
    "log-uniform": (dist.Uniform(0.0, 3.0), [transforms.ExpTransform()], stats.loguniform(1, np.exp(3))),
    "scaled beta": (dist.Beta(2.0, 3.0), [transforms.AffineTransform(1.0, 9.0)], stats.beta(2, 3, 1, 9)),
    "falling": (dist.Beta(2.0, 3.0), [transforms.AffineTransform(10.0, -9.0)], stats.beta(3, 2, 1, 9)),
    "shifted": (dist.Gamma(2.0, 0.5), [transforms.AffineTransform(1.0, 1.0)], stats.gamma(2, 1, 2)),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_transformed_prior_has_scipys_support_and_density(name):
    base, steps, known = TRANSFORMED[name]
    problem = pose(read_job(Request(coords=COORDS, y=Y))).problem
    target, rest = Target(problem, dist.TransformedDistribution(base, steps), 0.5, None), []

    def decay(x):
        return target.constrain(torch.tensor([x, -1.0]).double())["decay"].item()

    close([decay(-900), decay(900)], known.support())
    for x in (-2, 0.5, 2):
        fixed = Target(problem, decay(x), 0.5, None).energy(np.array([-1.0]))[0]
        slope = (decay(x + 2**-10) - decay(x - 2**-10)) * 2**9
        rest.append(target.energy(np.array([x, -1.0]))[0] - fixed + known.logpdf(decay(x)) + np.log(slope))
    close(rest, 0, 1e-6)
    assert all(target.energy(np.array([x, -1.0]))[0] > 30 for x in (-900, -40, 40, 900))


def test_nuts_stays_within_a_log_uniform_prior():
    prior = dist.TransformedDistribution(dist.Uniform(0.0, 0.5), [transforms.ExpTransform()])
    with pytest.warns(UserWarning, match="effective sample size|R-hat"):
        result = mcmc.fit(COORDS, Y, X, decay=prior, nu=0.5, num_samples=30, warmup_steps=30, num_chains=1)
    assert 1 < result.draws["decay"].min() < result.draws["decay"].max() < np.exp(0.5)


def test_a_seed_repeats_in_any_mode_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    with pytest.warns(UserWarning):
        first, other = (mcmc.fit(COORDS, Y, nu=0.5, seed=seed, **SHORT) for seed in (1, 2))
        with torch.inference_mode(), torch.device("meta"):
            second = mcmc.fit(COORDS, Y, nu=0.5, seed=1, **SHORT)
    assert torch.equal(first.draws["sill"], second.draws["sill"]) and not torch.equal(
        first.draws["sill"], other.draws["sill"]
    )
    assert torch.equal(before, torch.get_rng_state())


def test_a_failed_factorisation_is_a_divergence(monkeypatch):
    factorise = dense.factorise_
    monkeypatch.setattr(dense, "factorise_", lambda K: (K[:, 0, 0] > 1.15) & factorise(K))  # fails for δ² ≤ 0.15
    with pytest.warns(UserWarning) as caught:
        result = mcmc.fit(COORDS, Y, X, nu=0.5, decay=3, num_samples=30, warmup_steps=0, num_chains=1)
    assert result.diagnostics["divergences"] > 0 and (result.draws["noise_ratio"] > 0.15).all()
    assert any("divergences" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": dist.Normal(5.0, 1.0)}, "decay must be greater than 0"),
        ({"nu": dist.Uniform(-1.0, 2.0)}, "nu must be greater than 0"),
        ({"nu": dist.Poisson(2.0)}, "continuous"),
        ({"nu": -1}, "greater than 0"),
        ({"nugget": dist.HalfNormal(1.0)}, "InverseGamma"),
        ({"num_samples": 1}, "4 or greater"),
    ],
)
def test_bad_priors_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mcmc.fit(COORDS, Y, **options)


def test_its_trend_is_linear_however_many_the_covariates():
    covariates = np.random.default_rng(0).normal(size=(len(Y), 5))
    with pytest.warns(UserWarning, match="effective sample size|R-hat|divergences"):
        result = mcmc.fit(COORDS, Y, covariates, nu=0.5, num_chains=1, warmup_steps=2, num_samples=4)
    assert "Trend: linear" in str(result) and "Trend: flexible" in str(ts.fit(COORDS, Y, covariates))
