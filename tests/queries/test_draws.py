"""Draws with gradients."""

import pickle

import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import torch
from reference import close

import torchstack as ts
from torchstack.distributions import covariance_root
from torchstack.solvers import stages, unconditional

COORDS, Y, X = ref.field(40)
TARGETS, NEW_X = np.r_[COORDS[:3] + 0.04, COORDS[:1] + 0.04], X[3:7]  # the last repeats the first
SOLVERS = [ts.Exact(), ts.Vecchia(neighbors=2)]  # few enough for tiles


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


def assert_agrees_within_monte_carlo_error(estimate, exact, inputs):
    """`estimate` takes a seed. Each input's gradient is compared along a fixed direction."""
    directions = [torch.randn(x.shape, generator=torch.Generator().manual_seed(0)) for x in inputs]

    def slopes(value):
        found = torch.autograd.grad(value, inputs, retain_graph=True)
        return torch.stack(
            [(gradient * direction).sum() for gradient, direction in zip(found, directions, strict=True)]
        )

    found, expected = torch.stack([slopes(estimate(seed)) for seed in range(12)]), slopes(exact)
    error = found.std(0) / 12**0.5
    assert ((found.mean(0) - expected).abs() <= 5 * error + 1e-9).all()
    assert (error < 0.1 * expected.abs()).all()  # so that the comparison can fail


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({}, "outcome"),
        ({"method": "means"}, "latent"),
        ({"local_sill": True}, "signal"),
        ({"family": "boxcox"}, "outcome"),
    ],
)
def test_the_draws_gradients_are_those_of_the_predictive_mean_with_the_weights_moving(solver, options, target):
    inputs = y, x, decay, shift = leaves(Y + 8, X, [2.0, 20.0], [0.0, 0.0])
    candidates = ts.grid(decay=decay, nu=1.5, noise_ratio=[0.02, 1])
    stack, new = ts.fit(COORDS, y, x, candidates=candidates, solver=solver, **options), torch.tensor(TARGETS) + shift
    assert stack.weights.count_nonzero() > 1
    assert_agrees_within_monte_carlo_error(
        lambda seed: getattr(stack.rsample(4000, new, NEW_X, seed=seed), target).mean(),
        stack.predict(new, NEW_X, target=target).mean.mean(),
        inputs,
    )


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("outcomes", [1, 2])
def test_one_candidates_draws_pass_gradcheck_at_a_fixed_seed(solver, outcomes, monkeypatch):
    monkeypatch.setattr(unconditional, "DENSE", 10)
    monkeypatch.setattr(stages, "DENSE", 10)

    def draw(y, decay, noise_ratio, shift):
        model = ts.ConjugateGP(ts.Matern(0.5, decay=decay), noise_ratio)
        draws = model.condition(COORDS, y, X, solver=solver).rsample(3, torch.tensor(TARGETS) + shift, NEW_X, seed=0)
        return *draws[1:], draws.signal

    inputs = leaves(Y if outcomes == 1 else np.c_[Y, Y[::-1]], 4.0, 0.3, [0.001, 0.002])
    assert torch.autograd.gradcheck(draw, inputs, fast_mode=True)


def test_a_singular_covariances_root_has_the_right_gradient():
    points, (scale,) = torch.linspace(0, 1, 60).double()[:, None], leaves(0.5)
    covariance = (-((points - points.mT) / scale).square()).exp()
    assert torch.linalg.cholesky_ex(covariance).info > 0
    root = covariance_root(covariance)
    close(*(torch.autograd.grad(x[3, 40], scale, retain_graph=True)[0] for x in (root @ root.mT, covariance)), 1e-6)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_draws_at_the_data_without_a_nugget_have_finite_gradients(solver):
    model = ts.ConjugateGP(gk.MaternKernel(0.5).double(), 0).requires_grad_()
    model.condition(COORDS, Y, solver=solver).rsample(5, seed=0).outcome.square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("name", ["gaussian", *ref.outcomes(Y)])
def test_rsample_has_the_values_of_sample_and_only_discrete_outcomes_lack_gradients(name):
    (x,), options = leaves(X), ref.outcomes(Y).get(name, {"y": Y})
    stack = ts.fit(COORDS, X=x, candidates=ts.grid(decay=[2, 9], nu=0.5, noise_ratio=0.2, sill=[0.3, 1]), **options)
    plain, draws = (
        method(6, TARGETS, x[:4], seed=1, **ref.unit_size(stack)) for method in (stack.sample, stack.rsample)
    )
    for first, second in zip((*plain, plain.signal), (*draws, draws.signal), strict=True):
        close(first, second, 1e-10)
        assert not first.requires_grad
    close(draws.signal, draws.coefficients @ torch.tensor(ref.with_ones(X[:4])).mT + draws.latent)
    assert draws.outcome.requires_grad == (name not in ("poisson", "binomial", "negbin", "hurdle"))
    assert torch.autograd.grad(draws.signal.sum() + draws.outcome.sum(), x)[0].isfinite().all()


def test_the_signal_is_no_seventh_field_but_survives_copies_and_has_no_noise():
    draws = ts.fit(COORDS, np.c_[Y, Y[::-1]], candidates=ref.small_grid()).sample(3, TARGETS)
    assert len(draws) == 6 and type(draws) is ts.Draws
    for copy in (draws, pickle.loads(pickle.dumps(draws)), draws._replace(sill=None)):
        close(copy.signal, draws.coefficients + draws.latent)


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "student"])
def test_a_predictions_draws_have_the_gradients_of_its_second_moment(family):
    inputs = y, decay, new = leaves(Y + 8, [2.0, 20.0], TARGETS)
    stack = ts.fit(COORDS, y, X, family=family, candidates=ts.grid(decay=decay, nu=1.5, noise_ratio=[0.02, 1]))
    prediction = stack.predict(new, NEW_X)
    centre = prediction.mean.detach() - 0.5

    def estimate(seed):
        torch.manual_seed(seed)
        return (prediction.rsample((3000,)) - centre).square().mean()

    assert_agrees_within_monte_carlo_error(
        estimate, (prediction.variance + (prediction.mean - centre) ** 2).mean(), inputs
    )


def test_a_discrete_prediction_refuses_rsample():
    candidates = ts.grid(decay=3, nu=0.5, noise_ratio=0.2, sill=1)
    for name in ("poisson", "hurdle"):
        prediction = ts.fit(COORDS, candidates=candidates, **ref.outcomes(Y)[name]).predict(TARGETS, exposure=1)
        assert not prediction.has_rsample
        with pytest.raises(NotImplementedError, match="discrete"):
            prediction.rsample()
