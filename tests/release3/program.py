"""A user's program, written against release 3 (version 0.3.0). Never edit it, nor the files beside it.

Run with that release installed, as `python -c "from release3.program import write; write()"` in `tests/`, it wrote
`results.json`, `state_dict.pt`, `objects.pickle` and the `.safetensors` files.
"""

import json
import pickle
import warnings
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import reference as ref
import shapely
import torch
import xarray as xr

import torchstack as ts
from torchstack import geo, raster, terms
from torchstack.sklearn import StackRegressor

HERE = Path(__file__).parent
RNG = np.random.default_rng(3)
PLACES, NEW = RNG.random((60, 2)), RNG.random((6, 2))
DAYS = np.arange(60) // 5
STATIONS = PLACES[np.arange(60) % 15]
X = pd.DataFrame({"depth": RNG.uniform(0, 9, 60), "clay": RNG.normal(size=60), "crew": list("abcd") * 15})
NEW_X = X[:6]
SIGNAL = np.sin(4 * PLACES[:, 0]) + np.cos(5 * PLACES[:, 1]) + np.sin(X.depth.to_numpy() / 1.5)
Y = SIGNAL + 0.4 * (X.crew == "b").to_numpy() + 0.3 * RNG.normal(size=60)
SERIES = Y[np.arange(60) % 15] + np.sin(2 * np.pi * DAYS / 4) + 0.2 * RNG.normal(size=60)
GAPPED = pd.DataFrame({"Ni": Y, "Co": np.where(np.arange(60) % 3, np.nan, 2 * SIGNAL + RNG.normal(0, 0.3, 60))})
AMOUNTS = np.exp(SIGNAL / 2) * RNG.gamma(2, size=60)
SHARES = {"family": "logit", "y": (100 / (1 + np.exp(-Y / 2))), "bounds": (0, 100)}
ITERATED = {
    "negbin": {"family": "negbin", "y": RNG.poisson(3 * AMOUNTS), "exposure": 3},
    "gamma": {"family": "gamma", "y": AMOUNTS},
    "logit with zeros": SHARES | {"y": np.where(Y < -1, 0, SHARES["y"])},
}
POSITIVE = RNG.binomial(8, 1 / (1 + np.exp(-SIGNAL)))
CATCH = AMOUNTS * (RNG.random(60) < 0.7)
FEATURES = torch.tensor(np.c_[X.clay, np.cos(5 * PLACES[:, 1])])
OVER_TIME = "season", "own terms", "hurdle"


@dataclass(frozen=True)
class ReleaseThreeCycle(terms.Factor):
    period: float
    column = terms.TIME
    parameters = {"width": terms.Parameter(centre=0, width=1, reach=3)}

    def formula(self, first, second, width):
        return torch.exp(-2 * (torch.sin(torch.pi * (first - second)[..., 0] / self.period) / width) ** 2)

    def neighbor_coordinates(self, x, width):
        angle = 2 * torch.pi * x / self.period
        return torch.cat([angle.cos(), angle.sin()], 1) / width


class ReleaseThreeLocalCycle(terms.Term):
    name = "local cycle"

    def factors(self):
        return [ReleaseThreeCycle(4), terms.OverSpace(terms.Parameter(1, 1), nu=1.5)]


@dataclass(frozen=True)
class ReleaseThreeDrift(terms.Term):
    column: str
    name = "drift"

    def factors(self):
        return [terms.Loading(self.column), terms.Along(terms.TIME), terms.SameStation()]


def candidates(sill=None):
    return ts.grid(decay=[2, 7], nu=[0.5, 1.5], noise_ratio=[0.1, 0.6], sill=sill)


def describe(distribution):
    return [distribution.mean, distribution.stddev, *distribution.interval(0.9)]


def upgraded(stack, target="outcome"):
    """What docs/upgrading.md says to pass for the former defaults."""
    return ref.unit_size(stack) | {"relative_noise": 1} if target == "outcome" else {}


def use_family(name, stack, y):
    yield f"{name}: fit", [stack.weights, stack.held_out.log_prob(y), *describe(stack.coefficients)]
    for target in ("outcome", "response", "signal", "latent"):
        yield f"{name}: {target}", describe(stack.predict(NEW, NEW_X, target=target, **upgraded(stack, target)))


