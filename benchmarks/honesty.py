"""Whether the defaults' error bars and cross-validation scores can be believed."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import torch
from common import cells, elevation, main, report, sklearn_gp

import torchstack as ts
from torchstack import experiments

Case = tuple[int, np.ndarray, np.ndarray, np.ndarray]  # the number of training rows, and coords, y and X for all


def stationary(arguments: argparse.Namespace) -> None:
    """What the local sill costs where one sill is the truth."""
    for setting in experiments.SETTINGS:
        scores = []
        for n, seed in ((n, seed) for n in (100, 400) for seed in range(10)):
            train, (targets, y, X), _, _ = experiments.simulate(setting, n + 200, num_test=200, seed=seed)
            fits = [ts.fit(*train, local_sill=local, device=arguments.device) for local in (True, False)]
            scores.append([ts.metrics.crps(fit.predict(targets, X), y).item() for fit in fits])
        report(f"{setting}: CRPS with the local sill over without", np.divide(*np.mean(scores, 0)), high=1.01)


def terrain(arguments: argparse.Namespace) -> None:
    """Coverage on topobathy from 1,000 heights, by the standard deviation of the 5 × 5 cells around a target."""
    grid = elevation("topobathy")
    (coords, y), windows = cells(grid), np.lib.stride_tricks.sliding_window_view(np.pad(grid, 2, "edge"), (5, 5))
    for local in (True, False):
        covered = []
        for seed in range(5):
            seen = np.random.default_rng(seed).permutation(len(y)) < 1000
            prediction = ts.fit(coords[seen], y[seen], local_sill=local, device=arguments.device).predict(coords[~seen])
            thirds = np.array_split(np.argsort(windows.std((2, 3)).ravel()[~seen]), 3)
            covered.append([ts.metrics.coverage(prediction[i], y[~seen][i]).item() for i in thirds[::2]])
        for name, value in zip(("flattest", "roughest"), np.mean(covered, 0), strict=True):
            report(f"local_sill={local}: {name} third", value, *((0.9, 0.99) if local else ()))


def field(rng: np.random.Generator, points: np.ndarray, noise: float) -> np.ndarray:
    K = ts.Matern(1.5, lengthscale=1)(torch.from_numpy(points)).to_dense().numpy()
    return np.linalg.cholesky(K + (noise**2 + 1e-9) * np.eye(len(K))) @ rng.normal(size=len(K))


def covariates(n: int, p: int, spatial: bool = True) -> Callable[[np.random.Generator], Case]:
    def make(rng: np.random.Generator) -> Case:
        coords, X = rng.random((n + 400, 2)), rng.normal(size=(n + 400, p))
        return n, coords, X[:, :3].sum(1) + (field(rng, 4 * coords, 0.5) if spatial else rng.normal(size=n + 400)), X

    return make


def coordinates(n: int, d: int) -> Callable[[np.random.Generator], Case]:
    def make(rng: np.random.Generator) -> Case:
        x = rng.normal(size=(n + 400, d))
        return n, x, np.sin(1.5 * x[:, 0]) + 0.7 * x[:, 1] + 0.2 * rng.normal(size=n + 400), x[:, :0]

    return make


def unlike_units(rng: np.random.Generator) -> Case:
    places = np.r_[np.repeat(rng.random((12, 2)), 15, 0), rng.random((400, 2))] * 1e5
    coords = np.c_[places, np.arange(580) % 15]
    return 180, coords, field(rng, coords / [4e4, 4e4, 1.5], 0.2), coords[:, :0]


def copies(rng: np.random.Generator) -> Case:
    coords, rows = rng.random((550, 2)), np.r_[:150, :550]
    return 300, coords[rows], field(rng, 4 * coords, 0.3)[rows], coords[rows, :0]


def stations(rng: np.random.Generator) -> Case:
    coords, rows = rng.random((500, 2)), np.r_[np.arange(3200) % 100, 100:500]
    return 3200, coords[rows], field(rng, coords / 0.3, 0)[rows] + 0.5 * rng.normal(size=3600), coords[rows, :0]


def wild_values(rng: np.random.Generator) -> Case:
    """One in 150, among the test sites too."""
    coords = rng.random((600, 2))
    return 150, coords, np.where(np.arange(600) % 150, field(rng, 4 * coords, 0.3), 30), coords[:, :0]


CASES = {
    "metres and days": unlike_units,
    "10 covariates at 50 sites": covariates(50, 10),
    "35 covariates at 100 sites": covariates(100, 35),
    "30 covariates at 60 sites, no field": covariates(60, 30, spatial=False),
    "8 coordinates at 60 sites": coordinates(60, 8),
    "16 coordinates at 200 sites": coordinates(200, 16),
    "64 coordinates at 200 sites": coordinates(200, 64),
    "every row twice": copies,
    "32 readings a station": stations,
    "a wild value": wild_values,
}


def optimism(arguments: argparse.Namespace) -> None:
    """The summary's RMSE over that at new sites, as means over twenty data sets."""
    for name, make in CASES.items():
        rows = []
        for n, coords, y, X in (make(np.random.default_rng(seed)) for seed in range(20)):
            with warnings.catch_warnings(action="ignore"):
                stack = ts.fit(coords[:n], y[:n], X[:n], device=arguments.device)
            new = stack.predict(coords[n:], X[n:])
            scores = (
                ts.metrics.rmse(stack.held_out, y[:n]),
                ts.metrics.rmse(new, y[n:]),
                ts.metrics.coverage(new, y[n:]),
            )
            rows.append([score.item() for score in scores])
        held_out, test, coverage = np.mean(rows, 0)
        report(f"{name} (test coverage {coverage:.1%})", held_out / test, 0.85, 1.15)


def dimensions(arguments: argparse.Namespace) -> None:
    for n, d in ((60, 8), (200, 16)):
        rows = []
        for _, coords, y, _ in (coordinates(n, d)(np.random.default_rng(seed)) for seed in range(3)):
            with warnings.catch_warnings(action="ignore"):
                fits = ts.fit(coords[:n], y[:n], device=arguments.device), sklearn_gp(coords[:n], y[:n])
            rows.append([ts.metrics.rmse(fit.predict(coords[n:]), y[n:]).item() for fit in fits])
        report(f"{d} coordinates: RMSE over that of scikit-learn's ARD fit", np.divide(*np.mean(rows, 0)))


if __name__ == "__main__":
    main(__doc__, [stationary, terrain, optimism, dimensions])
