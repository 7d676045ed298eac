"""The Vecchia solver on large data."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryDirectory
from typing import Any

import gpboost
import numpy as np
import pandas as pd
import rdata
import torch
import torch.distributed as dist
from common import cells, describe, elevation, in_new_process, main, normal, report, timed
from scipy.ndimage import gaussian_filter

import torchstack as ts
from torchstack.inputs import Request, read_data


def _satellite(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    (table,) = rdata.read_rda(path).values()
    seen, hidden = table[table.MaskTemp.notna()], table[table.MaskTemp.isna() & table.TrueTemp.notna()]
    coords, targets = (part[["Lon", "Lat"]].to_numpy(float) for part in (seen, hidden))
    return coords, seen.MaskTemp.to_numpy(float), targets, hidden.TrueTemp.to_numpy(float)


def _fill(path: str, device: str) -> tuple[dict[str, float], float]:
    s, y, targets, truth = _satellite(path)
    prediction, seconds = timed(
        lambda: ts.fit(s, y, s, folds=ts.gap_folds(s, targets), device=device).predict(targets, targets)
    )
    return describe(prediction, truth), seconds


def satellite(arguments: argparse.Namespace) -> None:
    if not arguments.satellite:
        return print("  skipped: needs --satellite")
    (scores, seconds), _, peak = in_new_process(_fill, arguments.satellite, arguments.device)
    report("RMSE", scores["rmse"], high=1.438)
    report("CRPS", scores["crps"], high=0.761)
    report("coverage", scores["coverage"], 0.93, 0.97)
    report("seconds", seconds)
    report("GiB", peak, high=4)


def masked(arguments: argparse.Namespace) -> None:
    """Copies of the seen pixels under the image's own clouds, turned or moved. The hidden pixels play no part."""
    if not arguments.satellite:
        return print("  skipped: needs --satellite")
    (table,) = rdata.read_rda(arguments.satellite).values()
    coords, y = table[["Lon", "Lat"]].to_numpy(float), table.MaskTemp.to_numpy(float)
    seen = ~np.isnan(y)
    clouds = ~seen.reshape(300, 500)
    for mask in (clouds[::-1], clouds[:, ::-1], clouds[::-1, ::-1], np.roll(clouds, (120, 200), (0, 1))):
        s, targets = coords[seen & ~mask.ravel()], coords[seen & mask.ravel()]
        stack = ts.fit(s, y[seen & ~mask.ravel()], s, folds=ts.gap_folds(s, targets), device=arguments.device)
        report(
            "coverage", ts.metrics.coverage(stack.predict(targets, targets), y[seen & mask.ravel()]).item(), 0.94, 0.965
        )


def _fill_window(path: str, device: str, solver: ts.Exact | ts.Vecchia) -> tuple[int, int, dict[str, float]]:
    """The square about the image's centre that holds the paper's number of training pixels."""
    s, y, targets, truth = _satellite(path)
    centre = (s.min(0) + s.max(0)) / 2
    reach = np.sort(np.abs(s - centre).max(1))[11_856]
    train, test = (np.abs(x - centre).max(1) <= reach for x in (s, targets))
    s, targets = s[train], targets[test]
    candidates = ts.propose(s, y[train], s)
    stack = ts.fit(s, y[train], s, candidates=candidates, folds=ts.gap_folds(s, targets), solver=solver, device=device)
    return len(s), len(targets), describe(stack.predict(targets, targets), truth[test])


def window(arguments: argparse.Namespace) -> None:
    if not arguments.satellite:
        return print("  skipped: needs --satellite")
    for solver in (ts.Vecchia(), ts.Exact()):
        (n, m, scores), seconds, peak = in_new_process(_fill_window, arguments.satellite, arguments.device, solver)
        report(f"{solver}, {n} + {m} pixels, {scores}, {seconds:.0f} s, GiB", peak, high=6)