def conjugate():
    yield from use_family("logit", ts.fit(PLACES, X=X, candidates=candidates(), **SHARES), SHARES["y"])
    fits = {
        "linear": ts.fit(PLACES, Y, X, trend="linear", candidates=candidates()),
        "random": ts.fit(PLACES, Y, X, terms=[ts.Random("crew", variance=0.3)], candidates=candidates()),
    }
    for name, stack in fits.items():
        yield from use_family(name, stack, Y)
        yield f"{name}: effects", describe(stack.effect("depth", [1, 4])[1]) + describe(stack.effect("crew")[1])
    validated = {name: stack.validate(np.arange(60) % 3) for name, stack in fits.items()}
    yield "validated", describe(validated["random"])
    yield "compared", [ts.metrics.compare(validated, Y)[["crps", "crps_difference", "crps_se", "coverage"]]]


def iterated():
    for name, options in ITERATED.items():
        sill = None if options["family"] == "logit" else 0.8
        yield from use_family(name, ts.fit(PLACES, X=X, candidates=candidates(sill), **options), options["y"])
    features = FEATURES.clone().requires_grad_()
    loss = trained_head().loss(PLACES, POSITIVE, features, trials=8)
    loss.backward()
    yield "the head's loss for counts", [loss, features.grad]


def chunked():
    axes = {"y": np.linspace(0.9, 0.1, 4), "x": np.linspace(0.1, 0.9, 6)}
    depth = xr.DataArray(np.arange(24).reshape(4, 6) / 3, axes, ("y", "x")).chunk(3)
    layers = raster.predict(ts.fit(PLACES, Y, X[["depth"]], candidates=candidates()), depth, {"depth": depth})
    yield "map", [layers[name].values for name in ("mean", "stddev", "quantiles")]


def simulated():
    """Means and standard deviations from draws, which a later release may draw otherwise."""
    stack = ts.fit(PLACES, X=X, candidates=candidates(0.8), **ITERATED["gamma"])
    index = stack.totals(NEW, NEW_X, weights=np.arange(1, 7), by=list("aabbbb"), num_draws=4000)
    yield "totals", [index.mean, index.stddev]
    sites = gpd.GeoSeries.from_xy(*([4e5, 5.3e6] + 1e3 * PLACES).T, crs=32633)
    stack = ts.fit(sites, Y + 5, candidates=ts.grid(decay=[0.002, 0.007], nu=1.5, noise_ratio=0.2))
    axes = {"y": 5.3e6 + np.arange(50, 1000, 100), "x": 4e5 + np.arange(50, 1000, 100)}
    people = xr.DataArray(np.arange(100.0).reshape(10, 10), axes, ("y", "x"))
    district = gpd.GeoSeries([shapely.box(4e5, 5.3e6, 4.005e5, 5.301e6)], crs=32633)
    for total in (False, True):
        table = geo.predict_areas(stack, district, weights=people, total=total, num_draws=4000)
        yield f"areas, total={total}", [table["mean"], table["stddev"]]
    maps = geo.predict_grid(stack, district, 250, target="response", num_draws=4000).draws
    yield "simulated maps", [maps.mean("draw").values, maps.std("draw").values]


def trained_head():
    head = ts.nn.StackHead(candidates(0.8).requires_grad_(), family="binomial")
    with torch.no_grad():
        for parameter in head.parameters():
            parameter -= 0.25
    return head.condition(PLACES, POSITIVE, FEATURES, trials=8)


