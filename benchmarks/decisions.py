"""Areas above a limit, joint regions, and what they cost."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import in_new_process, main, report, timed

import torchstack as ts

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.sweep.places import any_field  # noqa: E402

SIDE, SIZES, SHARES_ABOVE = 30, (60, 100, 200), (0.1, 0.2, 0.35, 0.5)


def lattice(side: int) -> np.ndarray:
    """In the order of a map's cells."""
    axis = (np.arange(side) + 0.5) / side
    return np.c_[np.tile(axis, side), axis[::-1].repeat(side)]


def _site(seed: int, non_detects: float) -> tuple[ts.Stack, np.ndarray, float]:
    """A fit to lognormal readings, the true response in each cell, and a limit that does not depend on the field."""
    rng, n = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    places, noise = np.r_[rng.random((n, 2)), lattice(SIDE)], rng.uniform(0.2, 0.6)
    signal = any_field(rng, rng.uniform(0.25, 0.8), rng.choice([0.5, 1.5]))(places)
    y = np.exp(signal[:n] + noise * rng.normal(size=n) - noise**2 / 2)
    lowest = np.quantile(y, non_detects)
    with warnings.catch_warnings(action="ignore"):
        stack = ts.fit(places[:n], y.clip(lowest), family="lognormal", censored=y < lowest)
    return stack, np.exp(signal[n:]), float(np.exp(np.quantile(rng.normal(size=9999), 1 - SHARES_ABOVE[seed % 4])))


def sites(arguments: argparse.Namespace) -> None:
    for non_detects in (0, 0.4):
        rows = []
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            stack, truth, limit = _site(seed, non_detects)
            area, is_above = stack.totals(lattice(SIDE), above=limit), truth > limit
            layers = ts.geo.predict_grid(stack, (0, 0, 1, 1), 1 / SIDE, quantiles=[], thresholds=[limit], joint=0.95)
            chance, surely, possibly = (x.to_numpy().ravel() for x in list(layers.values())[2:])
            rows.append(
                {
                    "low": is_above.sum() > area.interval()[1].item(),
                    "high": is_above.sum() < area.interval()[0].item(),
                    "area": area.mean.item(),
                    "true": is_above.sum(),
                    "surely": is_above[surely == 1].all() if surely.any() else np.nan,
                    "possibly": not is_above[possibly == 0].any() if not possibly.all() else np.nan,
                    "pointwise": is_above[chance > 0.95].all() if surely.any() else np.nan,
                }
            )
        found = pd.DataFrame(rows).astype(float)
        means = found.mean()
        report(f"{non_detects:.0%} non-detects: coverage of the area", 1 - means.low - means.high, 0.92, 0.98)
        report("intervals that are too low", means.low)
        report("too high", means.high)
        report("the mean area over the true one", means.area / means.true)
        report(f"of {found.surely.count()} sure regions, wholly above", means.surely, 0.92, 0.98)
        report("of the cells that each have a chance above 0.95, all above", means.pointwise)
        report(f"of {found.possibly.count()} possible regions, holding all that is above", means.possibly, 0.92, 0.98)


def _cost(job: str) -> float:
    stack, cells = _site(2, 0)[0], lattice(400)
    jobs: dict[str, Any] = {
        "totals": lambda: stack.totals(cells),
        "above": lambda: stack.totals(cells, above=2),
        "average": lambda: stack.totals(cells, average=cells),
        "joint": lambda: ts.geo.predict_grid(stack, (0, 0, 1, 1), 1 / 400, quantiles=[], thresholds=[2], joint=0.95),
    }
    ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.5)  # imports are not timed
    return timed(jobs[job])[1]


def speed(arguments: argparse.Namespace) -> None:
    seconds, _, memory = in_new_process(_cost, "totals")
    report("totals of 160,000 cells, with 1,000 draws: seconds", seconds)
    report("GiB", memory)
    for job in ("above", "average", "joint"):
        own_seconds, _, own_memory = in_new_process(_cost, job)
        report(f"{job}, over that time", own_seconds / seconds, high=1.3)
        report("GiB", own_memory)


if __name__ == "__main__":
    main(__doc__, [sites, speed], seeds={"type": int, "default": 200}, **{"first-seed": {"type": int, "default": 0}})
