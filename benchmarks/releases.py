"""This checkout beside earlier releases, which are taken from git. They take turns, each in a new process."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from common import main, report, timed

ROOT = Path(__file__).parents[1]
COMMITS = {"release 1": "8f4494e", "release 2": "2e4351c", "release 3": "f1f6c61"}

WARM_UP = """
import json, sys, warnings, numpy as np, torch, torchstack as ts
from common import medians, timed
from floors import floor_of
warnings.simplefilter("ignore")
ts.fit(np.random.default_rng(0).random((50, 2)), np.arange(50.0))
"""
HURDLE = """
import pandas as pd
tows, grid = (pd.read_csv(f"{sys.argv[1]}/pcod_survey{name}.csv") for name in ("", "_grid"))
fit = lambda: ts.fit(tows[["x", "y"]], tows.density, tows[["depth"]], family="hurdle", time=tows.year)
stack, fitting = timed(fit)
one_year = lambda: stack.predict(grid, grid, time=np.full(len(grid), 2017), target="response").stddev
mapping = timed(one_year)[1]
print(json.dumps([fitting, mapping, floor_of(fit), floor_of(one_year)]))
"""
SCATTERED = """
rng = np.random.default_rng(0)
coords = rng.random((100_000, 2))
y = np.sin(9 * coords).sum(1) + rng.normal(size=len(coords))
stack = ts.fit(coords, y, candidates=ts.grid(decay=9, nu=1.5, noise_ratio=1))
job = lambda: stack.predict(rng.random((10_000, 2)))
print(json.dumps([medians({"map": job}, 3)["map"], floor_of(job)]))
"""
ACCURACY = """
from fields import FIELDS
samples = (field(n) for field in FIELDS.values() for n in (150, 800, 2900, 30_000))
print(json.dumps([ts.metrics.crps(ts.fit(*x[:2]).predict(x[2]), x[3]).item() for x in samples]))
"""
MAPS = """
from fields import FIELDS, lattice
samples = (field(n)[:2] for field in FIELDS.values() for n in (150, 800, 2900, 30_000))
jobs = [lambda x=x, cells=lattice(x[0], 400): ts.fit(*x).predict(cells).stddev for x in samples]
for line in sys.stdin:
    print(timed(jobs[int(line)])[1], flush=True)
"""
FIRST_MAP = """
import numpy as np, torchstack as ts
rng = np.random.default_rng(0)
coords, cells = rng.random((150, 2)), np.stack(np.meshgrid(*[np.linspace(0, 1, 400)] * 2), -1).reshape(-1, 2)
ts.fit(coords, np.sin(9 * coords).sum(1) * (1 + coords[:, 0] * rng.normal(size=150))).predict(cells).stddev
"""


def _start(code: str, source: Path | str, *arguments: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT / "benchmarks")])}
    command = [sys.executable, "-P", "-c", code, *arguments]
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _python(code: str, source: Path | str, *arguments: str) -> str:
    output, _ = (process := _start(code, source, *arguments)).communicate()
    if process.returncode:
        raise SystemExit(process.returncode)
    return output


def _ask(process: subprocess.Popen, job: int) -> float:
    print(job, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def _export(release: str) -> tempfile.TemporaryDirectory:
    archive = subprocess.run(
        ["git", "archive", COMMITS[release], "torchstack"], cwd=ROOT, check=True, capture_output=True
    )
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name)
    return folder


def _beside(release: str, code: str, rounds: int, *arguments: str) -> np.ndarray:
    """The medians of the numbers that the code prints: for this checkout, and then for the release."""
    with _export(release) as old:
        runs = [[json.loads(_python(WARM_UP + code, x, *arguments)) for x in (ROOT, old)] for _ in range(rounds)]
    return np.median(runs, 0)


def hurdle(arguments: argparse.Namespace) -> None:
    """The cod survey over time. Release 2 has less to do, since it fits no gamma amounts."""
    if not arguments.surveys:
        return print("  skipped: needs --surveys")
    ours, old = _beside("release 2", HURDLE, 1, arguments.surveys)
    for j, name in enumerate(("the fit", "one year's map")):
        report(f"{name}, {ours[j]:.2f} s over release 2's {old[j]:.2f} s", ours[j] / old[j], high=0.25)
        report("share of the floor", ours[j + 2] / ours[j])


def scattered(arguments: argparse.Namespace) -> None:
    """10,000 targets that seldom share a tile, from 100,000 sites."""
    for release, target in (("release 1", 1), ("release 2", np.inf)):
        (ours, floor), (old, _) = _beside(release, SCATTERED, 1)
        report(f"{ours:.2f} s over {release}'s {old:.2f} s", ours / old, high=target)
    report("share of the floor", floor / ours)


def accuracy(arguments: argparse.Namespace) -> None:
    """The eight jobs of maps.py."""
    ours, old = _beside("release 3", ACCURACY, 1)
    report(f"CRPS over release 3's, {(ours / old).round(4)}, at most", (ours / old).max(), high=1.005)


def maps(arguments: argparse.Namespace) -> None:
    """The times of the eight jobs of maps.py. Two live processes take turns at each, so that noise slows both."""
    with _export("release 3") as old, _start(WARM_UP + MAPS, ROOT) as ours, _start(WARM_UP + MAPS, old) as theirs:
        rounds = [[_ask(ours, job) / _ask(theirs, job) for _ in range(6)] for job in range(8)]
    ratios = np.median(np.array(rounds)[:, 1:], 1)
    report(f"time over release 3's, {ratios.round(2)}, at most", ratios.max(), high=1.25)


def first_map(arguments: argparse.Namespace) -> None:
    """What a newcomer waits for: from starting Python to 160,000 cells from 150 sites, and the exit."""
    with _export("release 2") as old:
        jobs = (FIRST_MAP, ROOT), (FIRST_MAP, old), ("import gpytorch, scipy.spatial, scipy.special", ROOT)
        runs = [[timed(lambda job=job: _python(*job))[1] for job in jobs] for _ in range(6)]
    ours, release, imports = np.median(runs[1:], 0)  # the first round compiles the release's files
    report(f"{ours:.2f} s over release 2's {release:.2f} s", ours / release)
    report("of which importing torch, GPyTorch and SciPy takes, seconds", imports)


if __name__ == "__main__":
    main(
        __doc__,
        [hurdle, scattered, accuracy, maps, first_map],
        surveys={"help": "folder with pcod_survey.csv and its grid"},
    )
