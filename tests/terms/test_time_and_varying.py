"""Proposals and predictions over time, and for coefficients that vary."""

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
import xarray as xr
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.api import read_job
from torchstack.inputs import Columns, Request
from torchstack.proposals.sample import Sample
from torchstack.terms import SPACE, TIME, SameStation
from torchstack.terms import form as forms
from torchstack.terms.factor import FormulaKernel
from torchstack.terms.kernel import TermKernel, TermSum

STATIONS = np.random.default_rng(0).random((40, 2))
COORDS, DAYS = STATIONS.repeat(12, 0), np.tile(np.arange(12.0), 40)
TRUTH = TermSum(
    [
        TermKernel("field", [(SPACE, ts.Matern(0.5, decay=3)), (TIME, ts.Matern(0.5, decay=0.4))], None),
        TermKernel("regional", [(TIME, ts.Matern(0.5, decay=0.7))], 0),
        TermKernel("persistent", [(SPACE, ts.Matern(0.5, decay=2))], np.log(0.6)),
        TermKernel("station", [(SPACE, FormulaKernel(SameStation(), []))], np.log(0.3)),
    ],
    Columns(has_time=True),
    {TIME: 1},
)


def literal(coords, days):
    over_time = [ref.matern(days[:, None], days[:, None], decay, 0.5) for decay in (0.4, 0.7)]
    same_station = (coords[:, None] == coords).all(-1)
    return (
        ref.matern(coords, coords, 3, 0.5) * over_time[0]
        + over_time[1]
        + 0.6 * ref.matern(coords, coords, 2, 0.5)
        + 0.3 * same_station
    )


ROOT = np.linalg.cholesky(literal(COORDS, DAYS) + 0.05 * np.eye(480))
Y = ROOT @ np.random.default_rng(1).normal(size=480)


def test_the_space_time_kernel_is_its_formula():
    points = torch.tensor(np.c_[COORDS, DAYS][:60])
    close(TRUTH(points).to_dense(), literal(COORDS[:60], DAYS[:60]))
    close(TRUTH(points, points.flip(0), diag=True), np.fliplr(literal(COORDS[:60], DAYS[:60])).diagonal())


@pytest.mark.parametrize(
    ("n", "family", "nu"), [(90, "gaussian", 1.5), (400, "gaussian", 0.5), (90, "poisson", 2.5), (90, "several", 0.5)]
)
def test_the_loss_is_that_of_the_kernel_that_is_proposed_and_has_its_gradient(n, family, nu):
    X = np.random.default_rng(2).normal(size=(n, 2))
    y = {"gaussian": Y[:n], "poisson": np.round(np.exp(Y[:n])), "several": np.c_[Y[:n], Y[-n:]]}[family]
    given = Request(
        coords=COORDS[:n] * [1, 9],
        y=y,
        X=X,
        time=DAYS[:n] * 7,
        varying=[1, 0],
        family=family.replace("several", "gaussian"),
    )
    job = read_job(given)
    sample = Sample(job.family.start(job.data), job.recipe.terms, 0)
    values = sample.start(decay=1).values | {"long_decay": 0.3, "share": 0.2, "ground 0": 0.3, "ground 1": -0.2}
    form = forms.Form(nu, values, forms.all_stretches(np.eye(2)), along_nu=min(nu, 1.5))
    likelihood = sample.likelihood(form)
    ends = [[likelihood(form.but(**{name: x + h})).loss for h in (-1e-5, 1e-5)] for name, x in values.items()]
    close(likelihood(form).gradient, np.diff(ends)[:, 0] / 2e-5, 1e-6)
    if (n, family) == (90, "gaussian"):
        other = form.but(**{name: x + 0.1 * k for k, (name, x) in enumerate(values.items())})
        fits = [
            sample.candidates([x])[0].condition(given.coords, y, X, time=given.time, varying=[1, 0])
            for x in (form, other)
        ]
        close(
            likelihood(other).loss - likelihood(form).loss,
            fits[0].log_marginal_likelihood - fits[1].log_marginal_likelihood,
        )


