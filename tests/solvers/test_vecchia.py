from functools import partial

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import stats
from scipy.spatial.distance import cdist

import torchstack as ts
from torchstack import experiments, solvers
from torchstack.proposals import sample
from torchstack.runtime import batching
from torchstack.solvers import neighbors

MODEL, CORRELATION = ts.ConjugateGP(ts.Matern(1.5, decay=6), 0.2), partial(ref.matern, decay=6, nu=1.5)
GRID = np.indices((20, 20)).reshape(2, -1).T.astype(float)
POINTS = {"scattered": ref.field(400)[0], "grid": GRID, "repeated": np.tile(GRID[:10], (40, 1))}


def nearest_distances(distance, index):
    return np.where(index < 0, np.inf, np.take_along_axis(distance, index, 1))


@pytest.mark.parametrize("layout", POINTS)
def test_neighbour_searches_equal_brute_force(layout):
    points, rng = POINTS[layout], np.random.default_rng(0)
    order, distance = rng.permutation(400), cdist(points, points)
    rank = np.argsort(order)
    allowed = np.where(rank < rank[:, None], distance, np.inf)
    close(nearest_distances(allowed, neighbors.earlier(points, order, 7)), np.sort(allowed)[:, :7])
    for folds in (np.arange(400) % 3, rng.permutation(400) % 300, rng.permutation(400) % 37, (np.arange(400) < 3) * 1):
        allowed = np.where(folds != folds[:, None], distance, np.inf)
        others = neighbors.OtherFolds(points, folds)

        def search(queries, k, others=others, folds=folds):
            return others.nearest(queries, folds, k)

        close(nearest_distances(allowed, search(points[:, None], 7)[1][:, 0]), np.sort(allowed)[:, :7])
        around = neighbors.surrounding(search, points, 9)
        close(nearest_distances(allowed, around[:, :3]), np.sort(allowed)[:, :3])
        for row, outside in zip(around, np.isfinite(allowed), strict=True):
            assert len(set(row[row >= 0])) == min(9, outside.sum()) and outside[row[row >= 0]].all()


def test_targets_in_a_wide_gap_learn_from_its_far_side_and_not_from_each_other():
    coords = np.r_[GRID, GRID + [40, 0]]
    y = (coords[:, 0] > 30) + np.sin(coords[:, 1])
    targets = np.random.default_rng(0).random((50, 2)) * [25, 19] + [17, 0]
    model = ts.ConjugateGP(ts.Matern(0.5, decay=0.001), 1e-5)
    exact, fit = (model.condition(coords, y, solver=solver) for solver in (ts.Exact(), ts.Vecchia()))
    together, expected = fit.predict(targets), exact.predict(targets)
    nearest = np.argsort(cdist(targets, coords))[:, :60]
    naive = [model.condition(coords[i], y[i]).predict(x[None]).mean for i, x in zip(nearest, targets, strict=True)]
    assert (together.mean - expected.mean).norm() < (torch.cat(naive) - expected.mean).norm() / 2
    close(together.mean, [fit.predict(target[None]).mean.item() for target in targets])

    def predict(coords):
        return model.condition(coords, y, solver=ts.Vecchia(neighbors=2)).predict(coords[:1] + 25.3).log_prob(0.0)

    shaken = torch.tensor(coords + 0.3 * np.random.default_rng(1).random(coords.shape), requires_grad=True)
    assert torch.autograd.gradcheck(predict, shaken, fast_mode=True, atol=1e-4)


def test_few_neighbours_give_the_exact_answers_for_the_literal_vecchia_covariance():
    (coords, y, X), k = ref.field(60), 4
    K, order, W = (
        CORRELATION(coords, coords) + 0.2 * np.eye(60),
        cdist(coords, [coords.mean(0)], "mahalanobis", VI=np.linalg.inv(np.cov(coords.T)))[:, 0].argsort()[
            np.random.default_rng(0).permutation(60)
        ],
        np.zeros((60, 60)),
    )
    for rank, i in enumerate(order):
        near = order[:rank][np.argsort(cdist(coords[[i]], coords[order[:rank]])[0])[:k]]
        a = np.linalg.solve(K[np.ix_(near, near)], K[near, i])
        W[i, i], W[i, near] = 1, -a
        W[i] /= np.sqrt(K[i, i] - a @ K[near, i])
    design = ref.with_ones(X)
    marginal = np.linalg.inv(W.T @ W) + design @ np.array(ref.PRIOR.beta_cov) @ design.T
    mean = design @ ref.PRIOR.beta_mean

    def log_density(rows):
        return stats.multivariate_t(mean[rows], 0.75 * marginal[np.ix_(rows, rows)], df=4).logpdf(y[rows])

    fit = MODEL.condition(coords, y, X, prior=ref.PRIOR, solver=ts.Vecchia(neighbors=k), device=ref.DEVICE)
    whole = log_density(np.arange(60))
    close(fit.log_marginal_likelihood, whole)
    close(fit.held_out.log_prob(y), [whole - log_density(np.delete(np.arange(60), i)) for i in range(60)])


