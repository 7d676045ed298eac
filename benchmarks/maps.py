"""The whole job, from data to a map of means and standard deviations, beside one GPBoost model."""

import argparse
from itertools import product

import gpboost
import numpy as np
import shapely
import torch
from common import in_new_process, main, medians, normal, report, timed
from fields import FIELDS, lattice, spot_heights
from floors import floor_of

import torchstack as ts

TARGETS = {150: 0.3, 800: 0.1, 2900: 0.1, 30_000: 0.1}  # sites, and the most time over GPBoost's


def _job(field: str, n: int, device: str) -> None:
    coords, y, unseen, truth = FIELDS[field](n)
    targets, fits = lattice(coords, 400), {}

    def ours() -> tuple[torch.Tensor, torch.Tensor]:
        fits["ours"] = ts.fit(coords, y, device=device)
        prediction = fits["ours"].predict(targets)
        return prediction.mean, prediction.stddev

    def predict(points: np.ndarray) -> dict[str, np.ndarray]:
        return fits["peer"].predict(gp_coords_pred=points, X_pred=np.ones((len(points), 1)), predict_var=True)

    def peer() -> dict[str, np.ndarray]:
        approximation = {"gp_approx": "vecchia", "num_neighbors": 20} if n > 500 else {}
        fits["peer"] = gpboost.GPModel(gp_coords=coords, cov_function="matern", cov_fct_shape=1.5, **approximation)
        fits["peer"].fit(y=y, X=np.ones((n, 1)))
        return predict(targets)

    seconds = (
        medians({"ours": ours, "peer": peer}, 3) if n <= 500 else medians({"ours": ours}, 3) | {"peer": timed(peer)[1]}
    )
    times, result = f"{seconds['ours']:.2f} s over {seconds['peer']:.2f} s", predict(unseen)
    report(f"{field}, {n:,} sites: {times}", seconds["ours"] / seconds["peer"], high=TARGETS[n])
    report("share of the floor", floor_of(ours) / seconds["ours"])
    scores = [
        ts.metrics.crps(x, truth).item() for x in (fits["ours"].predict(unseen), normal(result["mu"], result["var"]))
    ]
    report("CRPS over GPBoost's", scores[0] / scores[1])


def job(arguments: argparse.Namespace) -> None:
    """The default fit and 160,000 cells."""
    for field, n in product(FIELDS, TARGETS):
        _job(field, n, arguments.device)


def sizes(arguments: argparse.Namespace) -> None:
    """The same job on either side of each size at which a method changes."""
    for n in (320, 500, 3000):
        jobs = {}
        for count in (n - 10, n + 10):
            coords, y = spot_heights(count)[:2]
            jobs[str(count)] = lambda coords=coords, y=y: (
                ts.fit(coords, y, device=arguments.device).predict(lattice(coords, 400)).stddev
            )
        below, above = medians(jobs, 1).values()
        report(f"time just above {n:,} sites, over {below:.1f} s just below", above / below, 0.5, 2)


def _large_map(n: int, side: int, device: str) -> tuple[float, float]:
    coords, y = spot_heights(n)[:2]
    stack, fitting = timed(lambda: ts.fit(coords, y, device=device))
    return fitting, timed(lambda: stack.predict(lattice(coords, side)).interval(0.95))[1]


def scaling(arguments: argparse.Namespace) -> None:
    """The default fit and a map with intervals."""
    runs = {
        size: in_new_process(_large_map, *size, arguments.device)
        for size in ((10**5, 1000), (10**5, 316), (10**4, 1000))
    }
    (fitting, mapping), _, peak = runs[10**5, 1000]
    report(f"a million cells from 100,000 sites ({fitting:.0f} s + {mapping:.0f} s), GiB", peak, high=2)
    report("time of the map, for ten times the cells", mapping / runs[10**5, 316][0][1], high=13)
    report(
        "time of the fit and the map, for ten times the sites", (fitting + mapping) / sum(runs[10**4, 1000][0]), high=13
    )


def continuity(arguments: argparse.Namespace) -> None:
    """Vecchia's signal less the exact one, in standard deviations, along a profile of 2,001 points."""
    rng, profile = np.random.default_rng(0), np.c_[np.full(2001, 0.47), np.linspace(0, 1, 2001)]
    scattered, model = rng.random((4000, 2)), ts.ConjugateGP(ts.Matern(1.5, lengthscale=0.5), 0.03)
    layouts = {
        "eight survey lines": np.c_[np.tile(np.linspace(0, 1, 400), 8), np.repeat(np.linspace(0, 1, 8), 400)],
        "a hole": scattered[np.hypot(*(scattered - 0.5).T) > 0.25],
    }
    for name, coords in layouts.items():
        y = (
            np.sin(5 * coords[:, 0] + 1) * np.cos(6 * coords[:, 1])
            + np.sin(coords @ [3, 9])
            + 0.2 * rng.normal(size=len(coords))
        )
        fits = (
            model.condition(coords, y, solver=solver, device=arguments.device) for solver in (ts.Exact(), ts.Vecchia())
        )
        exact, tiled = (fit.predict(profile, target="signal") for fit in fits)
        difference = (tiled.mean - exact.mean) / exact.stddev
        report(f"{name}: largest step", difference.diff().abs().max().item(), high=0.1)
        report(f"{name}: root mean square", difference.square().mean().sqrt().item(), high=0.5)


def fields(arguments: argparse.Namespace) -> None:
    """The averages of a thousand polygons."""
    for n, family in ((300, "gaussian"), (300, "lognormal"), (30_000, "lognormal"), (300, "hurdle")):
        coords, y = spot_heights(n)[:2]
        y = (y - np.median(y)).clip(0) if family == "hurdle" else y
        stack = ts.fit(coords, y, family=family, device=arguments.device)
        polygons = shapely.buffer(shapely.points(lattice(coords, 32)[:1000]), 5)
        seconds = timed(lambda stack=stack, polygons=polygons: ts.geo.predict_areas(stack, polygons))[1]
        report(f"{family} at {n:,} sites, seconds", seconds, high=60)


if __name__ == "__main__":
    main(__doc__, [job, sizes, scaling, continuity, fields])