TASKS = {
    "gaps": np.random.default_rng(0).random(480) < 0.25,
    "new places": np.arange(480) >= 360,
    "forecast": DAYS == 11,
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
@pytest.mark.parametrize("task", TASKS)
def test_the_defaults_are_nearly_as_good_as_the_true_model(task, solver):
    out, scores = TASKS[task], []
    for seed in range(3):  # a set has few stations and days, so its own coverage is far from the average
        y = ROOT @ np.random.default_rng(seed).normal(size=480)
        for options in ({"solver": solver}, {"candidates": [ts.ConjugateGP(TRUTH, 0.05)]}):
            prediction = ts.fit(COORDS[~out], y[~out], time=DAYS[~out], **options).predict(COORDS[out], time=DAYS[out])
            scores.append([ts.metrics.crps(prediction, y[out]), ts.metrics.coverage(prediction, y[out])])
    ours, best = np.mean(scores[::2], 0), np.mean(scores[1::2], 0)
    assert ours[0] < 1.1 * best[0] and abs(ours[1] - best[1]) < 0.06


@pytest.mark.parametrize("lonlat", [False, True])
@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_no_result_depends_on_the_unit_or_origin_of_time(solver, lonlat, tmp_path):
    def fit(time):
        return ts.fit(COORDS[:144], Y[:144], time=time(DAYS[:144]), solver=solver, lonlat=lonlat)

    plain = fit(lambda days: days)
    assert "Leave-one-site-out" in str(plain)
    for time in (lambda days: 1.7e9 + 86_400 * days, lambda days: np.datetime64("1990-01-01T00") + days.astype(int)):
        fit(time).save(tmp_path / "stack")
        same(
            ts.load(tmp_path / "stack").predict(COORDS[::40], time=time(DAYS[::40] + 5)),
            plain.predict(COORDS[::40], time=DAYS[::40] + 5),
            1e-5,
        )


@pytest.mark.parametrize("case", ["one station", "one time", "no stations"])
def test_degenerate_layouts_in_time_work(case):
    coords, time = {
        "one station": (np.ones((40, 2)), np.arange(40)),
        "one time": (STATIONS, 5),
        "no stations": (STATIONS, DAYS[:40]),
    }[case]
    y = np.sin(np.arange(40) / 4) if case == "one station" else np.sin(4 * STATIONS[:, 0])
    assert ts.metrics.rmse(ts.fit(coords, y, time=time).held_out, y) < 0.3 * y.std()


def test_a_cube_is_filled_and_predicted():
    dates = pd.date_range("2024-01-01", periods=5, tz="UTC")
    cube = xr.DataArray(
        coords={"x": np.arange(5.0), "when": dates.tz_localize(None), "y": np.arange(4.0)}, dims=("when", "y", "x")
    )
    cube = np.sin(cube.x / 2) + np.cos(cube.y) + xr.DataArray(Y[:5], {"when": cube.when}) + 0 * cube.fillna(0)
    cloudy = cube.where((cube.x != 2) | (cube.when != cube.when[3]))
    assert abs(ts.raster.fill(cloudy)["mean"] - cube).max() < 0.1
    table = cube.to_dataframe("value").reset_index()
    stack = ts.fit(table[["x", "y"]], table.value, time=table.when)
    close(ts.raster.predict(stack, cube)["mean"].values.ravel(), stack.predict(table, time=table.when).mean)
    close(ts.raster.predict(stack, cube.isel(when=2))["mean"], ts.raster.predict(stack, cube)["mean"].isel(when=2))
    with pytest.raises(ValueError, match="one coordinate of times"):
        ts.raster.predict(stack, cube.isel(when=2, drop=True))


def test_varying_coefficients_are_those_of_the_dense_formula():
    (coords, y, _), X = ref.field(40), np.random.default_rng(0).normal(3, [1, 5], (44, 2))
    targets, prior = STATIONS[:4] / 2, ts.Prior(beta_mean=0.0, beta_cov=2.0, shape=2, rate=1)
    fit = ts.ConjugateGP(ts.Matern(1.5, decay=4), 0.2).condition(coords, y, X[:40], varying=[1], prior=prior)
    points, design, x = np.r_[coords, targets], ref.with_ones(X), (X[:, 1] - X[:40, 1].mean()) / X[:40, 1].std()
    R = ref.matern(points, points, 4, 1.5)
    C = R * (1 + np.outer(x, x)) + 0.2 * np.eye(44) + 2 * design @ design.T
    inverse = np.linalg.inv(C[:40, :40])
    sill = (1 + y @ inverse @ y / 2) / 21
    slope = 2 * X[:40, 1] + R[40:, :40] * x[:40] / X[:40, 1].std()  # its covariance with the data
    for ours, cross, own in (
        (fit.predict(targets, X[40:]), C[40:, :40], C.diagonal()[40:]),
        (fit.coefficients_at(targets)[:, 2], slope, 2 + 1 / X[:40, 1].var()),
    ):
        close(ours.mean, cross @ inverse @ y)
        close(ours.variance, sill * (own - (cross @ inverse * cross).sum(1)))
    same(fit.coefficients_at(targets)[:, :2], fit.coefficients[:2].expand((4, 2)))


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
def test_a_coefficient_that_varies_is_mapped_and_one_that_does_not_is_nearly_constant(solver):
    coords, rng = ref.field(300)[0], np.random.default_rng(3)
    X, slope = pd.DataFrame(rng.normal(50, 10, (300, 2)), columns=["area", "age"]), 0.2 + 0.1 * np.sin(5 * coords[:, 0])
    y = np.cos(4 * coords[:, 1]) + slope * (X.area - 50) - 0.1 * X.age + 0.2 * rng.normal(size=300)
    found = ts.fit(coords, y, X, varying=["area", "age"], solver=solver).coefficients_at(coords)
    assert ts.metrics.rmse(found[:, 1], slope) < 0.2 * slope.std() and ts.metrics.coverage(found[:, 1], slope) > 0.9
    assert found.mean[:, 2].std() < 0.05 * slope.std()
    assert ts.plot.stddev(coords, found[:, 1]).collections


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ref.outcomes(Y), "several"])
def test_every_family_takes_time_and_varying_through_draws_and_files(name, tmp_path):
    n, rng = 72, np.random.default_rng(0)
    options = ref.outcomes(Y[:n]).get(name, {"y": Y[: 2 * n].reshape(2, n).T})
    X, solver = pd.DataFrame({"x": rng.normal(size=n), "soil": ["clay", "sand"] * 36}), ref.SOLVERS[len(name) % 2]
    stack = ts.fit(COORDS[:n], X=X, time=DAYS[:n], varying=["soil"], solver=solver, **options)
    stack.save(tmp_path / "stack")
    loaded, new = ts.load(tmp_path / "stack"), {"coords": STATIONS[5:8], "time": 4.5}
    same(loaded.coefficients_at(**new), stack.coefficients_at(**new))
    assert str(loaded) == str(stack) and "varying (soil[sand])" in str(stack)
    new |= ref.unit_size(stack)
    draws, prediction = loaded.sample(1500, X=X[:3], seed=0, **new).outcome, stack.predict(X=X[:3], **new)
    for column in ts.distributions.levels(prediction.expand(draws.shape), draws).flatten(1).mT:
        assert stats.kstest(column, "uniform").pvalue > 1e-4


