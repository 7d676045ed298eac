"""Independent, literal and slow implementations to test against, and the data that the tests share."""

import re
import tempfile

import numpy as np
import safetensors.torch
import torch
from scipy import special, stats
from scipy.linalg import block_diag, inv
from scipy.spatial.distance import cdist

import torchstack as ts

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PRIOR = ts.Prior(beta_mean=[0.5, -1.0], beta_cov=[[4.0, 1.0], [1.0, 2.0]], shape=2.0, rate=1.5)
SOLVERS = [ts.Exact(), ts.Vecchia(neighbors=8)]


def array(value):
    return value.detach().cpu().numpy() if torch.is_tensor(value) else np.asarray(value)


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(array(actual), array(expected), rtol=tolerance, atol=tolerance, equal_nan=False)


def same(first, second, tolerance=1e-8):
    close(first.mean, second.mean, tolerance)
    close(first.stddev, second.stddev, tolerance)


def matern(a, b, decay, nu):
    x = np.maximum(decay * cdist(a, b), 1e-30)
    return x**nu * special.kv(nu, x) / (2 ** (nu - 1) * special.gamma(nu))


def field(n=40, d=2, seed=0):
    """coords, y and X."""
    rng = np.random.default_rng(seed)
    coords, X = rng.random((n, d)), rng.normal(size=(n, 1))
    K = matern(coords, coords, 4, 1) + 0.1 * np.eye(n)
    return coords, 1 + 2 * X[:, 0] + np.linalg.cholesky(K) @ rng.normal(size=n), X


def small_grid():
    return ts.grid(decay=[3, 9], nu=[0.5, 1.25], noise_ratio=[0.05, 0.5])


def has_local_sill(stack):
    return "Local sill (weight" in str(stack)


def family_of(stack):
    """Its name, and any shape."""
    name, shape = re.search(r"Family (\w+)(?:, shape ([\d.e+]*\d))?", str(stack)).groups()
    return name, shape and float(shape)


def classes(y):
    """The same for the families whose predictions have a further dimension."""
    f = (y - y.mean()) / y.std()
    grade = np.digitize(f, [-0.5, 0.5])
    return {
        "categorical": {"family": "categorical", "y": np.array([7, 3, 5])[grade]},
        "ordinal": {"family": "ordinal", "y": grade},
        "composition": {"family": "composition", "y": special.softmax(np.c_[f, 0 * f, np.sin(2 * f)] / 2, 1)},
    }


def unit_size(stack):
    """The keyword for one trial or one unit of exposure, if its family takes either."""
    return {name: 1} if (name := stack.model.family.size_name) else {}


def stored(stack, key):
    """A tensor of its first member, by its path in the file's description; or None."""
    with tempfile.TemporaryDirectory() as folder:
        stack.save(f"{folder}/stack")
        return safetensors.torch.load_file(f"{folder}/stack").get(f"members/0/{key}")


def as_users(proposals):
    """The same kernels, as a user would build them."""
    return [ts.ConjugateGP(model.kernel, model.noise_ratio, sill=model.sill) for model in proposals]


def lemma(coords, y, X, new_coords, new_X, correlation, noise_ratio, prior=PRIOR, noise=None, new_noise=None):
    """The paper's Lemma 2.1 and joint predictive: the t's df, and the location and scale matrix of (β, z̃, ỹ).

    X includes any intercept. Also returns b*.
    """
    n, p, m = len(y), X.shape[1], len(new_coords)
    noise, new_noise = np.ones(n) if noise is None else noise, np.ones(m) if new_noise is None else new_noise
    mu, V = (np.array(prior.beta_mean), np.array(prior.beta_cov)) if p else (np.zeros(0), np.zeros((0, 0)))
    R, J = correlation(coords, coords), correlation(coords, new_coords)
    X_star, y_star = np.vstack([np.hstack([X, np.eye(n)]), np.eye(n + p)]), np.r_[y, mu, np.zeros(n)]
    precision = inv(block_diag(noise_ratio * np.diag(noise), V, R))
    M = inv(X_star.T @ precision @ X_star)
    gamma = M @ X_star.T @ precision @ y_star
    a, b = prior.shape + n / 2, prior.rate + (y_star - X_star @ gamma) @ precision @ (y_star - X_star @ gamma) / 2
    kriging = J.T @ inv(R)
    M1 = correlation(new_coords, new_coords) - kriging @ J
    W = np.block([[np.eye(p), np.zeros((p, n))], [np.zeros((m, p)), kriging], [new_X, kriging]])
    M2 = block_diag(np.zeros((p, p)), np.block([[M1, M1], [M1, M1 + noise_ratio * np.diag(new_noise)]]))
    return 2 * a, W @ gamma, b / a * (W @ M @ W.T + M2), b


def with_ones(X):
    return np.hstack([np.ones((len(X), 1)), X])


def refit_log_density(coords, y, X, labels, correlation, noise_ratio, noise=None):
    result, noise = np.empty(len(y)), np.ones(len(y)) if noise is None else noise
    for out in (labels == label for label in np.unique(labels)):
        df, loc, scale, _ = lemma(
            coords[~out],
            y[~out],
            X[~out],
            coords[out],
            X[out],
            correlation,
            noise_ratio,
            PRIOR,
            noise[~out],
            noise[out],
        )
        m = out.sum()
        result[out] = stats.t(df, loc[-m:], np.sqrt(scale.diagonal()[-m:])).logpdf(y[out])
    return result


def outcomes(y):
    """For each family, the keywords of a fit whose outcome follows y."""
    rng, f = np.random.default_rng(0), (y - y.mean()) / y.std()
    return {
        "student": {"family": "student", "y": y + 9 * (np.arange(len(y)) == 5)},
        "lognormal": {"family": "lognormal", "y": np.exp(f / 2)},
        "boxcox": {"family": "boxcox", "y": (f + 4) ** 2},
        "logit": {"family": "logit", "y": special.expit(f)},
        "hurdle": {"family": "hurdle", "y": np.exp(f / 2) * (rng.logistic(size=len(y)) < f + 1)},
        "poisson": {"family": "poisson", "y": rng.poisson(3 * np.exp(f)), "exposure": 3},
        "binomial": {"family": "binomial", "y": rng.binomial(8, special.expit(f)), "trials": 8},
        "negbin": {"family": "negbin", "y": rng.poisson(np.exp(f) * rng.gamma(3, size=len(y))), "exposure": 3},
        "gamma": {"family": "gamma", "y": np.exp(f / 2) * rng.gamma(4, size=len(y))},
        "censored": {"family": "gaussian", "y": f.clip(-0.5), "censored": f < -0.5},
        "censored boxcox": {"family": "boxcox", "y": (f.clip(-0.5) + 4) ** 2, "censored": f < -0.5},
    }
