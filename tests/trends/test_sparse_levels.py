"""Thousands of levels are kept as a sparse matrix. Here a few are, and all must equal the plain columns' results."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchstack as ts
from torchstack.api.views import model_scale_data
from torchstack.conjugate import regression

N = 260
RNG = np.random.default_rng(0)
PLACES, NEW = RNG.random((N, 2)), RNG.random((30, 2))
X = pd.DataFrame({"plot": RNG.permutation(N) % 40, "crew": RNG.integers(5, size=N), "depth": RNG.normal(size=N)})
NEW_X = X[:30].assign(plot=np.arange(20, 50))
EFFECTS = RNG.normal(size=40)[X["plot"]] + 0.3 * X.crew.to_numpy() + np.sin(X.depth.to_numpy())
NOISE = RNG.normal(size=N)
GRID = {"decay": [3, 9], "nu": [0.5], "noise_ratio": [0.3]}


def fit(monkeypatch, is_sparse, repeats=False, family="gaussian", outcomes=1, **options):
    coords = PLACES[np.arange(N) % 150] if repeats else PLACES
    y = np.sin(5 * coords[:, 0]) + EFFECTS + 0.3 * NOISE
    y = np.exp(y).round() if family == "poisson" else y if outcomes == 1 else np.c_[y, y + np.roll(NOISE, 1)]
    if options.get("gaps"):
        y[::3, 0] = np.nan
    monkeypatch.setattr(regression, "_DENSE_LEVELS", 0 if is_sparse else np.inf)
    return ts.fit(coords, y, X, family=family, terms=[ts.Random("plot"), ts.Random("crew")], **options)


def results(stack):
    prediction = stack.predict(NEW, NEW_X)
    return [
        *(stack.weights, stack.log_marginal_likelihood, stack.held_out.mean, stack.held_out.stddev),
        *(prediction.mean, prediction.stddev, stack.predict(NEW, target="latent").stddev),
        stack.effect("plot")[1].stddev,
        stack.sample(3, NEW, NEW_X, seed=0).signal,
    ]


def assert_same(found, wanted):
    for first, second in zip(found, wanted, strict=True):
        torch.testing.assert_close(first, second, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=10)], ids=repr)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"folds": 4},
        {"repeats": True},
        {"repeats": True, "folds": "loo"},
        {"repeats": True, "folds": 4},
        {"family": "poisson", "trend": "linear"},
        {"outcomes": 2, "trend": "linear"},
        {"outcomes": 2, "trend": "linear", "gaps": True},
    ],
    ids=str,
)
def test_sparse_levels_give_what_plain_columns_do(monkeypatch, solver, options):
    plain, sparse = (fit(monkeypatch, is_sparse, solver=solver, **options) for is_sparse in (False, True))
    assert all(member.problem.regression.is_sparse for member in sparse.model.all_members())
    assert_same(results(sparse), results(plain))


def test_they_are_saved_summarised_updated_and_frozen_alike(monkeypatch):
    found = []
    for is_sparse in (False, True):
        stack = pickle.loads(pickle.dumps(fit(monkeypatch, is_sparse)))
        later = stack.update(NEW[:5], np.arange(5.0), X[:5])
        tables = [torch.tensor(stack.tables()[name].share.to_numpy()) for name in ("terms", "covariates")]
        found.append(
            [
                *results(stack),
                *results(later),
                *tables,
                *stack.freeze()(torch.tensor(NEW), torch.tensor(NEW_X.to_numpy(float))),
            ]
        )
        found[-1].append(model_scale_data(stack, None)[0].values)
    assert_same(*found)


def test_gradients_of_the_kernels_pass_through_them(monkeypatch):
    found = []
    for is_sparse in (False, True):
        candidates = ts.grid(**GRID).requires_grad_()
        stack = fit(monkeypatch, is_sparse, candidates=candidates, solver=ts.Vecchia())
        loss = stack.predict(NEW, NEW_X).mean.sum() + stack.held_out.stddev.sum()
        found.append(torch.autograd.grad(loss, list(candidates.parameters())))
    assert any(x.any() for x in found[0])
    assert_same(*found)