def stacks():
    """Those that are stored, and whose automatic choices later releases may improve."""
    found = {name: ts.fit(PLACES, X=X, **options) for name, options in ITERATED.items()}
    found["logit"] = ts.fit(PLACES, X=X, **SHARES)
    found["shrunk"] = ts.fit(PLACES, Y, X, trend="shrunk")
    found["flexible"] = ts.fit(PLACES, Y, X, trend="flexible", solver=ts.Vecchia(neighbors=15))
    found["terms"] = ts.fit(PLACES, Y, X, terms=[ts.Smooth("depth"), ts.Random("crew"), ts.Varying("clay")])
    found["season"] = ts.fit(STATIONS, SERIES, X, time=DAYS, terms=[ts.Season(4)])
    found["own terms"] = ts.fit(
        STATIONS, SERIES, X, time=DAYS, terms=[ReleaseThreeLocalCycle(), ReleaseThreeDrift("clay", variance=0.1)]
    )
    found["hurdle"] = ts.fit(PLACES, CATCH, X, family="hurdle", time=DAYS // 4, terms=[ts.Smooth("depth")])
    found["gaps"] = ts.fit(PLACES, GAPPED, X, gaps=True)
    with warnings.catch_warnings(action="ignore"):  # about so short a chain
        chain = {"nu": 0.5, "num_samples": 10, "warmup_steps": 10, "num_chains": 1}
        found["nuts"] = ts.mcmc.fit(PLACES, POSITIVE, X, family="binomial", trials=8, **chain)
    return found


def predict(name, stack, target):
    return stack.predict(NEW, NEW_X, target=target, time=1.5 if name in OVER_TIME else None, **upgraded(stack, target))


def automatic(fits):
    for name, stack in fits.items():
        if name != "nuts":  # ten draws do not fix a posterior
            prediction = predict(name, stack, "signal")
            yield name, [prediction.mean, prediction.stddev]


def stored(fits):
    for name, stack in fits.items():
        for target in ("outcome", "response"):
            yield f"{name}: {target}", describe(predict(name, stack, target))
        yield f"{name}: fit", [stack.weights, stack.gap, stack.log_marginal_likelihood, stack.coefficients.mean]
        if name in ("terms", "flexible", "shrunk"):
            yield f"{name}: effects", describe(stack.effect("depth", [1, 4])[1]) + describe(stack.effect("crew")[1])


def use(objects):
    """What the pickled objects give, apart from the stacks."""
    stack = ts.fit(PLACES, Y, X, terms=objects["terms"], candidates=objects["proposals"])
    yield "proposals", describe(stack.predict(NEW, NEW_X)) + [stack.log_marginal_likelihood]
    yield "head", describe(objects["head"](NEW, FEATURES[:6], target="response"))
    yield "regressor", objects["regressor"].predict(one_table(NEW, NEW_X), return_std=True)
    for name, prediction in objects["predictions"].items():
        yield f"{name} prediction", describe(prediction)
    yield "totals", [objects["totals"].table(0.8), objects["totals"].draws]


def restore(state):
    head = ts.nn.StackHead(candidates(0.8), family="binomial")
    head.load_state_dict(state)
    yield "head", describe(head(NEW, FEATURES[:6], trials=5))


def one_table(places, covariates):
    return covariates[["depth", "clay"]].assign(x=places[:, 0], y=places[:, 1])


def record(results):
    def flat(value):
        return np.ravel(value.detach() if torch.is_tensor(value) else value).tolist()

    return {name: [number for value in values for number in flat(value)] for name, values in results}


def write():
    fits, added = stacks(), [ts.Smooth("depth"), ts.Random("crew")]
    for name, stack in fits.items():
        stack.save(HERE / f"{name.replace(' ', '-')}.safetensors")
    regressor = StackRegressor(coords=["x", "y"], family="logit", bounds=(0, 100), trend="shrunk", terms=added[:1])
    modules = ts, ts.experiments, geo, ts.mcmc, ts.metrics, ts.nn, ts.plot, raster, ts.sklearn, terms
    objects = {
        "stacks": fits,
        "terms": added,
        "proposals": ts.propose(PLACES, Y, X, terms=added),
        "head": trained_head(),
        "regressor": regressor.fit(one_table(PLACES, X), SHARES["y"]),
        "predictions": {name: predict(name, fits[name], "outcome") for name in (*ITERATED, "logit", "hurdle")},
        "totals": fits["negbin"].totals(NEW, NEW_X, by=list("aabbbb"), num_draws=20),
        "functions": {
            (module.__name__, name): getattr(module, name)
            for module in modules
            for name in module.__all__
            if callable(getattr(module, name))
        },
    }
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects))
    state = trained_head().state_dict()
    torch.save(state, HERE / "state_dict.pt")
    parts = [conjugate(), iterated(), chunked(), simulated(), automatic(fits), stored(fits), use(objects)]
    results = {part.__name__: record(part) for part in (*parts, restore(state))}
    (HERE / "results.json").write_text(json.dumps(results))
