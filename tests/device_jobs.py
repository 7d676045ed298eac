"""Small jobs that use every feature, and whose results no device may change. A new feature joins `JOBS`.

The tests run them on the pretend device, and ``python -m benchmarks.gpu`` on a real one.
"""

import copy
import pickle
import warnings
from unittest import mock

import gpytorch.kernels as gk
import numpy as np
import reference as ref
import torch
from example_terms import Curve, Cycle

import torchstack as ts
from torchstack.solvers import stages, unconditional

COORDS, Y, X = ref.field(30)
TARGETS, NEW_X = np.r_[COORDS[:4] + 0.03, [[1.9, 0.5]]], X[:5]  # the last is far from the data


def use(fit, folder):
    """What a user does with a fit."""
    device, outputs = fit.weights.device, [fit.weights, fit.held_out.mean, fit.coefficients.stddev]
    fit.save(folder / "stack")
    loaded = ts.load(folder / "stack", device=device)
    prediction = loaded.predict(TARGETS, torch.tensor(NEW_X, device=device))
    outputs += [*prediction.interval(0.9), ts.metrics.crps(prediction, Y[:5]), fit.sill.icdf(0.5), fit.nugget.mean]
    outputs += [*fit.sample(3, TARGETS, NEW_X, seed=0), fit.sample(2, seed=0).outcome]
    for clone in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), fit.to("cpu").to(device)):
        outputs.append(clone.predict(TARGETS, target="latent").mean)
    assert prediction.sample().device == device, "a draw is on the wrong device"
    assert str(loaded) == str(fit)
    return outputs


def defaults(device, solver, folder):
    return use(ts.fit(*(torch.tensor(x, device=device) for x in (COORDS, Y, X)), solver=solver), folder)


def given(device, solver, folder):
    coords = torch.tensor(COORDS, device=device)
    options = {"candidates": ts.variogram_grid(coords, Y)[2:7], "folds": ts.gap_folds(coords, coords + 0.1)}
    options |= {"prior": ref.PRIOR, "method": "means", "relative_noise": 1 + COORDS[:, 0], "solver": solver}
    return use(ts.fit(COORDS, Y, X, device=device, **options), folder)


def stations(device, solver, folder):
    """Repeated sites, and a field rough enough in the east for the local sill to get weight."""
    coords, y = COORDS[np.arange(30) % 24], (Y - 1 - 2 * X[:, 0]) * np.exp(5 * COORDS[np.arange(30) % 24, 0])
    fit = ts.fit(coords, y, X, solver=solver, device=device, method="means")
    assert ref.has_local_sill(fit)
    return [*use(fit, folder), fit.held_out[[3, 1]].expand((2, 2)).quantiles([0.1])]


def tiles(device, solver, folder):
    """Enough sites for tiles, and enough targets to share the local sill's searches."""
    coords, y, x = ref.field(130)
    season = gk.PeriodicKernel(active_dims=[1]).double().requires_grad_(False) * ts.Matern(0.5, decay=4)
    options = {"solver": solver, "device": device, "local_sill": True}
    y, outputs = (y - 1 - 2 * x[:, 0]) * np.exp(4 * coords[:, 0]), []
    for model in (ts.ConjugateGP(season, 0.1), ref.small_grid()[3]):
        fit = ts.fit(coords, y, candidates=[model], **options)
        outputs += [fit.predict(np.r_[TARGETS, COORDS / 20]).stddev, fit.sample(2, TARGETS, seed=0).outcome]
    return outputs


def nuts(device, solver, folder):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the chain is far too short
        fit = ts.mcmc.fit(COORDS, Y, X, num_samples=4, warmup_steps=0, num_chains=1, solver=solver, device=device)
    return [*fit.draws.values(), *use(fit, folder)]


def gradients(device, solver, folder):
    coords, y = (torch.tensor(x, device=device, requires_grad=True) for x in (COORDS, Y))
    theirs = ts.ConjugateGP(gk.ScaleKernel(gk.RBFKernel(ard_num_dims=2)), 0.2)
    models = torch.nn.ModuleList([theirs, *ref.small_grid()[2:4]]).double().to(device).requires_grad_()
    fit = ts.fit(coords, y, X, candidates=models, solver=solver, folds=ts.block_folds(coords, 3))
    return torch.autograd.grad(fit.predict(TARGETS, NEW_X).icdf(0.8).sum(), [coords, y, *models.parameters()])


