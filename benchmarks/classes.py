"""Classes, grades and compositions. `sets` needs --data."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import in_new_process, main, report, timed
from scipy.special import softmax

import torchstack as ts

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.sweep.places import any_field  # noqa: E402

SIDE, SIZES, COUNTS = 30, (80, 200, 400), (2, 3, 5, 8)
Reader = Callable[[np.ndarray], np.ndarray]


def lattice(side: int) -> np.ndarray:
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


def _survey(seed: int, count: int) -> tuple[np.random.Generator, int, np.ndarray, np.ndarray]:
    """The number of sites; their places and then the cells'; and fields there, with unequal means."""
    rng, n = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    places, reach, nu = np.r_[rng.random((n, 2)), lattice(SIDE)], rng.uniform(0.25, 0.8), rng.choice([0.5, 1.5])
    fields = np.column_stack([any_field(rng, reach, nu)(places) + 0.4 * rng.normal() for _ in range(count)])
    return rng, n, places, fields


def _reader(family: str, rng: np.random.Generator, count: int, noise: float) -> Reader:
    """Its noise is Gumbel's or logistic, where the model's is normal."""
    if family == "categorical":
        return lambda fields: (fields + noise * rng.gumbel(size=fields.shape)).argmax(1)
    cuts = np.linspace(-1.5, 1.5, count + 1)[1:-1]
    return lambda fields: np.digitize(fields[:, 0] + noise * rng.logistic(size=len(fields)), cuts)


def _alike(maps: np.ndarray) -> float:
    """The share of neighbouring cells that have one class."""
    return (np.diff(maps.reshape(-1, SIDE, SIDE)) == 0).mean()


def _of_classes(family: str, seeds: int) -> None:
    covered, pairs, alike = [], [], []
    for seed in range(seeds):
        count, noise = COUNTS[seed % len(COUNTS)], (0, 0.2, 0.6, 0, 0.3)[seed % 5]
        rng, n, places, fields = _survey(seed, count)
        read = _reader(family, rng, count, noise)
        if len(np.unique(y := read(fields[:n]))) == 1:
            continue
        stack, truth = ts.fit(places[:n], y, family=family), np.stack([read(fields[n:]) for _ in range(200)])
        chances = (truth[..., None] == stack.classes).mean(0)
        lower, upper = stack.totals(places[n:], num_draws=400).interval()
        covered += list((lower[0].numpy() <= chances.sum(0)) & (chances.sum(0) <= upper[0].numpy()))
        pairs.append(np.stack([stack.predict(places[n:]).probs.numpy().ravel(), chances.ravel()]))
        if noise == 0:
            alike.append([_alike(stack.sample(20, places[n:], seed=0).outcome.numpy()), _alike(truth)])
    predicted, true = np.concatenate(pairs, 1)
    tenth = (10 * predicted).astype(int).clip(max=9)
    gaps = np.bincount(tenth, predicted - true) / np.bincount(tenth)
    report(f"{family}: the largest gap between a tenth's chances and the truth", np.abs(gaps).max(), high=0.03)
    report(f"coverage of {len(covered)} areas", np.mean(covered), 0.92, 0.98)
    report("neighbours alike in draws, where classes are pure patches", np.mean(alike, 0)[0])
    report("in the truth", np.mean(alike, 0)[1])


def categorical(arguments: argparse.Namespace) -> None:
    _of_classes("categorical", arguments.seeds)


def ordinal(arguments: argparse.Namespace) -> None:
    _of_classes("ordinal", arguments.seeds)


def composition(arguments: argparse.Namespace) -> None:
    """Lognormal noise, Dirichlet's, and counts of twelve grains, which have many zeros."""
    rows = []
    for seed in range(arguments.seeds):
        kind = ("lognormal", "Dirichlet", "grains")[seed // len(SIZES) % 3]
        rng, n, places, fields = _survey(seed, (3, 6)[seed % 2])

        def read(fields: np.ndarray, kind: str = kind, rng: Any = rng) -> np.ndarray:
            shares = softmax(fields + 0.5 * rng.normal(size=fields.shape) * (kind == "lognormal"), 1)
            parts = {"lognormal": shares, "Dirichlet": rng.gamma(10 * shares), "grains": rng.multinomial(12, shares)}
            return 100 * parts[kind] / parts[kind].sum(1, keepdims=True)

        stack, truth = (
            ts.fit(places[:n], read(fields[:n]), family="composition"),
            [read(fields[n:]) for _ in range(200)],
        )
        totals, true = stack.totals(places[n:], num_draws=400), np.mean(truth, 0).sum(0)
        lower, upper = (x[0].numpy() for x in totals.interval())
        found, response = (stack.predict(places[n:], target=x) for x in ("outcome", "response"))
        rows.append(
            {
                "noise": kind,
                "total": np.mean(totals.mean[0].numpy() / true),
                "totals cover": np.mean((lower <= true) & (true <= upper)),
                "readings cover": ts.metrics.coverage(found, truth[0]).item(),
                "responses cover": ts.metrics.coverage(response, np.mean(truth, 0)).item(),
            }
        )
    print(pd.DataFrame(rows).groupby("noise").mean().round(3).to_string())
    report("coverage of the parts' totals", pd.DataFrame(rows)["totals cover"].mean(), 0.92, 0.98)


def sets(arguments: argparse.Namespace) -> None:
    peers = pd.read_csv(arguments.data / "peers.csv").query("metric == 'logp'").groupby("set").value.max()
    for name, family in (("hunter_terron", "categorical"), ("beech_health", "ordinal")):
        table, scores = pd.read_csv(arguments.data / f"{name}.csv"), []
        table["value"] = pd.Categorical(table.value, ordered=family == "ordinal")
        for fold in np.unique(table.fold):
            seen, unseen = (
                {
                    "coords": own[["x", "y"]],
                    "X": own.iloc[:, 4:].drop(columns="year", errors="ignore"),
                    "time": own.get("year"),
                }
                for own in (table[table.fold != fold], table[table.fold == fold])
            )
            found = ts.fit(y=table.value[table.fold != fold], family=family, **seen).predict(**unseen)
            scores.append(pd.DataFrame(found.scores_by_row(table.value[table.fold == fold])))
        means = pd.concat(scores).mean()
        report(f"{name}: log probability", means.mean_log_density, low=peers[name])
        report("accuracy", means.accuracy)


def _map_twelve(together: bool) -> float:
    rng, cells = np.random.default_rng(0), lattice(400)
    places = rng.random((1000, 2))
    fields = np.column_stack([any_field(rng, 0.4, 1.5)(places) + 0.3 * rng.normal() for _ in range(12)])
    y = (fields + 0.3 * rng.normal(size=fields.shape)).argmax(1)
    ts.fit(places[:50], y[:50] > 5, family="binomial")  # imports are not timed
    if together:
        return timed(lambda: ts.fit(places, y, family="categorical").predict(cells).probs)[1]
    apart = (ts.fit(places, y == k, family="binomial").predict(cells, target="response").mean for k in range(12))
    return timed(lambda: list(apart))[1]


def speed(_: argparse.Namespace) -> None:
    (together, _, memory), (apart, *_) = (in_new_process(_map_twelve, x) for x in (True, False))
    report("twelve classes at 1,000 sites, and 160,000 cells: seconds", together)
    report("over twelve binomial fits and maps", together / apart, high=0.5)
    report("GiB", memory, high=2)


if __name__ == "__main__":
    parts = [categorical, ordinal, composition, sets, speed]
    main(__doc__, parts, seeds={"type": int, "default": 60}, data={"type": Path})
