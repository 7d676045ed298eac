"""The main jobs' times and peak memory: on the device, on the same machine's CPU, and by GPyTorch on the device.

A job climbs through its sizes. Each contender goes on for as long as its next run should fit the job's share of time.
"""

import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import psutil
import speed
import torch
import training
from common import timed
from fields import lattice, waves
from torch import Tensor

import torchstack as ts

from .agreement import HOST, compare, read_heights

Work = Callable[[], Any]
Prepare = Callable[[int, torch.device], Work]  # from a size; only the work that it returns is timed
REPEATS = 5


def default_fit(n: int, device: torch.device) -> Work:
    coords, y = (torch.from_numpy(x).to(device) for x in waves(n))
    return lambda: [ts.fit(coords, y).held_out.mean]


def gpytorch_fit(n: int, device: torch.device) -> Work:
    """One Matérn kernel, by 50 steps of Adam with exact solves."""
    coords, y = (torch.from_numpy(x).to(device) for x in waves(n))

    def train() -> None:
        model = training.ExactHead(1.5, 0.2, trained=True).to(coords)
        optimizer, no_features = torch.optim.Adam(model.parameters(), 0.1), coords.new_zeros(n, training.FEATURES)
        with gpytorch.settings.max_cholesky_size(n):
            for _ in range(50):
                optimizer.zero_grad()
                model.loss(coords, y, no_features).backward()
                optimizer.step()

    return train


def papers_grid(n: int, device: torch.device) -> Work:
    coords, y = (torch.from_numpy(x).to(device) for x in waves(n))
    return lambda: [ts.fit(coords, y, solver=ts.Exact(), **speed.OPTIONS).held_out.mean]


def gpytorch_grid(n: int, device: torch.device) -> Work:
    """As many leave-one-out likelihoods, one by one, all with its cheap ν = 1.5."""
    coords, y = (torch.from_numpy(x).to(device) for x in waves(n))
    return torch.no_grad()(lambda: speed.gpytorch_leave_one_out(coords, y))


def map_of_heights(cells: int, device: torch.device) -> Work:
    coords, y = read_heights()
    stack = ts.fit(coords, y / y.std(), lonlat=True, device=device)
    targets = torch.from_numpy(lattice(coords, round(cells**0.5))).to(device)

    def predict() -> list[Tensor]:
        prediction = stack.to(device).predict(targets)  # a copy, which has kept nothing from the last run
        return [prediction.mean, prediction.stddev]

    return predict


def head_step(batch: int, device: torch.device) -> Work:
    candidates = [ts.ConjugateGP(ts.Matern(nu, lengthscale=length), 0.2) for nu, length in training.KERNELS]
    step = training.stepper(ts.nn.StackHead(candidates).requires_grad_(), torch.float64, device, batch=batch)
    return lambda: [step()]


def gpytorch_steps(batch: int, device: torch.device) -> Work:
    """A step for each of the head's kernels."""
    heads = [training.ExactHead(*kernel, trained=True) for kernel in training.KERNELS]
    steps = [training.stepper(head, torch.float64, device, batch=batch) for head in heads]

    def step_each() -> None:
        with gpytorch.settings.max_cholesky_size(batch):
            for step in steps:
                step()

    return step_each


def many_tasks(count: int, device: torch.device) -> Work:
    coords, y, candidates = training.small_tasks(count, device)
    return lambda: [ts.fit_many(coords, y, candidates=candidates).held_out.mean]


def ten_more_readings(n: int, device: torch.device) -> Work:
    coords, y = (torch.from_numpy(x).to(device) for x in waves(n + 10))
    stack = ts.fit(coords[:n], y[:n], solver=ts.Exact())
    return lambda: [stack.update(coords[n:], y[n:]).predict(coords[:5]).mean]


