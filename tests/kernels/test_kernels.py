from functools import partial

import gpytorch.kernels as gk
import mpmath
import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import stats
from scipy.spatial.distance import cdist

import torchstack as ts
from torchstack.kernels import TwoScale


def tensor(value, **options):
    return torch.tensor(value, dtype=torch.float64, device=ref.DEVICE, **options)


@pytest.mark.parametrize("nu", [0.1, 0.25, 0.5, 0.77, 0.999, 1, 1.5, 1.75, 2, 2.5, 3.3, 6, 10])
def test_matern_has_relative_accuracy_from_zero_to_underflow(nu):
    x = np.r_[np.geomspace(1e-120, 1e-12, 12), np.geomspace(2e-12, 690, 60)]
    with mpmath.workdps(30):
        v = mpmath.mpf(nu)
        exact = [float(mpmath.mpf(a) ** v * mpmath.besselk(v, a) / 2 ** (v - 1) / mpmath.gamma(v)) for a in x]
    values = ref.array(ts.Matern(nu, decay=1)(tensor(np.r_[x, 0, 2000, 1e100]), tensor([0])).to_dense())[:, 0]
    np.testing.assert_allclose(values[:-3], exact, rtol=1e-11, atol=0)
    assert values[-3:].tolist() == [1, 0, 0]


def test_the_three_scales_agree_and_can_be_set():
    kernel = ts.Matern(1.75, effective_range=3)
    close(ref.matern([[0]], [[3]], kernel.decay.item(), 1.75), 0.05, 1e-12)
    close(kernel.lengthscale * kernel.decay, 3.5**0.5, 1e-14)
    for name in ("decay", "lengthscale", "effective_range"):
        setattr(kernel, name, 0.7)
        close(getattr(kernel, name), 0.7, 1e-14)


def test_lengthscale_means_what_it_does_in_gpytorch():
    theirs, x = gk.MaternKernel(2.5).double(), torch.tensor(ref.field()[0])
    theirs.lengthscale = torch.tensor(0.3, dtype=torch.float64)
    close(ts.Matern(2.5, lengthscale=0.3)(x).to_dense(), theirs(x).to_dense())


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.9, 7.0])
@pytest.mark.parametrize("scale", ["decay", "lengthscale", "effective_range"])
def test_gradients_in_scale_and_nu(nu, scale):
    x = tensor([0, 0, 1e-10, 0.01, 0.3, 2])

    def correlation(value, smoothness):
        return ts.Matern(smoothness, **{scale: value})(x).to_dense()

    assert torch.autograd.gradcheck(correlation, [tensor(value, requires_grad=True) for value in (1.3, nu)])


def test_anisotropy_and_two_scales_follow_their_formulas():
    x, A = ref.field()[0], np.array([[2, 0.5], [0, 1]])
    kernel = TwoScale(ts.Matern(1.5, decay=5, anisotropy=A), long_decay=0.7, share=0.3)
    expected = 0.3 * ref.matern(x @ A, x @ A, 5, 1.5) + 0.7 * ref.matern(x @ A, x @ A, 0.7, 0.5)
    close(kernel(tensor(x)).to_dense(), expected, 1e-12)
    close(kernel(tensor(x[:-1]), tensor(x[1:]), diag=True), expected.diagonal(1), 1e-12)


def gpytorch_kernel(kind, lengthscale, **options):
    kernel = kind(**options).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def rbf(a, b, scale):
    return np.exp(-cdist(a / scale, b / scale, "sqeuclidean") / 2)


def scaled():
    kernel = gk.ScaleKernel(ts.Matern(0.5, decay=4, active_dims=[0, 2])).double()
    kernel.outputscale = torch.tensor(2.5, dtype=torch.float64)
    return kernel


exponential = partial(ref.matern, decay=4, nu=0.5)
KERNELS = {
    "rbf": (lambda: gpytorch_kernel(gk.RBFKernel, 0.2), partial(rbf, scale=0.2)),
    "ard": (
        lambda: gpytorch_kernel(gk.RBFKernel, [0.1, 0.3, 0.2], ard_num_dims=3),
        partial(rbf, scale=np.array([0.1, 0.3, 0.2])),
    ),
    "sum": (
        lambda: gpytorch_kernel(gk.RBFKernel, 0.5) + ts.Matern(0.5, decay=4),
        lambda a, b: rbf(a, b, 0.5) + exponential(a, b),
    ),
    "product": (
        lambda: gpytorch_kernel(gk.RBFKernel, 0.5) * ts.Matern(0.5, decay=4),
        lambda a, b: rbf(a, b, 0.5) * exponential(a, b),
    ),
    "scale": (scaled, lambda a, b: 2.5 * exponential(a[:, ::2], b[:, ::2])),
    "space-time": (
        lambda: ts.Matern(0.5, decay=4, active_dims=[0, 1]) * gpytorch_kernel(gk.RBFKernel, 0.3, active_dims=[2]),
        lambda a, b: exponential(a[:, :2], b[:, :2]) * rbf(a[:, 2:], b[:, 2:], 0.3),
    ),
}


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=30)], ids=repr)
@pytest.mark.parametrize("name", KERNELS)
def test_any_gpytorch_kernel_gives_the_literal_posterior(name, solver):
    (make, correlation), (coords, y, X) = KERNELS[name], ref.field(30, d=3)
    fit = ts.ConjugateGP(make(), 0.2).condition(
        coords[3:], y[3:], X[3:], prior=ref.PRIOR, solver=solver, device=ref.DEVICE
    )
    design = ref.with_ones(X)
    df, loc, scale, _ = ref.lemma(coords[3:], y[3:], design[3:], coords[:3], design[:3], correlation, 0.2)
    close(
        fit.predict(coords[:3], X[:3]).log_prob(y[:3]),
        stats.t(df, loc[-3:], scale.diagonal()[-3:] ** 0.5).logpdf(y[:3]),
    )
    close(
        fit.held_out.log_prob(y[3:]),
        ref.refit_log_density(coords[3:], y[3:], design[3:], np.arange(27), correlation, 0.2),
    )
    assert fit.predict(coords[:0], X[:0]).mean.shape == (0,)
    assert "Kernel" in str(fit)


def test_a_fit_neither_changes_its_candidates_nor_follows_their_changes():
    (coords, y, _), model = ref.field(), ts.ConjugateGP(gk.RBFKernel(), 0.1)
    stack = ts.fit(coords, y, candidates=[model])
    before = stack.predict(coords)
    assert model.kernel.raw_lengthscale.dtype == torch.float32
    model.kernel.lengthscale, model.noise_ratio = 0.01, 5
    close(model.noise_ratio, 5)
    ref.same(stack.predict(coords), before, 0)