def masked_grid(grid: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Hide a quarter of the cells under smooth random clouds."""
    clouds = gaussian_filter(np.random.default_rng(seed).normal(size=grid.shape), 6).ravel()
    hidden, (coords, y) = clouds > np.quantile(clouds, 0.75), cells(grid)
    return coords[~hidden], y[~hidden], coords[hidden], y[hidden]


def peer(arguments: argparse.Namespace) -> None:
    s, y, targets, truth = masked_grid(elevation("jacksboro")[:245, :245])

    def with_gpboost() -> dict[str, np.ndarray]:
        model = gpboost.GPModel(
            gp_coords=s, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=y, X=np.ones((len(y), 1)))
        return model.predict(gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)), predict_var=True)

    ours, seconds = timed(
        lambda: ts.fit(s, y, folds=ts.gap_folds(s, targets), device=arguments.device).predict(targets)
    )
    result, peer_seconds = timed(with_gpboost)
    scores, peer_scores = describe(ours, truth), describe(normal(result["mu"], result["var"]), truth)
    print(f"  torchstack {scores} in {seconds:.0f} s; GPBoost {peer_scores} in {peer_seconds:.0f} s")
    report("time over GPBoost's", seconds / peer_seconds, high=1)
    report("CRPS over GPBoost's", scores["crps"] / peer_scores["crps"], high=1)


def _table(n: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "height": rng.normal(size=n)})
    frame["soil"] = rng.choice(["clay", "loam", "sand"], n)
    outcome = np.sin(40 * frame.x) * np.cos(30 * frame.y) + frame.height + 0.3 * rng.normal(size=n)
    return {"coords": frame[["x", "y"]], "y": outcome, "X": frame[["height", "soil"]]}


def _fit_frame(n: int, device: str) -> tuple[float, float]:
    inputs = _table(n)
    return timed(lambda: read_data(Request(**inputs)))[1], timed(lambda: ts.fit(**inputs, device=device))[1]


def scaling(arguments: argparse.Namespace) -> None:
    runs = [in_new_process(_fit_frame, n, arguments.device) for n in (10**5, 10**6)]
    ((_, small), _, small_peak), ((reading, large), _, large_peak) = runs
    report(f"time, {small:.0f} s to {large:.0f} s", large / small, high=13)
    report(f"GiB at a million sites, from {small_peak:.2f}", large_peak, high=2.5)
    report("share of the larger fit spent on reading its frame", reading / large, high=0.05)


def _fit_on_rank(rank: int, size: int, folder: str) -> tuple[np.ndarray, float]:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/rendezvous", rank=rank, world_size=size)
    inputs, fit = _table(10**6), ts.fit  # which imports the package
    dist.barrier()
    stack, seconds = timed(lambda: fit(**inputs, group=dist.group.WORLD if size > 1 else None))
    dist.destroy_process_group()
    return stack.weights.numpy(), seconds


def _fit_on_ranks(size: int) -> tuple[np.ndarray, float, float]:
    """The weights, and the most seconds and GiB of any rank."""
    with TemporaryDirectory() as folder, ThreadPoolExecutor(size) as pool:
        runs = list(pool.map(lambda rank: in_new_process(_fit_on_rank, rank, size, folder), range(size)))
    return runs[0][0][0], max(seconds for (_, seconds), _, _ in runs), max(peak for _, _, peak in runs)


def ranks(arguments: argparse.Namespace) -> None:
    """A million sites on one and on two ranks, each with one thread of the CPU."""
    os.environ["OMP_NUM_THREADS"], os.environ["GLOO_SOCKET_IFNAME"] = "1", "lo"
    (alone, one, _), (shared, two, peak) = _fit_on_ranks(1), _fit_on_ranks(2)
    del os.environ["OMP_NUM_THREADS"]
    report(f"speed-up, {one:.0f} s to {two:.0f} s", one / two, low=1.7)
    report("largest difference of a weight", np.abs(alone - shared).max(), high=1e-8)
    report("GiB for each rank", peak, high=2.5)


if __name__ == "__main__":
    main(
        __doc__,
        [satellite, masked, peer, scaling, ranks, window],
        satellite={"help": "path of AllSatelliteTemps.RData"},
    )