def test_a_users_kernel_with_varying_coefficients_is_trained_and_loaded(tmp_path):
    (coords, y, X), models = ref.field(30), [ts.ConjugateGP(gk.RBFKernel(ard_num_dims=2).double(), 0.3)]
    models[0].kernel.lengthscale = 0.2
    stack = ts.fit(coords, y, X, candidates=models, varying=0)
    stack.coefficients_at(coords).mean.square().sum().backward()
    assert type(models[0].kernel) is gk.RBFKernel and models[0].kernel.raw_lengthscale.grad.all()
    stack.save(tmp_path / "stack")
    fresh = [ts.ConjugateGP(gk.RBFKernel(ard_num_dims=2), 1)]
    same(ts.load(tmp_path / "stack", candidates=fresh).predict(coords, X), stack.predict(coords, X))
    close([fresh[0].noise_ratio, *fresh[0].kernel.lengthscale[0].detach()], [0.3, 0.2, 0.2], 1e-7)


def test_bad_varying_is_refused():
    coords, y, X = ref.field(30)
    calls = {
        "names or positions.*'area'": lambda: ts.fit(coords, y, X, varying=["area"]),
        r"columns of X, \[\]; got 0": lambda: ts.fit(coords, y, varying=[0]),
        "got True": lambda: ts.fit(coords, y, X, varying=True),
        "listed twice": lambda: ts.fit(coords, y, X, varying=[0, "X0"]),
        "constant": lambda: ts.fit(coords, y, 0 * X, varying=[0]),
        "no coefficient varies": lambda: ts.fit(coords, y, X).coefficients_at(coords),
        "1 covariates in its terms, but this fit has 0": lambda: ts.fit(
            coords, y, X, candidates=ts.propose(coords, y, X, varying=[0])
        ),
        "pass time=": lambda: ts.fit(coords, y, candidates=[ts.ConjugateGP(TRUTH, 1)]),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_field_that_is_drawn_out_in_one_direction_leaves_what_persists_round():
    rng, lasting = np.random.default_rng(5), ref.matern(STATIONS, STATIONS, 4, 0.5)
    y = 3 * (np.linalg.cholesky(lasting) @ rng.normal(size=40)).repeat(12) + 0.5 * np.sin(15 * COORDS[:, 0] + 2 * DAYS)
    table = ts.fit(COORDS, y + 0.1 * rng.normal(size=480), time=DAYS).tables()["terms"]
    assert table.ratio["field"] > 5 and table.ratio["persistent"] < 1.5
