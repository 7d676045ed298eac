"""A user's program, written against release 1 (commit 8f4494e). Never edit it, nor the files beside it.

Run as a script with that release installed, it wrote `results.json`, `state_dict.pt` and `objects.pickle`.
"""

import json
import pickle
import warnings
from pathlib import Path

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import torch
import xarray as xr

import torchstack as ts
from torchstack import experiments, mcmc, metrics, plot, raster
from torchstack.sklearn import StackRegressor

HERE = Path(__file__).parent
PRIOR = ts.Prior(beta_mean=0.0, beta_cov=4.0, shape=2.0, rate=1.5)
(COORDS, Y, X), (NEW, NEW_Y, NEW_X), LATENT, ORACLE = experiments.simulate("simulation4", 68, num_test=8, seed=1)
MATRIX, NEW_MATRIX = np.c_[COORDS, X], np.c_[NEW, NEW_X]


def candidates():
    stretched = ts.Matern(2.5, effective_range=0.7, anisotropy=[[1, 0.3], [0, 2]])
    product = ts.Matern(0.5, lengthscale=0.4, active_dims=[0]) * ts.Matern(1.5, decay=3, active_dims=[1])
    theirs = gk.ScaleKernel(gk.RBFKernel(ard_num_dims=2)).double().requires_grad_(False)
    grid = ts.grid(decay=[2, 9], nu=[0.5, 1.25], noise_ratio=[0.1, 0.8])
    return torch.nn.ModuleList([*grid, *(ts.ConjugateGP(kernel, 0.3) for kernel in (stretched, product, theirs))])


def describe(distribution):
    return [distribution.mean, distribution.stddev, *distribution.interval(0.9)]


def fits():
    options = {
        "plain": {},
        "means": {"method": "means", "folds": 5, "seed": 3},
        "blocks": {"folds": ts.block_folds(COORDS, 4), "intercept": False},
        "gaps": {"folds": ts.gap_folds(COORDS, NEW, seed=1), "relative_noise": 0.5 + COORDS[:, 0]},
        "part of a prior": {"prior": ts.Prior(shape=3.0, rate=1.0), "solver": ts.Exact(), "progress": False},
    }
    for name, more in options.items():
        stack = ts.fit(COORDS, Y, X, **{"candidates": candidates(), "prior": PRIOR} | more)
        yield f"{name}: weights", [stack.weights, stack.log_marginal_likelihood]
        for part in ("held_out", "coefficients", "sill", "nugget"):
            yield f"{name}: {part}", describe(getattr(stack, part))
        for target in ("outcome", "signal", "latent"):
            noise = {"relative_noise": 1} if target == "outcome" else {}
            yield f"{name}: {target}", describe(stack.predict(NEW, NEW_X, target=target, **noise))
        candidate, coefficients, sill, nugget, latent, outcome = stack.sample(3, NEW, NEW_X, relative_noise=1, seed=0)
        yield f"{name}: draws", [candidate, coefficients, sill, nugget, latent, outcome]
    rows = [*range(60), *range(20)]
    repeated = ts.fit(COORDS[rows], Y[rows] + torch.arange(80) / 80, candidates=candidates(), prior=PRIOR)
    yield "repeated sites", describe(repeated.held_out) + describe(repeated.predict(NEW))


def steps():
    held_out = ts.cross_validate(candidates(), COORDS, Y, X, prior=PRIOR, folds=4)
    yield "held out", [held_out.df, held_out.loc, held_out.scale, held_out.cdf(Y[:, None])]
    for name, result in {
        "densities": ts.stack_densities(held_out.log_prob(Y[:, None])),
        "means": ts.stack_means(held_out.mean, Y),
    }.items():
        yield f"stacked {name}", [result.weights, result.objective]
    single = ORACLE.condition(COORDS, Y, X, prior=PRIOR)
    prediction = single.to("cpu", torch.float64).predict(NEW, NEW_X, relative_noise=2.0)
    yield "one candidate", [single.log_marginal_likelihood, prediction.log_prob(NEW_Y), prediction.icdf(0.2)]
    yield "scores", list(metrics.scores(prediction, NEW_Y).values())
    yield "mixture", describe(ts.StudentTMixture([0.3, 0.7], df=5, loc=[-1, 2], scale=[1, 2]))
    yield "variogram grid", [x for c in ts.variogram_grid(COORDS, Y, X) for x in (c.kernel.decay, c.noise_ratio)]
    trained, y = ts.grid(decay=[2, 9], nu=1.25, noise_ratio=0.2).requires_grad_(), Y.clone().requires_grad_()
    ts.fit(COORDS, y, X, candidates=trained, prior=PRIOR).predict(NEW, NEW_X).log_prob(NEW_Y).sum().backward()
    yield "gradients", [y.grad, *(parameter.grad for parameter in trained.parameters())]


