"""Readings that are averages, against dense algebra between their points."""

import pickle

import geopandas as gpd
import numpy as np
import pytest
import reference as ref
import shapely
import torch
from reference import array, close, same
from scipy import stats
from scipy.special import expit

import torchstack as ts
from torchstack.api import read_job
from torchstack.inputs import Request
from torchstack.proposals.sample import Sample

RNG = np.random.default_rng(0)
DECAY, NU, RATIO = 4, 1.5, 0.05
MODEL = ts.ConjugateGP(ts.Matern(NU, decay=DECAY), RATIO)
PRIOR = ts.Prior(beta_mean=0.0, beta_cov=4.0, shape=2.0, rate=1.5)
NEW = RNG.random((7, 2))
BOTH_SOLVERS = pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=60)], ids=str)


def specks(points):
    """For [n, k, 2] points, polygons whose mean is that over the k points."""
    boxes = shapely.box(*np.moveaxis(points - 1e-7, -1, 0), *np.moveaxis(points + 1e-7, -1, 0))
    return gpd.GeoSeries(shapely.multipolygons(boxes))


def dense(rows, targets, y, design=lambda points: np.ones((len(points), 1))):
    """The posterior t of each target's mean, and each row's log density given the others. All are sets of points."""
    sets, n = [*rows, *targets], len(rows)
    X = np.array([design(points).mean(0) for points in sets])
    C = np.array([[ref.matern(a, b, DECAY, NU).mean() for b in sets] for a in sets]) + 4 * X @ X.T
    K = C[:n, :n] + RATIO * np.eye(n)
    sill = (1.5 + y @ np.linalg.solve(K, y) / 2) / (2 + n / 2)
    variance = C[n:, n:] - C[n:, :n] @ np.linalg.solve(K, C[:n, n:])

    def evidence(own):
        return stats.multivariate_t(shape=0.75 * K[own][:, own], df=4).logpdf(y[own])

    held_out = [evidence(slice(None)) - evidence(np.arange(n) != i) for i in range(n)]
    return C[n:, :n] @ np.linalg.solve(K, y), sill * variance * (4 + n) / (2 + n), held_out


@BOTH_SOLVERS
def test_polygons_beside_points_have_the_posterior_of_dense_algebra(solver):
    groups, points, wanted = RNG.random((12, 4, 2)), RNG.random((9, 2)), RNG.random((3, 4, 2))
    places, y = gpd.GeoSeries([*specks(groups), *shapely.points(points)]), RNG.normal(size=21)
    stack = ts.fit(places, y, candidates=[MODEL], prior=PRIOR, solver=solver)
    mean, covariance, held_out = dense([*groups, *points[:, None]], [*wanted, *NEW[:, None]], y)
    targets = gpd.GeoSeries([*specks(wanted), *shapely.points(NEW)])
    found = stack.predict(targets, target="signal")
    close(found.mean, mean, 1e-5)
    close(found.variance, covariance.diagonal(), 1e-5)
    close(stack.posterior(targets, target="signal").covariance_matrix, covariance, 1e-5)
    close(stack.held_out.log_prob(y), held_out, 1e-5)
    draws = stack.sample(20_000, targets, seed=0).signal
    close(draws.mean(0), mean, 0.03)
    close(draws.mT.cov(), covariance, 0.04 * covariance.max())


