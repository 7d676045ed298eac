"""A user's program, written against release 2 (commit 2e4351c). Never edit it, nor what it stored.

Run as a script with that release installed, it wrote `results.json`, `state_dict.pt`, `objects.pickle` and the
`.safetensors` files.
"""

import json
import pickle
import warnings
from pathlib import Path

import geopandas as gpd
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import reference as ref
import torch
import xarray as xr

import torchstack as ts
from torchstack import geo, raster
from torchstack.sklearn import StackRegressor

HERE = Path(__file__).parent
RNG = np.random.default_rng(2)
PLACES, NEW = RNG.random((48, 2)), RNG.random((5, 2))
X = pd.DataFrame({"slope": RNG.normal(size=48), "soil": ["clay", "sand", "loam"] * 16})
NEW_X = X[:5]
SIGNAL = np.sin(4 * PLACES[:, 0]) + np.cos(5 * PLACES[:, 1]) + 0.4 * X.slope.to_numpy() * (1 + PLACES[:, 0])
Y = SIGNAL + 0.3 * RNG.normal(size=48)
SEVERAL = pd.DataFrame({"Ca": Y, "Mg": 3 - 2 * SIGNAL + RNG.normal(size=48)})
STATIONS, DAYS = PLACES[np.arange(48) % 12], np.arange(48) // 12
DATES = pd.date_range("2024-03-01", periods=5)
SERIES = Y[np.arange(48) % 12] + np.sin(DAYS) + 0.3 * X.slope.to_numpy() + 0.2 * RNG.normal(size=48)
NEW_STATIONS = np.r_[STATIONS[:2], NEW[:3]]
CONJUGATE = {
    "lognormal": {"family": "lognormal", "y": np.exp(Y / 2)},
    "boxcox": {"family": "boxcox", "y": (Y + 4) ** 2},
}
ITERATED = {
    "student": {"family": "student", "y": Y + 9 * (np.arange(48) == 5)},
    "hurdle": {"family": "hurdle", "y": np.exp(Y / 2) * (RNG.logistic(size=48) < Y + 1)},
    "poisson": {"family": "poisson", "y": RNG.poisson(3 * np.exp(Y / 2)), "exposure": 3},
    "binomial": {"family": "binomial", "y": RNG.binomial(8, 1 / (1 + np.exp(-Y))), "trials": 8},
    "censored": {"y": Y.clip(-0.5), "censored": Y < -0.5},
}
FEATURES = torch.tensor(np.c_[X.slope, np.cos(5 * PLACES[:, 1])])


def candidates(sill=None):
    return ts.grid(decay=[2, 7], nu=[0.5, 1.5], noise_ratio=[0.1, 0.6], sill=sill)


def own_candidates():
    theirs = gk.RBFKernel(ard_num_dims=2).double().requires_grad_(False)
    return torch.nn.ModuleList([ts.ConjugateGP(theirs, 0.3), *candidates()[:3]])


def points(places):
    return gpd.GeoSeries.from_xy(*([4e5, 5.3e6] + 1e3 * places).T, crs=32633)


def describe(distribution):
    return [distribution.mean, distribution.stddev, *distribution.interval(0.9)]


def upgraded(stack, target="outcome"):
    """What docs/upgrading.md says to pass for the former defaults."""
    return ref.unit_size(stack) | {"relative_noise": 1} if target == "outcome" else {}


def use_family(name, stack, y):
    yield f"{name}: weights", [stack.weights, stack.log_marginal_likelihood]
    yield f"{name}: parameters", describe(stack.coefficients) + [stack.sill.mean, stack.nugget.mean]
    yield f"{name}: held out", [stack.held_out.log_prob(y)]
    for target in ("outcome", "response", "signal", "latent"):
        yield f"{name}: {target}", describe(stack.predict(NEW, NEW_X, target=target, **upgraded(stack, target)))


def transforms():
    for name, options in CONJUGATE.items():
        stack = ts.fit(PLACES, X=X, candidates=candidates(), **options)
        yield from use_family(name, stack, options["y"])
        yield f"{name}: draws", stack.sample(3, NEW, NEW_X, seed=0)
    yield "powers", [stack.shares, [float(power) for power in stack.parts]]
    yield "parts", [part.weights for part in stack.parts.values()]


def iterated():
    for name, options in ITERATED.items():
        sill = None if name in ("student", "censored") else 0.8
        stack = ts.fit(PLACES, X=X, candidates=candidates(sill), folds=4 if name == "hurdle" else None, **options)
        yield from use_family(name, stack, options["y"])
        if name == "hurdle":
            yield "presence", describe(stack.parts["presence"].predict(NEW, NEW_X, target="response"))
            yield "amount", describe(stack.parts["amount"].predict(NEW, NEW_X, target="signal"))
    held_out = ts.cross_validate(candidates(0.8), PLACES, X=X, **ITERATED["poisson"])
    yield "each candidate's counts", [held_out.mean]