def adapters(device, solver, folder):
    import xarray as xr
    from matplotlib import pyplot

    options = {"candidates": ref.small_grid()[:2], "solver": solver, "device": device}
    image = xr.DataArray(Y.reshape(5, 6), {"y": np.arange(5) / 5, "x": np.arange(6) / 6}).where(lambda x: x < 3)
    model = ts.sklearn.StackRegressor(**options).fit(COORDS, Y)
    arrays = [ts.raster.fill(image, **options)["stddev"].values, *model.predict(TARGETS, return_std=True)]
    fit = model.stack_
    axes = [ts.plot.semivariogram(fit), ts.plot.intervals(fit.held_out, Y), ts.plot.calibration(fit.held_out, Y)]
    axes += [ts.plot.density(fit, "intercept"), ts.plot.weights(fit), ts.plot.mean(COORDS, fit.held_out)]
    table = ts.experiments.compare((COORDS, Y), (TARGETS, Y[:5]), methods=["means"], **options)
    arrays += [table["means"]["crps"], *(line.get_ydata() for ax in axes for line in ax.lines)]
    pyplot.close("all")
    return [torch.tensor(array, dtype=torch.float64, device=device) for array in arrays]


def families(device, solver, folder):
    """Each solver takes half of them, and the proposals one."""
    outputs = []
    for name, options in list(ref.outcomes(Y).items())[ref.SOLVERS.index(solver) :: 2]:
        candidates = None if name == "binomial" else ts.grid(decay=3, nu=0.5, noise_ratio=0.2, sill=[0.5, 1])
        ts.fit(COORDS, X=X, candidates=candidates, solver=solver, device=device, **options).save(folder / "stack")
        fit = ts.load(folder / "stack", device=device)
        outcome = fit.predict(TARGETS, NEW_X, **ref.unit_size(fit))
        response = fit.predict(TARGETS, NEW_X, target="response")
        outputs += [outcome.stddev, ts.metrics.crps(outcome, np.ones(5)), response.mean, fit.sample(2, seed=0).outcome]
        assert outcome.sample().device == device and "Family" in str(fit)
    return outputs


def classes(device, solver, folder):
    outputs = []
    for options in ref.classes(Y).values():
        ts.fit(COORDS, X=X, solver=solver, device=device, **options).save(folder / "stack")
        fit = ts.load(folder / "stack", device=device)
        found, totals = fit.predict(TARGETS, NEW_X), fit.totals(TARGETS, NEW_X, num_draws=3)
        outputs += [found.mean, found.log_prob(options["y"][:5]), totals.draws, fit.sample(2, seed=0).outcome]
        assert found.sample().device == device and "Family" in str(fit)
    return outputs


def decisions(device, solver, folder):
    fit, plain = (
        ts.fit(COORDS, np.exp(Y / 4), X, family="lognormal", spatial=x, solver=solver, device=device)
        for x in (True, False)
    )
    totals = fit.totals(TARGETS, NEW_X, above=0.1, average=TARGETS, num_draws=5)
    outputs = [totals.draws, plain.residuals(), fit.effect(0, [0, 1], target="response")[1].median]
    import xarray as xr

    grid = xr.DataArray(NEW_X[:4].reshape(2, 2), {"y": [0.2, 0.7], "x": [0.3, 0.6]})
    layers = ts.raster.predict(fit, grid, {"X0": grid}, thresholds=[1], joint=0.9)
    return outputs + [torch.tensor(x.values, device=device) for x in layers.values()]


def rivals(device, solver, folder):
    """Default fits that stack other noise: with non-detects, extra zeros, an exposure, and whole families."""
    amounts, hours = np.exp(Y - 2 * X[:, 0]) * np.resize([1, 1, 0.01, 2], 30), np.resize([1, 2, 5], 30)
    sometimes = np.resize([1, 0, 1, 1, 0], 30) * hours
    fits = [
        {"y": amounts.clip(0.03), "family": "lognormal", "censored": amounts < 0.03},
        {"y": np.round(sometimes * (20 + Y)), "family": "poisson", "exposure": hours},
        {"y": sometimes * amounts, "family": "hurdle", "exposure": hours},
        {"y": amounts / (1 + amounts), "family": "auto"},
    ]
    outputs = []
    for options in fits[ref.SOLVERS.index(solver) :: 2]:
        fit = ts.fit(COORDS, solver=solver, device=device, **options)
        new = {"coords": TARGETS} | ref.unit_size(fit)
        outputs += [fit.predict(**new).icdf(0.8), fit.sample(3, **new, seed=0).outcome, fit.range.median]
    return outputs


