"""Run the sweep, and print each case's measures and then the verdicts."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import torch

from .cases import CASES
from .checks import check, largest_shift

_COVERAGES = "totals cover", "difference covers", "area covers", "range covers", "sill covers", "nugget covers"


def measure(job: tuple[int, int, bool]) -> dict[str, Any]:
    position, seed, turns = job
    case, start = CASES[position], time.perf_counter()
    torch.set_num_threads(1)
    try:
        found = check(case, seed) | ({"shift": largest_shift(case, seed)} if turns else {})
    except Exception as error:  # any error is a finding, and the other fits go on
        found = {"error": f"{type(error).__name__}: {error}"}
    return {"case": str(case), "seed": seed, "seconds": time.perf_counter() - start} | found


def verdict(name: str, value: float, low: float, high: float) -> None:
    print(f"{name}: {value:.3f}  (target {low:g} to {high:g}: {'met' if low <= value <= high else 'MISSED'})")


def report(fits: pd.DataFrame) -> None:
    fits = fits.reindex(columns=list(dict.fromkeys([*fits, *_COVERAGES, "error", "shift", "RMSE over the test's"])))
    fits["off"], fits["warned"] = (fits.total - 1).abs() > 0.25, fits.warnings.str.len() > 0
    fits["RMSE"] = np.log(fits["RMSE over the test's"])
    columns = ["off", "warned", "mean in its interval", *_COVERAGES, "RMSE", "log score", "seconds"]
    table = fits[columns].astype(float).groupby(fits.case, sort=False).mean()
    table["RMSE"] = np.exp(table.RMSE)
    table = table.join(fits.groupby("case")[["draws", "shift"]].max())
    print(table.rename(columns=lambda name: name.split()[0]).round(2).to_string(na_rep=""), end="\n\n")
    for fit in fits[fits.off | fits.error.notna() | fits.warned].itertuples():
        print(
            f"{fit.case}, seed {fit.seed}:",
            fit.error if pd.notna(fit.error) else f"total {fit.total:.2f} {fit.warnings}",
        )

    verdict(f"\nerrors in {len(fits):,} fits", fits.error.notna().sum(), 0, 0)
    verdict("share of totals more than 25% off", fits.off.mean(), 0, 0.01)
    verdict("totals off by a factor of two", (np.log2(fits.total).abs() >= 1).sum(), 0, 0)
    verdict("share of means inside their own intervals", fits["mean in its interval"].mean(), 1, 1)
    for name in _COVERAGES:
        verdict(name, fits[name].mean(), 0.92, 0.98)
    for rows, own in fits.groupby("rows"):
        verdict(f"the summary's RMSE over the test's, at {rows:.0f} rows", np.exp(own.RMSE.mean()), 0.92, 1.08)
    verdict("largest gap between the draws and the prediction", fits.draws.max(), 0, 0.04)
    verdict("largest shift of a shuffled and turned map, in its sd", fits["shift"].max(), 0, 0.02)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("cases", nargs="*", help="parts of the names of the cases; by default all")
    parser.add_argument("--seeds", type=int, default=24, help="for each case")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--turned", type=int, default=4, help="so many of them are also shuffled and turned")
    arguments = parser.parse_args()
    jobs = [
        (position, 1000 * position + arguments.first_seed + k, k < arguments.turned)
        for position, case in enumerate(CASES)
        if any(part in str(case) for part in arguments.cases or [""])
        for k in range(arguments.seeds)
    ]
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        report(pd.DataFrame(pool.map(measure, jobs)))


if __name__ == "__main__":
    main()
