"""Test CRPS of the defaults on real data, beside PyKrige, GPBoost and scikit-learn."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd
from common import cells, describe, elevation, main, normal, report, sklearn_gp
from pykrige import OrdinaryKriging
from torch.distributions import Distribution

import torchstack as ts

Method = Callable[[np.ndarray, np.ndarray, np.ndarray], Distribution]

SETS = (
    "argo_global",
    "baltimore",
    "bef_multi",
    "ca20",
    "camg_multi",
    "galicia_lead",
    "jason3",
    "moss_zinc",
    "ozone_day",
    "parana",
)
RATIOS: list[float] = []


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


def evaluate(method: Method, coords: np.ndarray, y: np.ndarray, n: int, count: int) -> np.ndarray:
    """Mean CRPS and coverage over random splits, each with n training sites and up to 2,000 test sites."""
    rows = []
    for seed in range(count):
        train, test = np.split(np.random.default_rng(seed).permutation(len(y))[: n + 2000], [n])
        with warnings.catch_warnings(action="ignore"):  # the peers report bounds that they reach
            scores = describe(method(coords[train], y[train], coords[test]), y[test])
        rows.append((scores["crps"], scores["coverage"]))
    return np.mean(rows, 0)


def datasets(arguments: argparse.Namespace) -> dict[str, tuple[np.ndarray, np.ndarray, int, int]]:
    found = {name: (*cells(elevation(name)), 800, 5) for name in ("topobathy", "jacksboro")}
    for name, columns, n, count in (("rainfall", "lon lat precip", 800, 5), ("meuse", "x y zinc", 120, 20)):
        if path := getattr(arguments, name):
            table = np.genfromtxt(path, delimiter=",", names=True)
            east, north, outcome = (table[column] for column in columns.split())
            found[f"log {name}"] = np.stack([east, north], 1), np.log(outcome), n, count
    return found


def splits(arguments: argparse.Namespace) -> None:
    """Random splits, on which the peers are run."""

    def ours(coords: np.ndarray, y: np.ndarray, targets: np.ndarray, paper: bool = False) -> Distribution:
        candidates = ts.variogram_grid(coords, y) if paper else None
        return ts.fit(coords, y, candidates=candidates, device=arguments.device).predict(targets)

    methods = {"torchstack": ours, "variogram_grid": partial(ours, paper=True), **PEERS}
    for name, data in datasets(arguments).items():
        results = {label: evaluate(method, *data) for label, method in methods.items()}
        print(name, "; ".join(f"{label} {crps:.4g}" for label, (crps, _) in results.items()))
        judge(name, *results["torchstack"], min(results[peer][0] for peer in PEERS))


def judge(name: str, crps: float, coverage: float, best: float) -> None:
    RATIOS.append(crps / best)
    report(f"{name}: CRPS {crps:.4g} over the best peer's {best:.4g}", crps / best, high=1.02)
    report("coverage", coverage, 0.92, 0.99)


def by_folds(table: pd.DataFrame, outcome: str, method: Callable[..., Distribution]) -> np.ndarray:
    """Mean CRPS and coverage over all held-out rows."""
    others = [name for name in table if name not in ("x", "y", "lon", "lat", "fold") and not name.startswith("value")]
    coords, y, X = (table[names].to_numpy(float) for names in (["x", "y"], outcome, others))
    total = np.zeros(2)
    for test in ((table.fold == fold).to_numpy() for fold in table.fold.unique()):
        scores = describe(method(coords[~test], y[~test], X[~test], coords[test], X[test]), y[test])
        total += test.mean() * np.array([scores["crps"], scores["coverage"]])
    return total


def sets(arguments: argparse.Namespace) -> None:
    """Sets with given folds, and peers' scores in peers.csv. Where it has none, GPBoost is run."""
    if not arguments.sets:
        return print("  skipped: needs --sets")
    peers = pd.read_csv(Path(arguments.sets) / "peers.csv").query("metric == 'crps'")
    peers = peers[~peers.peer.str.endswith("_log")]  # those model another scale

    def ours(coords: np.ndarray, y: np.ndarray, X: np.ndarray, *new: np.ndarray) -> Distribution:
        return ts.fit(coords, y, X, device=arguments.device).predict(*new)

    def theirs(coords: np.ndarray, y: np.ndarray, X: np.ndarray, *new: np.ndarray, nu: float) -> Distribution:
        model = gpboost.GPModel(gp_coords=coords, cov_function="matern", cov_fct_shape=nu)
        model.fit(y=y, X=np.c_[np.ones(len(y)), X])
        result = model.predict(gp_coords_pred=new[0], X_pred=np.c_[np.ones(len(new[0])), new[1]], predict_var=True)
        return normal(result["mu"], result["var"])

    for name in SETS:
        table, known = pd.read_csv(Path(arguments.sets) / f"{name}.csv"), peers[peers.set == name].value.tolist()
        for outcome in table.filter(like="value"):
            if (name, outcome) != ("camg_multi", "value1"):  # which is ca20
                scores = known or [by_folds(table, outcome, partial(theirs, nu=nu))[0] for nu in (0.5, 1.5)]
                judge(f"{name} {outcome}", *by_folds(table, outcome, ours), min(scores))


def overall(arguments: argparse.Namespace) -> None:
    if RATIOS:
        report(f"geometric mean of the {len(RATIOS)} ratios above", np.exp(np.log(RATIOS).mean()), high=0.97)


if __name__ == "__main__":
    paths = {"rainfall": "path of rainfall.csv", "meuse": "path of meuse.csv", "sets": "folder of the other sets"}
    main(__doc__, [sets, splits, overall], **{name: {"help": text} for name, text in paths.items()})
