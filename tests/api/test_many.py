"""A batch of tasks gives what a loop over `fit` gives."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from pretend_gpu import DEVICE, pretend_gpu
from reference import close, same

import torchstack as ts

RNG = np.random.default_rng(0)
COORDS, X = RNG.random((4, 30, 2)) * np.array([1, 1, 2, 3])[:, None, None], RNG.normal(size=(4, 30, 2))
Y = np.sin(4 * COORDS[..., 0]) + 0.5 * X[..., 0] + 0.3 * RNG.normal(size=(4, 30))
MASK = RNG.random((4, 30)) < np.array([2, 0.8, 0.5, 0.35])[:, None]
NEW, NEW_X = RNG.random((4, 6, 2)), RNG.normal(size=(4, 6, 2))
X[1, :, 1] = 0  # a dead feature
GRID = ts.grid(decay=[2, 9], nu=[0.5, 1.3], noise_ratio=[0.05, 1])
CASES = {
    "plain": (Y, {}),
    "means": (Y, {"method": "means"}),
    "no intercept": (Y, {"intercept": False}),
    "prior": (Y, {"prior": ts.Prior(0.0, [4.0, 1, 1], 2.0, 2.0)}),
    "sills": (Y, {"candidates": ts.grid(decay=3, nu=0.5, noise_ratio=[0.1, 1], sill=[0.3, 2])}),
    "any kernel": (Y, {"candidates": [ts.ConjugateGP(RBFKernel().double().requires_grad_(False), 0.2), GRID[0]]}),
    "lognormal": (np.exp(Y), {"family": "lognormal"}),
    "boxcox": ((3 + Y) ** 2, {"family": "boxcox"}),
    "logit": (100 / (1 + np.exp(-Y)), {"family": "logit", "bounds": (0, 100)}),
}


def padded(values):
    return np.where(MASK.reshape(4, 30, *[1] * (values.ndim - 2)), values, np.nan)


@pytest.mark.parametrize("case", CASES)
def test_each_task_has_the_fit_to_its_own_rows(case):
    y, options = CASES[case][0], {"candidates": GRID} | CASES[case][1]
    many = ts.fit_many(padded(COORDS), padded(y), padded(X), mask=MASK, **options)
    for b in (0, 2, 3):
        stack = ts.fit(COORDS[b, MASK[b]], y[b, MASK[b]], X[b, MASK[b]], **options)
        close(many.weights[b], stack.weights, 1e-8)
        same(many.held_out[b, MASK[b]], stack.held_out, 1e-8)
        same(many.coefficients[b], stack.coefficients, 1e-8)
        same(many[b].predict(NEW[b], NEW_X[b]), stack.predict(NEW[b], NEW_X[b]), 1e-8)
        if case != "boxcox":  # whose powers without weight a stack leaves out
            close(many.log_marginal_likelihood[b], stack.log_marginal_likelihood, 1e-8)
        for target in ("outcome", "response", "signal", "latent"):
            ours, theirs = many.predict(NEW, NEW_X, target=target)[b], stack.predict(NEW[b], NEW_X[b], target=target)
            same(ours, theirs, 1e-8)
            close(ours.icdf(0.9), theirs.icdf(0.9), 1e-8)


@pytest.mark.filterwarnings("ignore:.*(constant|collinear)")
@pytest.mark.parametrize("case", ["plain", "lognormal"])
def test_a_dead_feature_is_taken_as_fit_takes_it(case):
    y, options = CASES[case][0], {"candidates": GRID} | CASES[case][1]
    many = ts.fit_many(COORDS, y, X, mask=MASK, **options)
    same(many.predict(NEW, NEW_X)[1], many[1].predict(NEW[1], NEW_X[1]), 1e-8)


def test_the_default_grid_follows_each_tasks_extent():
    units = np.array([1, 1e3, 1e-2, 7])[:, None, None]
    first, second = ts.fit_many(COORDS, Y, mask=MASK), ts.fit_many(5 + units * COORDS, Y, mask=MASK)
    same(first.predict(NEW), second.predict(5 + units * NEW), 1e-7)
    same(second.predict(5 + units * NEW)[1], second[1].predict(5 + 1e3 * NEW[1]), 1e-8)


def test_gradients_are_those_of_the_loop():
    candidates = ts.grid(decay=[2, 9], nu=1.5, noise_ratio=[0.05, 1]).requires_grad_()
    coords, y, x, new = (torch.tensor(v, requires_grad=True) for v in (COORDS, Y, X[..., :1], NEW))
    leaves = [coords, y, x, new, *candidates.parameters()]
    many = ts.fit_many(coords, y, x, mask=MASK, candidates=candidates)
    loop = (ts.fit(coords[b, m], y[b, m], x[b, m], candidates=candidates) for b, m in enumerate(MASK))
    ours = many.predict(new, NEW_X[..., :1]).log_prob(0.3).sum()
    theirs = sum(stack.predict(new[b], NEW_X[b, :, :1]).log_prob(0.3).sum() for b, stack in enumerate(loop))
    for first, second in zip(*(torch.autograd.grad(total, leaves) for total in (ours, theirs)), strict=True):
        close(first, second, 1e-6)


def test_a_candidate_that_fails_for_one_task_has_no_weight_there():
    coords = COORDS.copy()
    coords[2] *= 1e-9
    with pytest.warns(UserWarning, match="could not factorise"):
        many = ts.fit_many(coords, Y, candidates=ts.grid(decay=9, nu=2.5, noise_ratio=[0, 1]))
    assert many.weights[2, 0] == 0 and many.predict(NEW).stddev.isfinite().all()


@pytest.mark.host
def test_launches_and_synchronisations_do_not_grow_with_the_tasks():
    def work(copies):
        coords, y, new = (np.concatenate([x] * copies) for x in (COORDS, Y, NEW))
        with pretend_gpu() as counts:
            assert ts.fit_many(coords, y, candidates=GRID, device=DEVICE).predict(new).mean.device == DEVICE
            return counts["launches"], counts["synchronisations"]

    work(1)  # which fills the tables of the kernel
    assert work(1) == work(20)


def spoilt(values, value):
    values = values.copy()
    values[2, 0] = value
    return values


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": spoilt(Y, np.nan)}, "y has missing or infinite values in task 2;"),
        ({"coords": spoilt(COORDS, np.inf)}, "coords has missing.* in task 2;"),
        ({"y": spoilt(np.exp(Y), 0), "family": "lognormal"}, "above 0.* in task 2;"),
        ({"mask": np.arange(30) < [[9], [2], [9], [0]]}, "fewer than 3 rows in tasks 1, 3;"),
        ({"X": RNG.normal(size=(4, 30, 7)), "mask": np.arange(30) < [[30], [9], [30], [30]]}, "coefficients.* task 1;"),
        ({"X": X[:3]}, r"X must have the shape \[4, 30, p\]"),
        ({"family": "poisson"}, "loop over fit"),
    ],
)
def test_a_bad_task_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ts.fit_many(**{"coords": COORDS, "y": Y} | changes)


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_by_default_the_rows_of_a_repeated_site_are_left_out_together(family):
    site = np.stack([np.arange(30) % sites for sites in (10, 30, 17, 2)])
    coords, y = np.take_along_axis(COORDS, site[..., None], 1), np.exp(Y)
    many = ts.fit_many(padded(coords), padded(y), padded(X[..., :1]), mask=MASK, family=family)
    for b in range(3):
        rows = MASK[b]
        options = {"candidates": many[b].candidates, "folds": site[b, rows], "family": family}
        stack = ts.fit(coords[b, rows], y[b, rows], X[b, rows, :1], **options)
        same(many.held_out[b, rows], stack.held_out, 1e-8)
    for b in range(4):
        same(many.predict(NEW, NEW_X[..., :1])[b], many[b].predict(NEW[b], NEW_X[b, :, :1]), 1e-8)


def test_a_default_task_has_the_posterior_of_its_range_that_fit_has():
    task, stack = ts.fit_many(COORDS, Y)[0], ts.fit(COORDS[0], Y[0], trend="linear")
    close(torch.stack(task.range.interval(0.95)), torch.stack(stack.range.interval(0.95)), 1e-6)