def test_whole_polygons_are_within_a_few_percent_of_a_fine_lattice():
    corners, lattice = np.indices((4, 4)).reshape(2, -1).T / 4, (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 48
    y = RNG.normal(size=16)
    stack = ts.fit(gpd.GeoSeries(shapely.box(*corners.T, *corners.T + 0.25)), y, candidates=[MODEL], prior=PRIOR)
    mean, covariance, _ = dense(corners[:, None] + lattice, NEW[:, None], y)
    close(stack.predict(NEW, target="signal").mean, mean, 0.01)
    close(array(stack.predict(NEW, target="signal").variance) / covariance.diagonal(), 1, 0.02)


@BOTH_SOLVERS
def test_intervals_of_depth_have_the_posterior_of_dense_algebra(solver):
    holes, top = RNG.random((6, 2)).repeat(3, 0), np.tile([0, 0.2, 0.5], 6)
    bottom, y, steps = np.tile([0.2, 0.5, 0.5], 6), RNG.normal(size=18), (np.arange(60) + 0.5) / 60

    def sets(places, tops, bottoms):
        depths = np.broadcast_to(np.outer(tops, 1 - steps) + np.outer(bottoms, steps), (len(places), 60))
        return [np.c_[np.tile(x, (60, 1)), z] for x, z in zip(places, depths, strict=True)]

    stack = ts.fit(holes, y, depth=(top, bottom), candidates=[MODEL], prior=PRIOR, solver=solver)
    mean, covariance, held_out = dense(
        sets(holes, top, bottom), sets(NEW, 0.1, 0.4), y, lambda points: np.c_[np.ones(60), points[:, 2]]
    )
    found = stack.predict(NEW, depth=(0.1, 0.4), target="signal")
    close(found.mean, mean, 2e-3)
    close(found.variance, covariance.diagonal(), 2e-3)
    close(stack.held_out.log_prob(y), held_out, 2e-3)


@pytest.mark.parametrize(
    "family", ["gaussian", "student", "lognormal", "boxcox", "logit", "poisson", "binomial", "gamma"]
)
def test_tiny_polygons_give_the_fit_of_points(family):
    coords, y, X = ref.field(40)
    options = ref.outcomes(y)[family] if family != "gaussian" else {"y": y}
    model = ts.ConjugateGP(ts.Matern(1.5, decay=4), 0.2, sill=1)
    points, polygons = (
        ts.fit(places, X=X, candidates=[model], **options).predict(NEW, X[:7], target="response")
        for places in (coords, specks(coords[:, None]))
    )
    close((polygons.mean - points.mean) / points.stddev, 0, 0.02)
    close(polygons.stddev / points.stddev, 1, 0.02)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_tiny_polygons_give_nearly_the_proposals_of_points(family):
    coords, y, _ = ref.field(50)
    y = RNG.poisson(20 * np.exp(y / 4)) if family == "poisson" else y
    points, polygons = (
        ts.fit(places, y, family=family, local_sill=False).predict(NEW, target="response")
        for places in (coords, specks(coords[:, None]))
    )
    close((polygons.mean - points.mean) / points.stddev, 0, 0.25)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_of_the_mean_response_have_the_posterior_of_importance_sampling(family):
    groups, y, size = 0.25 * RNG.random((5, 4, 2)) + 0.7 * RNG.random((5, 1, 2)), np.array([2, 9, 14, 5, 11]), 20
    points, response = groups.reshape(-1, 2), np.exp if family == "poisson" else expit
    C = ref.matern(points, points, DECAY, NU) + 1
    drawn = response(RNG.multivariate_normal(np.full(20, -0.5), C, 1_000_000))
    means = drawn.reshape(-1, 5, 4).mean(2)
    weights = (stats.poisson(size * means) if family == "poisson" else stats.binom(size, means)).pmf(y).prod(1)
    options = {"exposure" if family == "poisson" else "trials": size, "prior": ts.Prior(-0.5, 1.0)}
    stack = ts.fit(specks(groups), y, family=family, candidates=[ts.ConjugateGP(MODEL.kernel, 0, sill=1)], **options)
    close(array(stack.predict(points, target="response").mean) / (weights @ drawn / weights.sum()), 1, 0.04)
    close(array(stack.fitted.mean) / (weights @ means / weights.sum()), 1, 0.02)


def squares(side, size=1):
    corners = size * np.indices((side, side)).reshape(2, -1) / side
    return gpd.GeoSeries(shapely.box(*corners, *corners + size / side))


def test_under_vecchia_a_cell_sees_even_a_polygon_whose_centre_is_far_away():
    points = RNG.random((1500, 2)) * [1, 0.45]
    strips = shapely.box([0, 0.5], 0.55, [0.5, 1], [3, 3])
    places, y = gpd.GeoSeries([*strips, *shapely.points(points)]), np.r_[2, -2, np.sin(5 * points[:, 0])]
    model, cells = ts.ConjugateGP(ts.Matern(0.5, decay=2), 0.01), np.indices((10, 25)).reshape(2, -1).T + 0.5
    cells = cells * [0.1, 0.098] + [0, 0.55]
    near, exact = (
        ts.fit(places, y, candidates=[model], solver=solver).predict(cells) for solver in (ts.Vecchia(), ts.Exact())
    )
    close(near.mean.view(2, -1).mean(1), exact.mean.view(2, -1).mean(1), 0.02)
    close((near.mean - exact.mean) / exact.stddev, 0, 0.25)


def test_under_vecchia_many_polygons_map_and_draw_as_under_the_exact_solver():
    places = squares(15)
    y = np.sin(7 * places.centroid.x) + 0.2 * RNG.normal(size=225)
    near, exact = (ts.fit(places, y, candidates=[MODEL], solver=solver) for solver in (ts.Vecchia(), ts.Exact()))
    found, wanted = near.predict(NEW, target="signal"), exact.predict(NEW, target="signal")
    close((found.mean - wanted.mean) / wanted.stddev, 0, 0.1)
    close(near.sample(4000, NEW, seed=0).signal.std(0) / wanted.stddev, 1, 0.08)


@pytest.mark.parametrize(("side", "has_depth"), [(5, False), (19, False), (4, True)])
def test_the_gradient_of_the_proposals_likelihood_equals_finite_differences(side, has_depth):
    top = RNG.random(side**2)
    job = read_job(Request(squares(side), RNG.normal(size=side**2), depth=(top, top + 0.3) if has_depth else None))
    sample = Sample.of(job.family.start(job.data), job.recipe, job.family)
    form = sample.start().with_stretches(sample.stretches).but(**dict.fromkeys(sample.stretches, 0.2))
    likelihood = sample.likelihood(form)
    ends = [[likelihood(form.but(**{name: x + h})).loss for h in (-1e-5, 1e-5)] for name, x in form.values.items()]
    close(likelihood(form).gradient, np.diff(ends)[:, 0] / 2e-5, 1e-5)


def test_gradients_reach_the_readings_and_the_kernel():
    def mean(y, decay):
        model = ts.ConjugateGP(ts.Matern(1.5, decay=decay), RATIO)
        return ts.fit(squares(2), y, candidates=[model]).predict(NEW[:2]).mean

    arguments = torch.tensor([1.0, 3, 2, 5]).double(), torch.tensor(3.0).double()
    assert torch.autograd.gradcheck(mean, [x.requires_grad_() for x in arguments])


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "poisson"])
def test_a_fit_to_averages_over_polygons_and_depths_is_stored_whole(family, tmp_path):
    top = RNG.choice([0.0, 1, 2], 16)
    candidates = [ts.ConjugateGP(ts.Matern(0.5, decay=x), 0.1, sill=0.5) for x in (0.3, 3, 30)]
    stack = ts.fit(squares(4), 1 + RNG.poisson(9, 16), depth=(top, top + 1), family=family, candidates=candidates)
    stack.save(tmp_path / "stack")
    for other in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack))):
        same(other.predict(NEW, depth=(0, 2)), stack.predict(NEW, depth=(0, 2)))
        close(other.fitted.mean, stack.fitted.mean)
