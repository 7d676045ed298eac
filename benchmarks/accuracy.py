"""Test CRPS of the defaults on real data, beside PyKrige, GPBoost and scikit-learn."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import gpboost
import numpy as np
from common import cells, describe, elevation, main, normal, report, sklearn_gp
from pykrige import OrdinaryKriging
from torch.distributions import Distribution

import torchstack as ts

Method = Callable[[np.ndarray, np.ndarray, np.ndarray], Distribution]


def with_pykrige(coords: np.ndarray, y: np.ndarray, targets: np.ndarray, model: str) -> Distribution:
    kriging = OrdinaryKriging(*coords.T, y, variogram_model=model, nlags=20, weight=True)
    return normal(*kriging.execute("points", *targets.T))


def with_gpboost(coords: np.ndarray, y: np.ndarray, targets: np.ndarray, nu: float) -> Distribution:
    model = gpboost.GPModel(gp_coords=coords, cov_function="matern_ard", cov_fct_shape=nu)
    model.fit(y=y, X=np.ones((len(y), 1)))
    result = model.predict(gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)), predict_var=True)
    return normal(result["mu"], result["var"])


def with_sklearn(coords: np.ndarray, y: np.ndarray, targets: np.ndarray, nu: float) -> Distribution:
    mean, deviation = sklearn_gp(coords, y, nu).predict(targets, return_std=True)
    return normal(mean, deviation**2)


PEERS: dict[str, Method] = {
    **{f"PyKrige {model}": partial(with_pykrige, model=model) for model in ("exponential", "spherical")},
    **{f"GPBoost ν={nu}": partial(with_gpboost, nu=nu) for nu in (0.5, 1.5)},
    **{f"scikit-learn ν={nu}": partial(with_sklearn, nu=nu) for nu in (0.5, 1.5)},
}


def evaluate(method: Method, coords: np.ndarray, y: np.ndarray, n: int, splits: int) -> np.ndarray:
    """Mean CRPS and coverage over random splits, each with n training sites and up to 2,000 test sites."""
    rows = []
    for seed in range(splits):
        train, test = np.split(np.random.default_rng(seed).permutation(len(y))[: n + 2000], [n])
        with warnings.catch_warnings(action="ignore"):  # the peers report bounds that they reach
            scores = describe(method(coords[train], y[train], coords[test]), y[test])
        rows.append((scores["crps"], scores["coverage"]))
    return np.mean(rows, 0)


def datasets(arguments: argparse.Namespace) -> dict[str, tuple[np.ndarray, np.ndarray, int, int]]:
    found = {name: (*cells(elevation(name)), 800, 5) for name in ("topobathy", "jacksboro")}
    for name, columns, n, splits in (("rainfall", "lon lat precip", 800, 5), ("meuse", "x y zinc", 120, 20)):
        if path := getattr(arguments, name):
            table = np.genfromtxt(path, delimiter=",", names=True)
            east, north, outcome = (table[column] for column in columns.split())
            found[f"log {name}"] = np.stack([east, north], 1), np.log(outcome), n, splits
    return found


def accuracy(arguments: argparse.Namespace) -> None:
    def ours(coords: np.ndarray, y: np.ndarray, targets: np.ndarray, make: Callable = ts.propose) -> Distribution:
        return ts.fit(coords, y, candidates=make(coords, y), device=arguments.device).predict(targets)

    methods = {"torchstack": ours, "variogram_grid": partial(ours, make=ts.variogram_grid), **PEERS}
    ratios = []
    for name, data in datasets(arguments).items():
        results = {label: evaluate(method, *data) for label, method in methods.items()}
        print(name, "; ".join(f"{label} {crps:.4g}" for label, (crps, _) in results.items()))
        ratios.append(results["torchstack"][0] / min(results[peer][0] for peer in PEERS))
        report("CRPS over the best peer's", ratios[-1], high=1.02)
        report("coverage", results["torchstack"][1], 0.92, 0.98)
    report("mean CRPS over the best peer's", float(np.mean(ratios)), high=1)


if __name__ == "__main__":
    main(__doc__, [accuracy], rainfall={"help": "path of rainfall.csv"}, meuse={"help": "path of meuse.csv"})
