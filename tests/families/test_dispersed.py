"""The negative binomial and the gamma, against SciPy, quadrature and simulated truths; and the check of the means."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import integrate, optimize, stats

import torchstack as ts
from torchstack.families.dispersed import GammaMixture, NegativeBinomialMixture


def given(family, f, shape):
    mean = np.exp(f)
    return stats.nbinom(shape, shape / (shape + mean)) if family == "negbin" else stats.gamma(shape, scale=mean / shape)


def chance(family, f, shape, y):
    return given(family, f, shape).pmf(y) if family == "negbin" else given(family, f, shape).pdf(y)


@pytest.mark.parametrize("family", ["negbin", "gamma"])
@pytest.mark.parametrize("shape", [0.1, 0.7, 30, 1e4])
@pytest.mark.parametrize(("loc", "scale"), [(0.5, 0.01), (3, 0.5), (-1, 3)])
def test_probabilities_and_quantiles_are_those_of_scipy_and_quadrature(family, shape, loc, scale):
    one, *parameters = (torch.tensor([x], dtype=torch.float64) for x in (1, loc, scale, shape))
    if family == "negbin":
        mixture = NegativeBinomialMixture(one, *parameters[:2], one, parameters[2])
    else:
        mixture = GammaMixture(one, *parameters)
    f = loc + scale * np.linspace(-9, 9, 40_001)
    for level in (0.02, 0.5, 0.99):
        y = mixture.icdf(level).item()
        below = integrate.simpson(given(family, f, shape).cdf(y) * stats.norm.pdf(f, loc, scale), x=f)
        density = integrate.simpson(chance(family, f, shape, y) * stats.norm.pdf(f, loc, scale), x=f)
        close(mixture.cdf(y), below, 1e-5)
        close(mixture.log_prob(y) - np.log(density), 0, 1e-4)
        assert below - density < level <= below if family == "negbin" else abs(below - level) < 1e-5


@pytest.mark.parametrize("family", ["negbin", "gamma"])
def test_the_shape_and_the_posterior_are_those_of_quadrature(family):
    """With no field to speak of, the model has only an intercept."""
    rng = np.random.default_rng(0)
    y, f = given(family, 1.5, 1.3).rvs(80, rng), np.linspace(0, 3, 2001)

    def joint(log_shape):
        return np.exp(np.log(chance(family, f[:, None], np.exp(log_shape), y)).sum(1)) * stats.norm.pdf(f, 1.2, 2)

    best = optimize.minimize_scalar(lambda x: (x - 1) ** 2 / 32 - np.log(joint(x).sum()), bounds=(-1, 2)).x
    weights = joint(best) / joint(best).sum()
    flat = ts.grid(decay=1, nu=0.5, noise_ratio=1, sill=1e-9)
    stack = ts.fit(rng.random((80, 2)), y, family=family, candidates=flat, prior=ts.Prior(1.2, 4 / 1e-9))
    close(np.log(ref.family_of(stack)[1]), best, 0.01)
    close(stack.coefficients.mean[0], weights @ f, 0.005)
    close(stack.coefficients.stddev[0] / np.sqrt(weights @ (f - weights @ f) ** 2), 1, 0.02)
    close(stack.log_marginal_likelihood[0] - np.log(integrate.simpson(joint(best), x=f)), 0, 0.02)


NOISES = {
    "extra zeros": lambda mean, rng: rng.poisson(2 * mean) * (rng.random(len(mean)) < 0.5),
    "overdispersed": lambda mean, rng: rng.poisson(mean * rng.gamma(0.4, 2.5, len(mean))),
    "exponential": lambda mean, rng: rng.exponential(mean),
    "lognormal": lambda mean, rng: mean * rng.lognormal(-0.32, 0.8, len(mean)),
    "catches": lambda mean, rng: mean * rng.gamma(0.5, 4, len(mean)) * (rng.random(len(mean)) < 0.5),
}


def survey(noise, seed):
    rng = np.random.default_rng(seed)
    sites = rng.random((800, 2))
    mean = 20 * np.exp(0.6 * np.sin(5 * sites[:, 0]) * np.cos(4 * sites[:, 1]))
    return sites, NOISES[noise](mean, rng), mean


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "noise"),
    [("negbin", "extra zeros"), ("negbin", "overdispersed"), ("gamma", "exponential"), ("gamma", "lognormal")],
)
def test_gamma_noise_keeps_the_maps_mean_right_whatever_the_noise_is(family, noise):
    ratios, covered = [], []
    for seed in range(4):
        sites, y, mean = survey(noise, seed)
        prediction = ts.fit(sites[:300], y[:300], family=family).predict(sites[300:])
        luck = y[:300].sum() / mean[:300].sum()  # no fit can know that its sample is low or high
        ratios.append(prediction.mean.mean() / mean[300:].mean() / luck)
        covered.append(ts.metrics.coverage(prediction, y[300:]))
    assert abs(np.mean(ratios) - 1) < 0.06 and np.mean(covered) > 0.92


@pytest.mark.parametrize(
    ("family", "noise", "own", "advice"),
    [
        ("poisson", "extra zeros", True, "leave them out"),
        ("poisson", "overdispersed", True, "leave them out"),
        ("lognormal", "exponential", True, "leave them out"),
        ("student", "exponential", False, "family='auto'"),
    ],
)
def test_one_model_whose_means_are_wrong_warns_and_names_a_way_out(family, noise, own, advice):
    sites, y, _ = survey(noise, 0)
    candidates = ref.as_users(ts.propose(sites[:400], y[:400], family=family)) if own else None
    with pytest.warns(UserWarning, match=f"held-out means average .* mean is {y[:400].mean():.3g}.*{advice}"):
        stack = ts.fit(sites[:400], y[:400], family=family, candidates=candidates)
    assert "Warning: the held-out means" in str(stack)


def test_exposure_scales_a_negative_binomials_mean():
    sites, y, _ = survey("overdispersed", 0)
    hourly, daily = (ts.fit(sites[:100], y[:100], family="negbin", exposure=x) for x in (24, 1))
    close(hourly.predict(sites[100:105], exposure=24).mean / daily.predict(sites[100:105]).mean, np.ones(5), 1e-6)


@pytest.mark.parametrize("family", ["negbin", "gamma"])
def test_relative_noise_multiplies_the_variance_of_the_gamma_noise(family):
    rng = np.random.default_rng(0)
    coords, noise = rng.random((600, 2)), np.tile([0.2, 5], 300)
    y = 200 * rng.gamma(8 / noise, noise / 8)
    stack = ts.fit(coords, rng.poisson(y) if family == "negbin" else y, family=family, relative_noise=noise).parts[
        family
    ]
    for each in (0.2, 5):
        variance = 200**2 * each / 8 + 200 * (family == "negbin")
        close(stack.predict(coords[:50], relative_noise=each).variance.mean() / variance, 1, 0.15)
        close(stack.sample(200, coords[:50], relative_noise=each, seed=0).outcome.var() / variance, 1, 0.15)


def test_a_gamma_refuses_zeros_and_names_the_hurdle():
    with pytest.raises(ValueError, match=r"zeros \(row 1\); use family='hurdle'"):
        ts.fit([0, 1, 2, 3], [1, 0, 2, 3], family="gamma")


def test_wrong_means_from_given_candidates_point_to_their_variances():
    sites, y, _ = survey("lognormal", 0)
    with pytest.warns(UserWarning, match="held-out means .* check the candidates' variances"):
        ts.fit(sites[:300], y[:300], family="lognormal", candidates=ts.grid(decay=5, nu=0.5, noise_ratio=1, sill=3))


def test_vecchias_map_of_very_noisy_amounts_has_the_exact_ones_level():
    rng = np.random.default_rng(0)
    coords, cells = rng.random((700, 2)), rng.random((200, 2))
    y, smooth = np.exp(coords[:, 0]) * rng.gamma(0.6, 1, 700), [ts.ConjugateGP(ts.Matern(2.5, decay=3), 1e-4, sill=0.5)]
    exact, near = (
        ts.fit(coords, y, family="gamma", candidates=smooth, solver=solver).predict(cells, target="signal")
        for solver in (ts.Exact(), ts.Vecchia())
    )
    assert abs(((near.mean - exact.mean) / exact.stddev).mean()) < 0.2
