"""Time, several outcomes, and coefficients that vary."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe, in_new_process, main, medians, report, timed

import torchstack as ts


def sets(arguments: argparse.Namespace) -> None:
    if not arguments.sets:
        return print("  skipped: needs --sets")
    peers = pd.read_csv(Path(arguments.sets) / "peers.csv").query("metric == 'crps'")
    for name, varying in (("ozone_st", None), ("baltimore", [0, 1])):
        table, scores = pd.read_csv(Path(arguments.sets) / f"{name}.csv"), np.zeros(2)
        covariates = [column for column in table if column not in ("x", "y", "lon", "lat", "t", "value", "fold")]
        for fold in table.fold.unique():
            train, test = table[table.fold != fold], table[table.fold == fold]
            options = {"time": train.get("t"), "varying": varying, "device": arguments.device}
            stack = ts.fit(train[["x", "y"]], train.value, train[covariates], **options)
            found = describe(stack.predict(test, test[covariates], time=test.get("t")), test.value)
            scores += len(test) / len(table) * np.array([found["crps"], found["coverage"]])
        best = peers[peers.set == name].value.min()
        report(f"{name}: CRPS {scores[0]:.4g} over the best peer's {best:.4g}", scores[0] / best, high=1)
        report("coverage", scores[1], 0.92, 0.98)


def network(stations: int, days: int) -> tuple[np.ndarray, np.ndarray]:
    """Stations, and their readings ``[stations, days]``: weather, a regional day, what persists, and noise."""
    rng = np.random.default_rng(0)
    coords, lags = rng.random((stations, 2)), np.abs(np.arange(days)[:, None] - np.arange(days))
    space = np.linalg.cholesky(np.exp(-3 * np.linalg.norm(coords[:, None] - coords, axis=-1)))
    time = np.linalg.cholesky(0.6**lags)
    weather, day = space @ rng.normal(size=(stations, days)) @ time.T, time @ rng.normal(size=days)
    lasting = 0.7 * space @ rng.normal(size=stations) + 0.3 * rng.normal(size=stations)
    return coords, weather + day + lasting[:, None] + 0.3 * rng.normal(size=(stations, days))


def columns(arguments: argparse.Namespace) -> None:
    coords, y = network(500, 365)
    grids = ts.grid(decay=[2, 8], nu=[0.5, 1], noise_ratio=[0.05, 0.5]), ts.variogram_grid(coords, y[:, 0])
    for candidates in grids:
        options = {"candidates": candidates, "device": arguments.device}
        jobs = {
            name: lambda x=x, options=options: ts.fit(coords, x, **options)
            for name, x in (("one", y[:, 0]), ("all", y))
        }
        seconds = medians(jobs, 7)
        text = f"{len(candidates)} candidates, 365 columns in {seconds['all']:.2f} s, over one"
        report(text, seconds["all"] / seconds["one"], high=5)


def _long_form(device: str) -> tuple[float, float, dict[str, float]]:
    (coords, y), days = network(250, 365), np.datetime64("2024-01-01") + np.arange(365)
    stack, fitting = timed(
        lambda: ts.fit(coords[:200].repeat(365, 0), y[:200].ravel(), time=np.tile(days, 200), device=device)
    )
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 200)] * 2), -1).reshape(-1, 2)
    mapping = timed(lambda: stack.predict(grid, time=days[100]).stddev)[1]
    return (
        fitting,
        mapping,
        describe(stack.predict(coords[200:].repeat(37, 0), time=np.tile(days[::10], 50)), y[200:, ::10].ravel()),
    )


def long_form(arguments: argparse.Namespace) -> None:
    """200 stations on 365 days, and one day's map of 40,000 cells."""
    (fitting, mapping, scores), _, peak = in_new_process(_long_form, arguments.device)
    report(f"seconds ({fitting:.0f} + {mapping:.0f})", fitting + mapping, high=300)
    report(f"at 50 other stations {scores}; GiB", peak, high=4)


if __name__ == "__main__":
    main(__doc__, [sets, columns, long_form], sets={"help": "folder of the data sets"})