class Job(NamedTuple):
    """Its time grows as the size to the `power`, at most. It gets a `share` of the time, beside the later jobs'."""

    sizes: tuple[int, ...]
    power: int
    share: int
    ours: Prepare
    peer: Prepare | None = None


JOBS = {
    "a default fit, by sites": Job((250, 1000), 2, 1, default_fit, gpytorch_fit),
    "a step of the head, by rows": Job((256, 1024), 3, 1, head_step, gpytorch_steps),
    "fit_many, by tasks of 100 sites": Job((50, 500, 5000), 1, 2, many_tasks),
    "an update by ten readings, by sites": Job((500, 2000), 3, 1, ten_more_readings),
    "a map from 1,000 heights, by cells": Job((100_000, 1_000_000, 10_000_000), 1, 4, map_of_heights),
    "a large default fit, by sites": Job((10_000, 100_000, 1_000_000), 1, 4, default_fit),
    "the paper's 64 candidates, exact, by sites": Job((200, 800, 3000, 10_000), 3, 8, papers_grid, gpytorch_grid),
}


@contextmanager
def _peak_memory(device: torch.device) -> Iterator[list[int]]:
    """Yields a list whose largest entry will be the most bytes that the work added.

    On the host that is the growth of the process, which misses any memory that an earlier job had freed.
    """
    readings, done, process = [], threading.Event(), psutil.Process()
    if device != HOST:
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        yield readings
        readings.append(torch.cuda.max_memory_allocated(device) - before)
        return

    def watch() -> None:
        while not done.wait(0.01):
            readings.append(process.memory_info().rss - before)

    before = process.memory_info().rss
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield readings
    finally:
        done.set()


class Measured(NamedTuple):
    size: int
    result: Any
    seconds: float
    runs: int
    gibibytes: float


def _measure(prepare: Prepare, size: int, device: torch.device, seconds_left: float) -> Measured:
    """The median of several runs after a first, if they are quick. Otherwise the smaller sizes were the warm-up."""
    work = prepare(size, device)
    with _peak_memory(device) as readings:
        result, first = timed(work)
    repeats = min(int(seconds_left / 20 / first), REPEATS)
    seconds = statistics.median([timed(work)[1] for _ in range(repeats)] or [first])
    return Measured(size, result, seconds, max(repeats, 1), max(readings, default=0) / 2**30)


def _climb(title: str, job: Job, device: torch.device, deadline: float, portion: float) -> str:
    print(f"{'':10}{title}" + (f". GPyTorch: {job.peer.__doc__}" if job.peer else ""), flush=True)
    deadline = time.monotonic() + portion * (deadline - time.monotonic())
    contenders = {"device": (job.ours, device), "GPyTorch": (job.peer, device), "CPU": (job.ours, HOST)}
    last: dict[str, Measured] = {}
    for size in job.sizes:
        now: dict[str, Measured] = {}
        for name, (prepare, where) in contenders.items():
            left = deadline - time.monotonic()
            if prepare and (name not in last or last[name].seconds * (size / last[name].size) ** job.power < left):
                last[name] = now[name] = _measure(prepare, size, where, left)
            if "device" not in now:
                return f"stopped before {size:,}, which might outlast this job's share of --minutes"
        for name, x in now.items():
            times = f"{x.seconds:8.3g} s = {x.seconds / now['device'].seconds:6.3g} × the device's time"
            print(f"{size:>20,}  {name:<9}{times}; runs: {x.runs}; added memory {x.gibibytes:.2f} GiB", flush=True)
        print(
            f"{'':22}" + (compare(now["device"].result, now["CPU"].result) if "CPU" in now else "no time for the CPU")
        )
    return "at every size"


def within(deadline: float, device: torch.device) -> dict[str, Callable[[], str]]:
    shares = [job.share for job in JOBS.values()]
    return {
        name: partial(_climb, name, job, device, deadline, job.share / sum(shares[position:]))
        for position, (name, job) in enumerate(JOBS.items())
    }
