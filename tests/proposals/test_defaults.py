import numpy as np
import pytest
import reference as ref
import torch
from reference import close

import torchstack as ts
from torchstack import experiments


def test_proposals_find_anisotropy_and_nearly_match_the_oracle():
    (coords, y, X), (targets, new_y, new_X), _, oracle = experiments.simulate(
        experiments.Setting(decay=8, nu=1.5, nugget=0.05), 700, num_test=400
    )
    shear = torch.tensor([[1, 0], [30, 200.0]], dtype=torch.float64)  # unlike units, as of space and time
    stack = ts.fit(coords @ shear, y, X)
    best = ts.metrics.crps(oracle.condition(coords, y, X).predict(targets, new_X), new_y)
    assert ts.metrics.crps(stack.predict(targets @ shear, new_X), new_y) < 1.03 * best


def gaussian_field(points, noise, rng):
    K = ref.matern(points, points, 3**0.5, 1.5) + (noise**2 + 1e-9) * np.eye(len(points))
    return np.linalg.cholesky(K) @ rng.normal(size=len(points))


def true_model(noise, lengthscale=1):
    return ts.ConjugateGP(ts.Matern(1.5, lengthscale=lengthscale), noise**2)


def stretch(candidate):
    return np.linalg.cond(getattr(candidate.kernel, "short", candidate.kernel).anisotropy.numpy())


@pytest.mark.parametrize("units", [[1, 1000], [1e-3, 1e-3, 24], [3, 1e6, 1e-5, 1]])
@pytest.mark.parametrize("n", [80, 400])
def test_no_result_depends_on_the_unit_of_any_axis_unless_a_map_may_have_one_unit(units, n):
    rng = np.random.default_rng(n)
    coords = rng.random((n + 20, len(units)))
    first = [1, 30] if len(units) == 2 else 1
    y = gaussian_field(coords * [9, 2, 2, 1][: len(units)], 0.2, rng) * np.exp(2 * coords[:, 0])
    ref.same(*(ts.fit(x[:n], y[:n]).predict(x[n:]) for x in (coords * first, coords * units)), 1e-6)


def test_stations_in_metres_and_days_predict_nearly_like_the_true_kernel():
    rows = []
    for rng in map(np.random.default_rng, range(3)):
        stations = np.c_[np.repeat(rng.random((12, 2)) * 1e5, 15, 0), np.tile(np.arange(15), 12)]
        coords = np.r_[stations, np.c_[rng.random((300, 2)) * 1e5, rng.integers(0, 15, 300)]]
        y = gaussian_field(scaled := coords / [4e4, 4e4, 1.5], 0.2, rng)
        ours, true = ts.fit(coords[:180], y[:180]), true_model(0.2).condition(scaled[:180], y[:180])
        rows.append([ts.metrics.rmse(fit.predict(x[180:]), y[180:]) for fit, x in ((ours, coords), (true, scaled))])
    assert np.divide(*np.mean(rows, 0)) < 1.1


def test_lonlat_takes_a_further_column_in_any_unit():
    rng = np.random.default_rng(0)
    coords = rng.random((250, 3))
    y, coords = gaussian_field(coords * [2, 2, 6], 0.1, rng), coords + [179.5, 10, 0]
    metres, km = (ts.fit(x[:200], y[:200], lonlat=True).predict(x[200:]) for x in (coords * [1, 1, 1000], coords))
    ref.same(metres, km, 1e-6)
    true = true_model(0.1).condition(coords[:200] * [2, 2, 6], y[:200]).predict(coords[200:] * [2, 2, 6])
    assert ts.metrics.rmse(km, y[200:]) < 1.1 * ts.metrics.rmse(true, y[200:])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(50, 10), (100, 35)])
def test_many_covariates_do_not_drive_out_the_field(n, p):
    rows = []
    for rng in map(np.random.default_rng, range(40)):
        coords, X = rng.random((n + 300, 2)), rng.normal(size=(n + 300, p))
        y = X[:, :3].sum(1) + gaussian_field(4 * coords, 0.5, rng)
        fits = [fit(coords[:n], y[:n], X[:n]) for fit in (ts.fit, true_model(0.5, 0.25).condition)]
        predictions = [fit.predict(coords[n:], X[n:]) for fit in fits]
        rows.append([[score(x, y[n:]) for x in predictions] for score in (ts.metrics.rmse, ts.metrics.coverage)])
    (ours, true), (coverage, true_coverage) = np.mean(rows, 0)
    assert ours < 1.1 * true and abs(coverage - true_coverage) < 0.03


@pytest.mark.parametrize(("d", "n"), [(8, 100), (16, 200), (64, 200)])
def test_many_coordinates_get_honest_intervals_and_nearly_the_noise_as_error(d, n):
    rng = np.random.default_rng(d)
    coords = rng.normal(size=(n + 500, d))
    y = np.sin(1.5 * coords[:, 0]) + 0.7 * coords[:, 1] + 0.2 * rng.normal(size=n + 500)
    prediction = ts.fit(coords[:n], y[:n]).predict(coords[n:])
    assert ts.metrics.rmse(prediction, y[n:]) < 0.3 and ts.metrics.coverage(prediction, y[n:]) > 0.9


def test_an_isotropic_field_gets_little_anisotropy_and_a_stretched_one_gets_its_own():
    def found(scales):
        for rng in map(np.random.default_rng, range(10)):
            coords = rng.random((120, 2))
            yield stretch(ts.propose(coords, gaussian_field(coords @ scales, 0.3, rng))[0])

    assert np.median(list(found(5 * np.eye(2)))) < 1.3 and 4 < np.median(list(found(np.array([[7, 1], [7, -1]])))) < 10


@pytest.mark.parametrize("seed", range(4))
def test_a_wild_value_is_noise_and_draws_no_ridge(seed):
    rng = np.random.default_rng(seed)
    coords = rng.random((550, 2))
    z = gaussian_field(4 * coords, 0, rng)
    y = np.r_[30, z[1:150] + 0.3 * rng.normal(size=149)]
    with pytest.warns(UserWarning, match="row 0"):
        stack = ts.fit(coords[:150], y)
    assert all(stretch(candidate) < 2 for candidate in stack.candidates)
    assert ts.metrics.rmse(stack.predict(coords[150:]), z[150:]) < np.sqrt(np.mean((y.mean() - z[150:]) ** 2))


def test_copied_rows_do_not_give_a_perfect_score():
    (coords, y, X), rows = ref.field(100), np.arange(200) % 100
    with pytest.warns(UserWarning, match="copies"):
        twice = ts.fit(coords[rows], y[rows], X[rows])
    assert abs(ts.metrics.rmse(twice.held_out, y[rows]) / ts.metrics.rmse(ts.fit(coords, y, X).held_out, y) - 1) < 0.05


def test_a_regions_anisotropy_lies_along_the_ground():
    rng = np.random.default_rng(0)
    coords = rng.uniform(-1, 1, (200, 2))
    y = gaussian_field(coords @ [[4, 0.5], [4, -0.5]], 0.1, rng)
    kernel = ts.propose(coords, y, lonlat=True)[0].kernel  # about longitude 0 on the equator, the first axis is up
    matrix = getattr(kernel, "short", kernel).anisotropy
    close(matrix[0], [1, 0, 0], 0.01)
    assert 4 < torch.linalg.cond(matrix[1:, 1:]) < 16