def structure():
    stack = ts.fit(STATIONS, SERIES, X, time=DATES[DAYS], candidates=candidates(), local_sill=True)
    yield "dates", describe(stack.predict(NEW_STATIONS, NEW_X, time=DATES[4])) + describe(stack.held_out)
    folds = ts.block_folds(STATIONS, 4, time=DAYS)
    yield "folds", [folds, ts.gap_folds(STATIONS, NEW, time=DAYS, target_time=2)]
    stack = ts.fit(PLACES, SEVERAL, X, candidates=candidates(), method="means")
    yield "several outcomes", [*describe(stack.predict(NEW, NEW_X)), stack.correlation, stack.coefficients.mean]
    yield "their draws", stack.sample(2, NEW, NEW_X, seed=0)
    stack = ts.fit(PLACES, Y, X, varying=["slope", "soil"], candidates=own_candidates())
    yield "varying", describe(stack.predict(NEW, NEW_X)) + describe(stack.coefficients_at(NEW)) + [stack.weights]
    yield "its latent field", [stack.predict(NEW, covariates, target="latent").mean for covariates in (None, NEW_X)]
    stack = candidates()[2].condition(STATIONS, SEVERAL, X, time=DAYS, varying=0)
    yield "all three", describe(stack.predict(NEW, NEW_X, time=1.5)) + describe(stack.coefficients_at(NEW, time=1.5))
    yield "next sites", [ts.fit(PLACES, Y, candidates=candidates()).next_sites(NEW, 3)]


def maps():
    models = ts.grid(decay=[0.002, 0.007], nu=1.5, noise_ratio=[0.1, 0.6])
    stack = ts.fit(points(PLACES), Y, X[["slope"]], candidates=models)
    table = geo.predict_points(stack, points(NEW).to_crs(4326), NEW_X, thresholds=[1])
    yield "points", [table[name] for name in ("mean", "stddev", "quantile_0.025", "above_1")]
    layers = geo.predict_grid(stack, (4e5, 5.3e6, 4.01e5, 5.301e6), 250, {"slope": 0.5}, quantiles=[0.9])
    yield "grid", [layers[name].values for name in ("mean", "stddev", "quantile_0.9")]
    table = geo.predict_areas(stack, points(NEW).buffer(80), NEW_X, thresholds=[1])
    yield "areas", [table[name] for name in ("mean", "stddev", "lower", "upper", "above_1")]
    tables = stack.tables()
    yield "tables", [tables["candidates"][["weight", "range", "nugget share"]], tables["coefficients"]["mean"]]
    yield "validation", [tables["validation"][["RMSE", "mean log density", "95% coverage"]]]
    cube = xr.DataArray(coords={"time": DATES[:2], "y": [0.8, 0.3], "x": [0.2, 0.5, 0.7]}, dims=("time", "y", "x"))
    stack = ts.fit(STATIONS, SERIES, time=DATES[DAYS], candidates=candidates())
    yield "cube", [raster.predict(stack, cube)[name].values for name in ("mean", "quantiles")]


def trained_head():
    head = ts.nn.StackHead(own_candidates().requires_grad_())
    with torch.no_grad():
        for parameter in head.parameters():
            parameter -= 0.25
    return head.condition(PLACES, Y, FEATURES, unseen=np.arange(48) < 16)


def network():
    for family, y in {"gaussian": Y, "boxcox": CONJUGATE["boxcox"]["y"]}.items():
        head = ts.nn.StackHead(candidates().requires_grad_(), family=family)
        features = FEATURES.clone().requires_grad_()
        loss = head.loss(PLACES, y, features)
        loss.backward()
        yield f"{family}: loss", [loss, features.grad, *(parameter.grad for parameter in head.parameters())]
        yield f"{family}: prediction", describe(head.condition(PLACES, y, FEATURES)(NEW, FEATURES[:5], target="signal"))
    yield "unseen rows", describe(trained_head()(NEW, FEATURES[:5]))


def stacks():
    """Those that are stored, and whose automatic choices later releases may improve."""
    found = {name: ts.fit(PLACES, X=X, **options) for name, options in (CONJUGATE | ITERATED).items()}
    found["several"] = ts.fit(PLACES, SEVERAL, X)
    found["varying"] = ts.fit(PLACES, Y, X, varying=["slope"])
    found["stations"] = ts.fit(STATIONS, SERIES, X, time=DAYS)
    found["scattered times"] = ts.fit(PLACES, Y, X, time=DAYS, varying=["slope"])
    found["hurdle over time"] = ts.fit(STATIONS, X=X, time=DAYS, varying=["slope"], **ITERATED["hurdle"])
    found["own kernel"] = ts.fit(PLACES, Y, X, varying=["slope"], candidates=own_candidates())
    with warnings.catch_warnings(action="ignore"):  # about the few amounts, and so short a chain
        found["few amounts"] = ts.fit(PLACES, 1.0 * (np.arange(48) < 2), X, family="hurdle")
        found["nuts"] = ts.mcmc.fit(PLACES, Y, X, nu=0.5, num_samples=20, warmup_steps=20, num_chains=1)
    return found