def adapters():
    frame = pd.DataFrame({"lon": 5 + COORDS[:, 0], "lat": 50 + COORDS[:, 1], "zinc": Y, "soil": ["a", "b", "c"] * 20})
    options = {"candidates": ts.grid(decay=[0.02, 0.1], nu=1, noise_ratio=0.5), "prior": PRIOR, "lonlat": True}
    stack = ts.fit(frame[["lon", "lat"]], frame.zinc, frame[["soil"]], **options)
    assert stack.coefficient_names == ["intercept", "soil[b]", "soil[c]"] and stack.method == "densities"
    yield "frames", describe(stack.predict(frame[:5], frame[:5]))
    grid = xr.DataArray(coords={"lat": np.linspace(51, 50, 5), "lon": np.linspace(5, 6, 6)}, dims=("lat", "lon"))
    mapped = raster.predict(stack, grid, {"soil": xr.full_like(grid, "b", dtype=object)}, quantiles=[0.1])
    filled = raster.fill(mapped["mean"].where(grid.lat + grid.lon != 56), folds="loo", **options)
    yield "rasters", [layers[name].values for layers in (mapped, filled) for name in ("mean", "stddev", "quantiles")]
    model = StackRegressor(candidates=candidates(), prior=PRIOR).fit(MATRIX, Y.numpy())
    yield "regressor", model.predict(NEW_MATRIX, return_std=True)
    table = experiments.compare(
        (COORDS, Y, X), (NEW, NEW_Y, NEW_X), LATENT, ORACLE, methods=["means"], candidates=candidates(), prior=PRIOR
    )
    yield "comparison", [value for row in table.values() for name, value in row.items() if name != "seconds"]
    yield "semivariogram", [line.get_ydata() for line in plot.semivariogram(stack).lines]


def short_chains():
    with warnings.catch_warnings(action="ignore"):
        return mcmc.fit(COORDS, Y, X, nu=0.5, num_samples=30, warmup_steps=30, num_chains=1)


def automatic():
    """Later releases may improve these, so they are only held near their means."""
    stacks = {
        "default": ts.fit(COORDS, Y, X),
        "proposed": ts.fit(COORDS, Y, X, candidates=ts.propose(COORDS, Y, X)),
        "vecchia": ts.fit(COORDS, Y, X, candidates=candidates(), solver=ts.Vecchia(neighbors=10)),
        "float32": ts.fit(COORDS, Y, X, candidates=candidates(), dtype=torch.float32),
        "nuts": short_chains(),
    }
    for name, stack in stacks.items():
        prediction = stack.predict(NEW, NEW_X)
        assert isinstance(prediction, ts.StudentTMixture)
        yield name, [prediction.mean, prediction.stddev]


def use(objects):
    """What the pickled objects give."""
    for name in ("stack", "vecchia", "nuts"):
        yield name, describe(objects[name].predict(NEW, NEW_X)) + describe(objects[name].held_out)
    yield "sample", objects["stack"].sample(2, NEW, NEW_X, seed=0)
    for name in ("default regressor", "regressor"):
        yield name, objects[name].predict(NEW_MATRIX, return_std=True)
    yield "refit", describe(ts.fit(COORDS, Y, X, candidates=objects["proposals"], prior=objects["prior"]).held_out)
    yield "results", [*objects["draws"], objects["weights"].weights, objects["held_out"].mean]
    yield "distributions", describe(objects["prediction"]) + describe(objects["sill"])


def restore(state):
    models = candidates()
    models.load_state_dict(state)
    yield "prediction", describe(ts.fit(COORDS, Y, X, candidates=models, prior=PRIOR).predict(NEW, NEW_X))


def record(results):
    def flat(value):
        return np.ravel(value.detach() if torch.is_tensor(value) else value).tolist()

    return {name: [number for value in values for number in flat(value)] for name, values in results}


if __name__ == "__main__":
    stack, held_out = ts.fit(COORDS, Y, X), ts.cross_validate(candidates(), COORDS, Y, X)
    objects = {
        "stack": stack,
        "vecchia": ts.fit(COORDS, Y, X, candidates=candidates(), solver=ts.Vecchia(neighbors=60), folds=3),
        "nuts": short_chains(),
        "default regressor": StackRegressor().fit(MATRIX, Y.numpy()),
        "regressor": StackRegressor(candidates=candidates(), prior=PRIOR, solver=ts.Exact()).fit(MATRIX, Y.numpy()),
        "proposals": ts.propose(COORDS, Y, X)[::9],
        "prior": PRIOR,
        "draws": stack.sample(2, seed=0),
        "weights": ts.stack_means(held_out.mean, Y),
        "held_out": held_out,
        "prediction": stack.predict(NEW, NEW_X),
        "sill": stack.sill,
        "functions": {name: getattr(ts, name) for name in ts.__all__},
    }
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects))
    changed = candidates()
    for parameter in changed.parameters():
        parameter += 0.25
    torch.save(changed.state_dict(), HERE / "state_dict.pt")
    parts = [fits(), steps(), adapters(), automatic(), use(objects), restore(changed.state_dict())]
    (HERE / "results.json").write_text(json.dumps({part.__name__: record(part) for part in parts}))