@pytest.mark.slow
def test_the_default_is_within_one_percent_of_exact_at_two_thousand_sites():
    train, (targets, y, X), _, _ = experiments.simulate("simulation3", 3000, num_test=1000)
    candidates, folds = ts.grid(decay=[14, 36], nu=[0.5, 1.5], noise_ratio=0.4), ts.block_folds(train[0], 40)
    for options in ({}, {"folds": folds}):
        fits = [
            ts.fit(*train, candidates=candidates, solver=solver, **options) for solver in (ts.Exact(), ts.Vecchia())
        ]
        for exact, approximate in (
            [ts.metrics.crps(fit.predict(targets, X), y) for fit in fits],
            [ts.metrics.crps(fit.held_out, train[1]) for fit in fits],
        ):
            assert abs(approximate / exact - 1) < 0.01


def test_neighbours_are_chosen_in_the_kernels_metric():
    (coords, y, _), solver, stretch = ref.field(200), ts.Vecchia(neighbors=6), np.array([1, 1024])
    stretched = ts.ConjugateGP(ts.Matern(1.5, decay=6, anisotropy=np.diag(1 / stretch)), 0.2)
    fits = MODEL.condition(coords, y, solver=solver), stretched.condition(coords * stretch, y, solver=solver)
    ref.same(fits[0].held_out, fits[1].held_out)
    ref.same(fits[0].predict(coords + 0.01), fits[1].predict((coords + 0.01) * stretch))


def test_ties_on_a_grid_break_alike_in_any_units():
    y = np.sin(GRID).sum(1)
    fits = [
        ts.fit(
            GRID * unit + origin,
            y,
            candidates=ts.grid(decay=0.5 / unit, nu=1.5, noise_ratio=0.1),
            folds=5,
            solver=ts.Vecchia(),
        )
        for unit, origin in ((1, 0), (0.1, 77.7))
    ]
    ref.same(fits[0].held_out, fits[1].held_out)


def test_joint_draws_match_the_marginals_and_the_exact_correlation():
    (coords, y, _), targets = ref.field(400), GRID / 19
    fits = [MODEL.condition(coords, y, solver=solver) for solver in (ts.Vecchia(), ts.Exact())]
    draws, exact = (fit.sample(4000, targets, seed=0).latent for fit in fits)
    marginal = fits[0].predict(targets, target="latent")
    assert ((draws.mean(0) - marginal.mean) / marginal.stddev).abs().max() < 5 / 4000**0.5
    assert (draws.std(0) / marginal.stddev - 1).abs().max() < 5 / 8000**0.5
    steps = [x.diff(dim=1).std(0).mean() for x in (draws, exact)]
    assert abs(steps[0] / steps[1] - 1) < 0.03


def test_the_defaults_switch_to_vecchia_and_a_subset(monkeypatch):
    assert [solvers.read_solver(None).for_sites(n) for n in (3000, 3001)] == [ts.Exact(), ts.Vecchia()]
    monkeypatch.setattr(sample, "_SUBSET", 400)
    train, (targets, y, X), _, oracle = experiments.simulate("simulation4", 900, num_test=300)
    stack = ts.fit(*train, folds=ts.gap_folds(train[0], targets))
    assert "Vecchia(neighbors=20)" in str(stack)
    assert ts.fit(*train, candidates=ref.as_users(stack.candidates)).solver == ts.Exact()
    assert ts.metrics.crps(stack.predict(targets, X), y) < 1.03 * ts.metrics.crps(
        oracle.condition(*train).predict(targets, X), y
    )


def test_the_exact_solver_refuses_at_once_what_cannot_fit(forbid_work):
    coords = np.random.default_rng(0).random((400_000, 2))
    stack = MODEL.condition(coords[:9], coords[:9, 0])
    with pytest.raises(ValueError, match="100,000 draws of 400,000 values.*totals"):
        stack.sample(100_000, coords)
    forbid_work()
    with pytest.raises(ValueError, match=r"400,000 sites needs about [\d,.]+ GiB.*Vecchia"):
        ts.fit(coords, coords[:, 0], solver=ts.Exact())


def test_vecchia_refuses_what_cannot_fit_and_accepts_what_the_exact_solver_refuses(monkeypatch):
    monkeypatch.setattr(batching, "free_memory", lambda device: 2**23)
    coords = np.random.default_rng(0).random((2000, 2))
    for solver, message in ((ts.Exact(), "use solver=torchstack.Vecchia"), (ts.Vecchia(neighbors=200), "fewer neigh")):
        with pytest.raises(ValueError, match=message):
            MODEL.condition(coords, coords[:, 0], solver=solver)
    close(MODEL.condition(coords, coords[:, 0], solver=ts.Vecchia()).predict([[0.5, 0.5]]).mean, [0.5], 0.01)
