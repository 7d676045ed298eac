"""What the benchmarks share: timing, peak memory, verdicts and data."""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import torchstack as ts


def main(description: str | None, parts: list[Callable[[argparse.Namespace], None]], **flags: dict[str, Any]) -> None:
    """Run the parts that are named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    parser.add_argument("--device", default="cpu", help="where torchstack runs; peers stay on the CPU")
    for name, options in flags.items():
        parser.add_argument(f"--{name}", **options)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(by_name):
        parser.error(f"unknown parts {sorted(unknown)}")
    for name in arguments.parts or by_name:
        print(f"\n{name}", flush=True)
        by_name[name](arguments)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def medians(jobs: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds after one warm-up. The jobs take turns, so that a noisy spell slows them all."""
    rounds = [{name: timed(job)[1] for name, job in jobs.items()} for _ in range(repeats + 1)][1:]
    return {name: statistics.median(times[name] for times in rounds) for name in jobs}


def _measure(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    result, seconds = timed(lambda: job(*arguments))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux reports KiB
    return result, seconds, (torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else peak) / 2**30


def in_new_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, the seconds, and the whole process's peak GiB (on a GPU, the device's)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, job, *arguments).result()


def report(name: str, value: float, low: float = -np.inf, high: float = np.inf) -> None:
    target = " and ".join(f"{sign} {bound:g}" for sign, bound in (("≥", low), ("≤", high)) if np.isfinite(bound))
    verdict = f"  (target {target}: {'met' if low <= value <= high else 'MISSED'})" if target else ""
    print(f"  {name}: {value:.4g}{verdict}", flush=True)


def normal(mean: Any, variance: Any) -> torch.distributions.Normal:
    return torch.distributions.Normal(torch.as_tensor(np.asarray(mean)), torch.as_tensor(np.asarray(variance)).sqrt())


def describe(prediction: torch.distributions.Distribution, y: Any) -> dict[str, float]:
    scores = ts.metrics.rmse, ts.metrics.crps, ts.metrics.coverage
    return {score.__name__: round(score(prediction, y).item(), 4) for score in scores}


def sklearn_gp(coords: np.ndarray, y: np.ndarray, nu: float = 1.5) -> GaussianProcessRegressor:
    """An ARD Matérn plus noise, started at a fifth of the sites' spread."""
    spread = coords.std(0)
    matern = kernels.Matern(spread / 5, (1e-4 * spread.min(), 1e3 * spread.max()), nu=nu)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(0.1)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(coords, y)


def elevation(name: str) -> np.ndarray:
    from matplotlib.cbook import get_sample_data

    file, key = {"topobathy": ("topobathy.npz", "topo"), "jacksboro": ("jacksboro_fault_dem.npz", "elevation")}[name]
    return get_sample_data(file)[key].astype(float)


def cells(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.indices(grid.shape).reshape(2, -1).T.astype(float), grid.ravel()
