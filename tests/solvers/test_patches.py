import numpy as np
import pytest
import torch
from reference import close
from scipy.linalg import cho_factor, cho_solve

import torchstack as ts
from torchstack.kernels import TwoScale
from torchstack.solvers.exact import kriger

pytestmark = pytest.mark.host

RNG = np.random.default_rng(0)
SITES = RNG.random((200, 2))
Y = np.sin(9 * SITES).sum(1) + 0.1 * RNG.normal(size=200)
SQUARE = np.stack(np.meshgrid(*[np.linspace(0, 1, 400)] * 2), -1).reshape(-1, 2)
SHEAR = [[3.0, 1.0], [0.0, 0.5]]
CASES = {
    "rough": (ts.Matern(0.5, decay=5), 0.01, SITES, SQUARE),
    "smooth, with almost no nugget": (ts.Matern(2.5, decay=15), 1e-6, SITES, SQUARE),
    "any smoothness, with no nugget": (ts.Matern(0.8, decay=20), 0.0, SITES, SQUARE),
    "anisotropic": (TwoScale(ts.Matern(1.5, decay=9, anisotropy=SHEAR), 1, 0.4), 0.1, SITES, SQUARE),
    "far from the origin": (ts.Matern(1.5, decay=0.01), 0.1, 5e6 + 1e3 * SITES, 5e6 + 1e3 * SQUARE),
    "a profile": (ts.Matern(1.5, decay=9), 0.1, SITES, np.c_[np.full(60_000, 0.4), np.linspace(-1, 2, 60_000)]),
    "a window": (ts.Matern(0.5, decay=9), 0.1, SITES, 0.5 + 0.01 * SQUARE[::7]),
    "scattered": (ts.Matern(1.5, decay=9), 0.1, SITES, RNG.normal(0.5, 0.1, (150_000, 2))),
}


@pytest.fixture
def accepted(monkeypatch):
    """For each patch that is tried, the share of its cells that were accurate."""
    found, krige = [], kriger.krige_patch

    def spy(*arguments):
        values, accurate = krige(*arguments)
        found.append(accurate.double().mean().item())
        return values, accurate

    monkeypatch.setattr(kriger, "krige_patch", spy)
    return found


def simple_kriging(kernel, noise_ratio, sites, targets):
    def matrix(a, b):
        return kernel(torch.from_numpy(a), torch.from_numpy(b)).to_dense().numpy()

    cross = matrix(sites, targets)
    weights = cho_solve(cho_factor(matrix(sites, sites) + noise_ratio * np.eye(len(sites))), cross)
    return Y @ weights, 1 - (weights * cross).sum(0)


def kriged(kernels, noise_ratio, sites, targets):
    data = ts.ConjugateGP(kernels[0], 1.0).condition(sites, Y).data
    ratios = data.y.new_full([len(kernels)], noise_ratio)
    return ts.Exact().bind(data.sites).kriger(kernels, ratios, data.y[:, None]).predict(torch.from_numpy(targets))


@pytest.mark.parametrize("case", CASES)
def test_a_dense_map_agrees_with_the_kriging_equations(case, accepted):
    kernel, noise_ratio, sites, targets = CASES[case]
    means, variances = kriged([kernel], noise_ratio, sites, targets)
    mean, variance = simple_kriging(kernel, noise_ratio, sites, targets[::11])
    assert sum(accepted) >= 2
    assert np.abs(means[0, ::11, 0].numpy() - mean).max() < 1e-8
    assert np.abs(variances[0, ::11].numpy() - variance).max() < 1e-9


def test_tiny_variances_keep_their_digits():
    stack = ts.fit(SITES, np.sin(5 * SITES[:, 0]), candidates=ts.grid(decay=5, nu=2.5, noise_ratio=0))
    whole, few = stack.predict(SQUARE).stddev[::97], stack.predict(SQUARE[::97]).stddev
    assert (whole / few - 1).abs().max() < 1e-6


def test_patches_that_do_not_suit_a_kernel_are_kriged_directly(accepted):
    kernels = [ts.Matern(0.5, decay=5), ts.Matern(0.5, decay=5, anisotropy=[[8.0, 0.0], [0.0, 0.2]])]
    means, variances = kriged(kernels, 0.01, SITES, SQUARE)
    assert accepted and np.mean(accepted) < 0.5
    for kernel, mean, variance in zip(kernels, means, variances, strict=True):
        expected = simple_kriging(kernel, 0.01, SITES, SQUARE[::11])
        assert np.abs(torch.stack([mean[::11, 0], variance[::11]]).numpy() - expected).max() < 1e-8


def test_a_default_map_of_two_outcomes_is_that_of_its_cells_a_few_at_a_time(accepted):
    stack = ts.fit(SITES, np.c_[Y, 1e6 * SITES[:, 0] * Y], SITES[:, 0] ** 2)
    whole, few = (stack.predict(cells, cells[:, 0] ** 2) for cells in (SQUARE, SQUARE[::97]))
    assert sum(accepted) >= 2
    assert ((whole.mean[::97] - few.mean) / few.stddev).abs().max() < 1e-7
    assert (whole.stddev[::97] / few.stddev - 1).abs().max() < 1e-7


def test_a_dense_map_keeps_its_gradients(accepted):
    y = torch.tensor(Y, requires_grad=True)
    stack = ts.ConjugateGP(ts.Matern(1.5, decay=9), 0.1).condition(SITES, y)
    stack.predict(SQUARE[::10]).mean.mean().backward()
    assert not accepted
    close(y.grad.sum(), torch.tensor(1.0).double(), 1e-6)  # adding a constant to y adds it to the map
