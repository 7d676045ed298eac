from dataclasses import replace

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial import KDTree

import torchstack as ts
from torchstack.api import read_job
from torchstack.inputs import Request
from torchstack.proposals import blocks, optimiser
from torchstack.proposals.sample import Sample
from torchstack.terms import form as forms

STRETCHES = forms.all_stretches(np.eye(2))
VALUES = {"noise_ratio": -1, "decay": 1.7, "long_decay": 0.3, "share": 0.2, "ground 0": 0.3, "ground 1": -0.2}


def sample_for(request):
    job = read_job(replace(request, trend=request.trend or "linear"))
    return Sample(job.family.start(job.data), job.recipe.terms, 0)


def sample_of(coords, y, X):
    return sample_for(Request(coords=coords, y=y, X=X, relative_noise=1 + X[:, 0] ** 2))


@pytest.mark.parametrize("sites", [50, 30])
def test_differences_of_the_loss_are_those_of_the_textbook_restricted_likelihood(sites):
    coords, y, X = ref.field(50)
    coords, design = coords[np.arange(50) % sites] * [1, 70], ref.with_ones(X)
    sample = sample_of(coords, y, X)

    def textbook(form):
        noise = np.exp(form["noise_ratio"]) * (1 + X[:, 0] ** 2) / sample.noise_unit
        K = sample.candidates([form])[0].kernel(torch.tensor(coords)).to_dense().numpy() + np.diag(noise)
        information = design.T @ np.linalg.solve(K, design)
        residual = y - design @ np.linalg.solve(information, design.T @ np.linalg.solve(K, y))
        return (
            np.linalg.slogdet(K)[1]
            + np.linalg.slogdet(information)[1]
            + 48 * np.log(residual @ np.linalg.solve(K, residual))
        ) / 2

    tried = [forms.Form(nu, VALUES, STRETCHES) for nu in (0.5, 1.5, 2.5)] + [
        forms.Form(1.5, {"noise_ratio": -3, "decay": 1})
    ]
    # The weak prior on σ² adds a fiftieth of an observation.
    close(
        np.diff([sample.likelihood(form)(form).loss for form in tried]),
        np.diff([textbook(form) for form in tried]),
        0.02,
    )


@pytest.mark.parametrize(("n", "sites", "nu"), [(60, 60, 0.5), (60, 40, 1.5), (450, 450, 2.5), (450, 400, 0.5)])
def test_the_gradient_equals_finite_differences(n, sites, nu):
    (coords, y, X), form = ref.field(n), forms.Form(nu, VALUES, STRETCHES)
    likelihood = sample_of(coords[np.arange(n) % sites], y, X).likelihood(form)
    ends = [[likelihood(form.but(**{name: x + h})).loss for h in (-1e-5, 1e-5)] for name, x in VALUES.items()]
    close(likelihood(form).gradient, np.diff(ends)[:, 0] / 2e-5, 1e-6)


@pytest.mark.parametrize(("n", "sites"), [(60, 60), (60, 25), (450, 400)])
def test_with_known_noise_the_gradient_equals_finite_differences_and_the_loss_is_the_normal_one(n, sites):
    (coords, y, X), form = ref.field(n), forms.Form(1.5, VALUES | {"sill": -0.4}, STRETCHES)
    request = Request(coords=coords[np.arange(n) % sites], X=X, **ref.outcomes(y)["poisson"])
    sample = sample_for(request)
    likelihood, data = sample.likelihood(form), sample.working
    ends = [[likelihood(form.but(**{name: x + h})).loss for h in (-1e-5, 1e-5)] for name, x in form.values.items()]
    close(likelihood(form).gradient, np.diff(ends)[:, 0] / 2e-5, 1e-6)
    if n == 60:
        model, design = sample.candidates([form])[0], ref.with_ones(stats.zscore(data.sites.X[:, 1:].numpy()))
        C = model.sill * (model.kernel(data.sites.coords).to_dense() + model.noise_ratio * torch.eye(n))
        C = C.numpy() + np.diag(data.known_noise) + design * [25, 6.25] @ design.T
        close(likelihood(form).loss, -stats.multivariate_normal(cov=C).logpdf(data.values - data.values.mean()))


def test_blocks_score_every_site_once_and_find_nearly_the_exact_optimum(monkeypatch):
    sample, start = sample_of(*ref.field(600)), forms.Form(1.5, {"noise_ratio": -1, "decay": 2.5})
    index, own = blocks.blocks(sample.pool.sites.coords.numpy(), None, sample.block_shape)
    assert sorted(index[own]) == list(range(600)) and len(index) > 1
    found = optimiser.optimise(likelihood := sample.likelihood(start), optimiser.evaluate(likelihood, start)).form
    monkeypatch.setattr(blocks, "WHOLE", 600)
    exact = sample.likelihood(start)

    def loss(x):
        fit = optimiser.evaluate(exact, start.but(noise_ratio=x[0], decay=x[1]))
        return fit.loss, fit.gradient

    assert optimiser.evaluate(exact, found).loss < minimize(loss, [-1, 2.5], jac=True, tol=1e-3).fun + 0.25


def test_the_subset_holds_short_and_long_distances():
    points = np.random.default_rng(0).random((200_000, 2))
    chosen = points[blocks.subset(points, 3000, 0)]
    spacing, nearest = (KDTree(x).query(x[:3000], 2)[0][:, 1] for x in (points, chosen))
    assert len(chosen) <= 3000 and np.median(nearest) < 2 * np.median(spacing) and (np.ptp(chosen, axis=0) > 0.95).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("n", "sites", "levels"), [(60, 60, 5), (60, 40, 5), (450, 400, 150)])
def test_with_shrunk_columns_the_gradient_equals_finite_differences(n, sites, levels, family):
    coords, y, X = ref.field(n)
    options = {"y": y} if family == "gaussian" else ref.outcomes(y)[family]
    terms = [ts.Random(2), ts.Smooth(0), ts.Smooth(1, variance=0.3)]
    covariates = np.c_[X, coords[:, 0], np.arange(n) % levels]
    job = read_job(Request(coords=coords[np.arange(n) % sites], X=covariates, trend="shrunk", terms=terms, **options))
    sample = Sample(job.family.start(job.data), job.recipe.terms, 0, job.recipe.trend_terms)
    form = sample.start(**dict.fromkeys(sample.shrunk.priors(), -0.3))
    likelihood = sample.likelihood(form)
    assert len(sample.shrunk.in_kernel) == (levels > 100)
    ends = [[likelihood(form.but(**{name: x + h})).loss for h in (-1e-5, 1e-5)] for name, x in form.values.items()]
    close(likelihood(form).gradient, np.diff(ends)[:, 0] / 2e-5, 1e-5)


def test_a_remembered_evaluation_serves_only_the_same_kernel():
    sample = sample_of(*ref.field(50))
    plain = forms.Form(1.5, {"noise_ratio": -1.0, "decay": 1.7})
    likelihood = sample.likelihood(plain)
    likelihood(plain.with_stretches(STRETCHES))
    same = [plain, plain.with_stretches({"ground 1": STRETCHES["ground 1"]})]
    others = [
        plain.but(nu=0.5),
        plain.but(decay=1.8),
        plain.with_stretches({"ground 0": STRETCHES["ground 1"]}),
        plain.with_stretches(STRETCHES).but(**{"ground 0": 0.1}),
        plain.but(long_decay=0.0, share=0.0),
    ]
    for form in same + others:
        for found, fresh in zip(likelihood(form), sample.likelihood(plain)(form), strict=True):
            close(found, fresh)
    assert len(likelihood.evaluated) == 1 + len(others)
