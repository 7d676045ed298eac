"""Gradients, autograd modes and types, through every layer."""

import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same

import torchstack as ts

COORDS, Y, X = ref.field(50)
both_solvers = pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, device=ref.DEVICE, requires_grad=True) for value in values]


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=6)], ids=repr)
@pytest.mark.parametrize(("method", "folds"), [("densities", "loo"), ("means", 3)])
def test_gradcheck_through_the_whole_chain_with_a_repeated_site(solver, method, folds):
    (coords, y, X), rows = ref.field(14, seed=2), [*range(11), 0]

    def run(coords, y, X, decay, noise_ratio):
        candidates = ts.grid(decay=decay, nu=1.25, noise_ratio=noise_ratio)
        stack = ts.fit(
            coords[rows],
            y[:12],
            X[:12],
            candidates=candidates,
            method=method,
            folds=folds,
            solver=solver,
            prior=ts.Prior(shape=0.01),
        )
        assert stack.weights.count_nonzero() > 1  # at a vertex the weights would have no gradient to check
        return stack.predict(coords[10:], X[10:]).log_prob(y[10:]), stack.weights, stack.log_marginal_likelihood

    assert torch.autograd.gradcheck(run, leaves(coords, y, X, [3.0, 25.0], [0.02, 30.0]), fast_mode=True)


@pytest.mark.parametrize("folds", ["loo", 4])
def test_the_closed_form_backward_pass_holds_across_blocks_and_strips(folds):
    def run(coords, y, decay, noise_ratio, anisotropy, noise):
        kernel = ts.Matern(1.5, decay=decay, anisotropy=anisotropy)
        candidates = [ts.ConjugateGP(kernel, ratio) for ratio in noise_ratio]
        return ts.cross_validate(candidates, coords, y, folds=folds, relative_noise=noise).log_prob(y[:, None]).sum(0)

    inputs = leaves(*ref.field(330)[:2], 4.0, [0.1, 0.5], [[1, 0.2], [0, 1.5]], np.ones(330))
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@both_solvers
def test_gradients_reach_a_modules_own_parameters(solver):
    model = ts.ConjugateGP(gk.ScaleKernel(gk.RBFKernel()).double(), 0.3).requires_grad_()

    def score():
        return ts.fit(COORDS, Y, X, candidates=[model], solver=solver).predict(COORDS + 0.02, X).log_prob(Y).sum()

    score().backward()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 1e-5
            above = score()
            parameter -= 2e-5
            close(parameter.grad.sum(), (above - score()) / 2e-5, 1e-6)
            parameter += 1e-5


@both_solvers
@pytest.mark.real_device
def test_an_ordinary_fit_keeps_no_graph_but_is_differentiable_in_its_targets(solver):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
        stack = ts.fit(COORDS, Y, candidates=ref.small_grid(), solver=solver)
    assert not saved
    with torch.inference_mode():
        stack.predict(COORDS)
    assert torch.autograd.gradcheck(lambda targets: stack.predict(targets.cpu()).stddev, leaves(COORDS[:2] + 0.01))


def test_a_prediction_without_gradients_does_not_cut_later_ones():
    y = torch.tensor(Y, requires_grad=True)
    stack = ts.fit(COORDS, y, candidates=ref.small_grid())
    expected = torch.autograd.grad(stack.predict(COORDS).mean[0], y, retain_graph=True)[0]
    with torch.no_grad():
        assert not stack.predict(COORDS).mean.requires_grad
    close(torch.autograd.grad(stack.predict(COORDS).mean[0], y)[0], expected, 0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.real_device
def test_the_default_fit_works_in_any_autograd_mode(mode):
    with mode():
        stack = ts.fit(*map(torch.tensor, (COORDS, Y, X)))
        inside = stack.predict(COORDS, X)
    same(inside, ts.fit(COORDS, Y, X).predict(COORDS, X), 0)
    same(inside, stack.predict(COORDS, X), 0)


@both_solvers
def test_float32_is_close_and_autocast_changes_nothing(solver):
    def run(dtype):
        stack = ts.fit(COORDS, Y, X, candidates=ref.small_grid(), solver=solver, folds=5, dtype=dtype)
        result = stack.predict(COORDS + 0.01, X)
        draws = stack.sample(4000, COORDS + 0.01, X, seed=0).outcome
        return torch.cat([result.mean, *result.interval(0.9), stack.coefficients.mean]), draws, result

    (single, draws, _), (double, _, marginal) = run(torch.float32), run(None)
    assert single.dtype == draws.dtype == torch.float32
    close(single, double, 1e-3)
    # The two types get different random numbers, so the draws are compared in distribution.
    assert ((draws.mean(0) - marginal.mean) / marginal.stddev).abs().max() < 5 / 4000**0.5
    assert (draws.std(0) / marginal.stddev - 1).abs().max() < 5 / 8000**0.5
    with torch.autocast("cpu", torch.bfloat16):
        for inside, outside in zip(run(torch.float32)[:2], (single, draws), strict=True):
            close(inside, outside, 0)


@both_solvers
@pytest.mark.parametrize("folds", ["loo", 4])
def test_float32_scores_a_feature_that_is_on_in_one_row_as_float64_does(solver, folds):
    features = np.c_[np.random.default_rng(0).normal(size=(50, 20)).clip(0), np.eye(50, 6)]
    single, double = (
        ts.cross_validate(ref.small_grid(), COORDS, Y, features, folds=folds, solver=solver, dtype=dtype)
        for dtype in (torch.float32, None)
    )
    assert single.loc.dtype == torch.float32
    close(single.log_prob(Y[:, None]), double.log_prob(Y[:, None]), 1e-3)


@pytest.mark.real_device
def test_to_makes_a_moved_copy():
    stack = ts.fit(COORDS, Y, X, candidates=ref.small_grid(), folds=5)
    moved = stack.to(ref.DEVICE).to(torch.float32)
    assert moved.predict(COORDS, X).mean.dtype == torch.float32 and stack.weights.dtype == torch.float64
    same(moved.predict(COORDS, X), stack.predict(COORDS, X), 1e-4)
    assert all(x.device.type == "meta" for x in ts.runtime.tensors.tensors_in(stack.to("meta")))