def counts_by_nuts(device, solver, folder):
    options = ref.outcomes(Y)["negbin" if solver == ts.Exact() else "binomial"]
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        mock.patch.object(ts.mcmc.latent, "_ROUNDS", 2),  # later rounds repeat the second's operations
    ):
        fit = ts.mcmc.fit(COORDS, X=X, **options, num_samples=4, warmup_steps=0, num_chains=1, device=device)
    return [fit.predict(TARGETS, NEW_X, **ref.unit_size(fit)).mean, fit.sample(2, seed=0).outcome]


def counts_by_head(device, solver, folder):
    options = ref.outcomes(Y)["negbin" if solver == ts.Exact() else "binomial"]
    layer = ts.nn.StackHead(ts.grid(decay=3, nu=0.5, noise_ratio=0.2, sill=[0.5, 1]), family=options.pop("family"))
    features = torch.tensor(X, device=device, requires_grad=True)
    loss = layer.to(device).loss(COORDS, features=features, **options)
    return [loss, *torch.autograd.grad(loss, features)]


def structure(device, solver, folder):
    """Time, two outcomes and a varying coefficient at once."""
    y, time = np.c_[Y, Y[::-1] * np.exp(4 * COORDS[np.arange(30) % 10, 0])], np.arange(30) // 10
    ts.fit(COORDS[np.arange(30) % 10], y, X, time=time, varying=[0], solver=solver, device=device).save(
        folder / "stack"
    )
    fit = ts.load(folder / "stack", device=device)
    assert "correlation" in str(fit)
    outputs = [fit.predict(TARGETS, NEW_X, time=1.5).stddev, fit.coefficients_at(TARGETS, time=2).mean]
    return [*outputs, *fit.sample(2, TARGETS, NEW_X, time=3, seed=0)]


def terms(device, solver, folder):
    """Terms from outside, fitted beside a given candidate, at stations whose coordinates differ by rounding."""
    coords, time = COORDS[np.arange(30) % 10] + 1e-9 * X, np.arange(30) // 10
    options = {"time": time, "solver": solver, "device": device, "terms": [Curve(0), Cycle(2.5)]}
    outputs = []
    for candidates in (None, ref.small_grid()[:1]):
        ts.fit(coords, Y, X, candidates=candidates, **options).save(folder / "stack")
        outputs.append(ts.load(folder / "stack", device=device).predict(COORDS[:5], NEW_X, time=1.5).mean)
    return outputs


def covariates(device, solver, folder):
    table, time = np.c_[X, COORDS[:, 0] ** 2, np.arange(30) % 4], np.arange(30) % 7
    terms, outputs = [ts.Random(2), ts.Smooth(1), ts.Season(3.3)], []
    for candidates in (None, ref.small_grid()[:1]):
        options = {"terms": terms, "candidates": candidates, "solver": solver, "device": device}
        ts.fit(COORDS, Y, table, time=time, trend="flexible", **options).save(folder / "stack")
        fit, new = ts.load(folder / "stack", device=device), {"coords": TARGETS, "X": table[:5] + 2, "time": 9}
        outputs += [fit.predict(**new).stddev, fit.sample(2, seed=0, **new).outcome, fit.coefficients.stddev]
        outputs += [fit.effect(column)[1].stddev for column in (0, 2, "season")]
        assert "Shares of the variance" in str(fit)
    return [*outputs, fit.validate(2).mean]


def areas(device, solver, folder):
    import shapely

    fields, outputs = [shapely.box(0, 0, 0.2, 0.1), shapely.box(0.5, 0.5, 0.6, 0.6)], []
    for family in ("gaussian", "lognormal"):
        fit = ts.fit(COORDS, Y + 9, family=family, candidates=ref.small_grid()[:2], solver=solver, device=device)
        table = ts.geo.predict_areas(fit, fields, thresholds=[10], num_draws=9).drop(columns="geometry")
        arrays = table.to_numpy(), ts.geo.predict_grid(fit, fields, 0.05)["mean"].fillna(0).values
        outputs += [fit.next_sites(TARGETS, 2), *(torch.tensor(x, device=device) for x in arrays)]
    return outputs