def targets(name):
    if name in ("stations", "scattered times", "hurdle over time"):
        return {"coords": NEW_STATIONS, "time": 2.5}
    return {"coords": NEW}


def automatic(fits):
    for name, stack in fits.items():
        prediction = stack.predict(X=NEW_X, target="signal", **targets(name))
        yield name, [prediction.mean, prediction.stddev]


def stored(fits):
    for name, stack in fits.items():
        yield f"{name}: outcome", describe(stack.predict(X=NEW_X, **targets(name), **upgraded(stack)))
        yield f"{name}: signal", describe(stack.predict(X=NEW_X, target="signal", **targets(name)))
        yield f"{name}: fit", [stack.weights, stack.gap, stack.log_marginal_likelihood, stack.coefficients.mean]
        yield f"{name}: held out", [stack.held_out.cdf(1.0)]
        if name in ("varying", "scattered times", "hurdle over time", "own kernel"):
            yield f"{name}: coefficients", describe(stack.coefficients_at(**targets(name)))


def structured_proposals():
    return ts.propose(STATIONS, SERIES, X, time=DAYS, varying=["slope"])


def refit(proposals):
    stack = ts.fit(STATIONS, SERIES, X, time=DAYS, varying=["slope"], candidates=proposals)
    return describe(stack.predict(NEW_STATIONS, NEW_X, time=2.5)) + [stack.log_marginal_likelihood]


def use(objects):
    """What the pickled objects give, apart from the stacks."""
    yield "proposals", refit(objects["proposals"])
    yield "proposals in time, with slopes added", refit(objects["proposals in time"])
    yield "head", describe(objects["head"](NEW, FEATURES[:5]))
    yield "regressor", objects["regressor"].predict(np.c_[NEW, NEW_X.slope], return_std=True)
    for name, prediction in objects["predictions"].items():
        yield f"{name} prediction", describe(prediction)
    yield "draws", [*objects["draws"], objects["draws"].signal]


def restore(state):
    head = ts.nn.StackHead(own_candidates())
    head.load_state_dict(state["head"])
    yield "head", describe(head(NEW, FEATURES[:5])) + [head.loss(PLACES, Y, FEATURES)]
    # Later proposals may differ, so the one that is filled is picked by its form.
    proposal = next(model for model in structured_proposals() if form_of(model) == state["form"])
    proposal.load_state_dict(state["proposal"])
    yield "proposal", refit([proposal])


def form_of(model):
    return sorted(module.nu for module in model.modules() if isinstance(module, ts.Matern)), "Exponential" in str(model)


def record(results):
    def flat(value):
        return np.ravel(value.detach() if torch.is_tensor(value) else value).tolist()

    return {name: [number for value in values for number in flat(value)] for name, values in results}


if __name__ == "__main__":
    fits, proposals = stacks(), structured_proposals()
    for name, stack in fits.items():
        stack.save(HERE / f"{name.replace(' ', '-')}.safetensors")
    modules = ts, ts.experiments, geo, ts.mcmc, ts.metrics, ts.nn, ts.plot, raster, ts.sklearn
    objects = {
        "stacks": fits,
        "proposals": proposals,
        "proposals in time": ts.propose(STATIONS, SERIES, X, time=DAYS),
        "head": trained_head(),
        "regressor": StackRegressor(family="poisson").fit(np.c_[PLACES, X.slope], ITERATED["poisson"]["y"]),
        "predictions": {name: fits[name].predict(NEW, NEW_X) for name in CONJUGATE | ITERATED},
        "draws": fits["several"].sample(2, NEW, NEW_X, seed=0),
        "functions": {
            (module.__name__, name): getattr(module, name)
            for module in modules
            for name in module.__all__
            if callable(getattr(module, name))
        },
    }
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects))
    changed = structured_proposals()[0]
    for name, parameter in changed.named_parameters():
        if not name.endswith("anisotropy"):
            parameter += 0.25
    state = {"head": trained_head().state_dict(), "proposal": changed.state_dict(), "form": form_of(changed)}
    torch.save(state, HERE / "state_dict.pt")
    parts = [transforms(), iterated(), structure(), maps(), network(), automatic(fits), stored(fits)]
    parts += [use(objects), restore(state)]
    (HERE / "results.json").write_text(json.dumps({part.__name__: record(part) for part in parts}))