def averages(device, solver, folder):
    top, outputs = np.arange(30) % 3 / 5, []
    for family in ("gaussian", "poisson"):
        options = {"family": family, "depth": (top, top + 0.2), "solver": solver, "device": device}
        candidates = [ts.ConjugateGP(ts.Matern(0.5, decay=decay), 0.2, sill=1) for decay in (1, 9)]
        fit = ts.fit(COORDS, np.abs(Y).round(), candidates=candidates, **options)
        fit.save(folder / "stack")
        prediction = ts.load(folder / "stack", device=device).predict(TARGETS, depth=(0, 0.5))
        outputs += [prediction.stddev, fit.fitted.mean, fit.sample(2, TARGETS, depth=(0, 0.5), seed=0).signal]
    return [*outputs, ts.fit(COORDS, Y, **options | {"family": "gaussian"}).predict(TARGETS, depth=(0, 0.5)).mean]


def head(device, solver, folder):
    """It is conditioned on the host, and then moved, saved and trained."""
    options = {"solver": solver, "keep_data": True}
    first, fresh = (ts.nn.StackHead(ref.small_grid()[:3].requires_grad_(), **options) for _ in range(2))
    first.condition(COORDS, Y, X, unseen=np.arange(30) < 12).to(device)
    fresh.to(device).load_state_dict(first.state_dict())
    coords, y, x = (torch.tensor(values, device=device).float().requires_grad_() for values in (COORDS, Y, X))
    restored = fresh(TARGETS, NEW_X).stddev
    losses = [fresh.loss(coords[:rows], y[:rows], x[:rows]) for rows in (1, 4, 30)]
    draws = ts.fit(coords, y, x, candidates=fresh.candidates, solver=solver).rsample(2, TARGETS, NEW_X, seed=0)
    gradients = torch.autograd.grad(sum(losses) + draws.outcome.sum(), [x, *fresh.parameters()])
    return [first.stack.weights, first(coords, x).mean, restored, *losses, *gradients]


def totals(device, solver, folder):
    """Of co-kriging, and of a hurdle's two kinds of amount."""
    gappy = np.where(np.arange(30)[:, None] % [2, 3] > 0, np.c_[Y, -Y[::-1]], np.nan)
    fits = [
        ts.fit(COORDS, np.exp(gappy), X, family="lognormal", gaps=True, solver=solver, device=device),
        ts.fit(COORDS, np.exp(Y / 2) * (Y > 0), X, family="hurdle", solver=solver, device=device),
    ]
    cells = np.random.default_rng(0).random((1600, 2))
    found = [fit.totals(cells, cells[:, :1], by=cells[:, 0] > 0.5, num_draws=3) for fit in fits]
    assert "Co-kriging" in str(fits[0])
    return [fits[0].sample(2, seed=0).outcome, *(x for each in found for x in (each.mean, *each.interval()))]


def cokriging(device, solver, folder):
    """With a trend and a slope that varies for each outcome."""
    gappy = np.where(np.arange(30)[:, None] % [4, 3] > 0, np.c_[Y, -Y[::-1]], np.nan)
    covariates = np.c_[X, COORDS[:, 0] ** 2]
    fit = ts.fit(COORDS, gappy, covariates, gaps=True, trend="flexible", varying=[1], solver=solver, device=device)
    found = [fit.predict(COORDS[:4] + 0.01, covariates[:4]), fit.effect(1)[1], fit.coefficients_at(COORDS[:2])]
    assert "Shares of the variance" in str(fit)
    return [fit.sample(2, seed=0).coefficients, *(x for each in found for x in (each.mean, each.stddev))]


def batches_and_updates(device, solver, folder):
    mask = np.arange(15) < np.array([[15], [11]])
    many = ts.fit_many(COORDS.reshape(2, 15, 2), Y.reshape(2, 15), mask=mask, device=device)
    stack = ts.fit(COORDS[:25], Y[:25], X[:25], candidates=ref.small_grid(), solver=solver, device=device)
    stack = stack.update(COORDS[25:], Y[25:], X[25:])
    frozen = stack.freeze()(*(torch.as_tensor(x, device=device) for x in (TARGETS, NEW_X)))
    joint = stack.posterior(TARGETS, NEW_X)
    return [many.weights, many.predict(np.stack([TARGETS, TARGETS])).mean, joint.covariance_matrix, *frozen]


JOBS = [
    batches_and_updates,
    cokriging,
    totals,
    head,
    areas,
    averages,
    covariates,
    terms,
    structure,
    families,
    classes,
    decisions,
    rivals,
    defaults,
    given,
    stations,
    tiles,
    nuts,
    counts_by_nuts,
    counts_by_head,
    gradients,
    adapters,
]


def run(job, device, solver, folder):
    """A job's results. Few points are drawn densely, so that both ways to simulate are taken."""
    with mock.patch.object(unconditional, "DENSE", 40), mock.patch.object(stages, "DENSE", 40):
        return job(device, solver, folder)
