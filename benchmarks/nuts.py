"""Counts: the stack beside full NUTS, and that baseline's own calibration."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from common import main, report
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import torchstack as ts

SETS = ("loaloa", "binomial", "trials"), ("rongelap", "poisson", "exposure")
RANKS = 24  # thinned draws, among which the truth is ranked


def _compare(train: Any, test: Any, **options: Any) -> tuple[pd.DataFrame, dict[str, ts.Stack]]:
    table = ts.experiments.compare(train, test, methods=["densities", "nuts"], **options)
    frame = pd.DataFrame(table).T.assign(rows=len(test[1]))
    frame.loc["nuts", "r_hat"] = max(x.max().item() for x in table.fits["nuts"].diagnostics["r_hat"].values())
    return frame, table.fits


def _report(name: str, frames: list[pd.DataFrame]) -> None:
    table = pd.concat(frames)
    stack, nuts = table.loc[["densities"]], table.loc[["nuts"]]
    scores = [column for column in ("mean_log_density", "crps", "coverage", "response") if column in table]
    means = pd.DataFrame({"stack": stack.rows @ stack[scores], "NUTS": nuts.rows @ nuts[scores]}).T / stack.rows.sum()
    print(f"{name}\n{means.assign(seconds=[stack.seconds.mean(), nuts.seconds.mean()]).round(4)}")
    report("the stack's log probability less NUTS's", -means.mean_log_density.diff().iloc[1], low=-0.02)
    report("its time over NUTS's", stack.seconds.sum() / nuts.seconds.sum(), high=0.01)
    report("largest R-hat", nuts.r_hat.max(), high=1.02)
    report("the slowest parameter's effective samples a second", nuts.effective_sample_size.sum() / nuts.seconds.sum())
    report("divergences", nuts.divergences.sum())


def _warm_up() -> None:
    """The first fit pays for imports."""
    ts.fit(np.random.default_rng(0).random((50, 2)), np.arange(50) % 5, family="poisson")


def sets(arguments: argparse.Namespace) -> None:
    if not arguments.sets:
        return print("  skipped: needs --sets")
    _warm_up()
    for name, family, size in SETS:
        table, frames = pd.read_csv(Path(arguments.sets) / f"{name}.csv"), []
        covariates = [column for column in table if column not in ("x", "y", "lon", "lat", "fold", "value", size)]
        for fold in sorted(table.fold.unique())[: arguments.runs]:
            parts = table[table.fold != fold], table[table.fold == fold]
            train, test = ((x[["x", "y"]], x.value, x[covariates]) for x in parts)
            options = {"family": family, size: tuple(x[size] for x in parts), "device": arguments.device}
            frames.append(_compare(train, test, **options)[0])
        _report(f"{name}, {family}", frames)


def simulation(arguments: argparse.Namespace) -> None:
    """Negative binomial counts with a shape of 4, at 150 sites. The true rate is known at 100 more."""
    _warm_up()
    setting, frames = ts.experiments.Setting(decay=7, nu=1, nugget=0.1, coefficients=[1, 0.5]), []
    for seed in range(arguments.runs):
        train, test, latent, _ = ts.experiments.simulate(setting, 250, num_test=100, seed=seed)
        rng, rate = np.random.default_rng(seed), (1 + torch.cat([train[2], test[2]])[:, 0] / 2 + latent).exp()
        y = rng.poisson(rate.numpy() * rng.gamma(4, 1 / 4, 250))
        parts = (train[0], y[:150], train[2]), (test[0], y[150:], test[2])
        frame, fits = _compare(*parts, family="negbin", device=arguments.device)
        responses = (fits[method].predict(test[0], test[2], target="response") for method in frame.index)
        frames.append(frame.assign(response=[ts.metrics.coverage(x, rate[150:]).item() for x in responses]))
    _report("simulation, negbin", frames)


def _ranks(family: str, seed: int) -> dict[str, int]:
    """Draw parameters from the priors and 20 counts from the model, and rank the truth among the posterior's draws."""
    rng, n = np.random.default_rng([seed, len(family)]), 20
    coords, x, sizes = rng.random((n, 2)), rng.normal(size=n), rng.choice([1, 4, 200], n)  # weak and strong counts
    truth = {"decay": rng.lognormal(1.5, 0.7), "sill": 3 / rng.gamma(4), "noise": rng.normal() ** 2}
    truth["noise"] /= 2 if family == "poisson" else 1  # as the default priors have it
    truth["slope"], nugget = rng.normal(0, (0.5 * truth["sill"]) ** 0.5), truth["noise"]
    if family == "negbin":
        truth["noise"], nugget = float(np.clip(truth["noise"], 1e-6, 10)), 1e-4 * truth["sill"]
    covariance = truth["sill"] * (np.exp(-truth["decay"] * cdist(coords, coords)) + 0.5) + nugget * np.eye(n)
    signal = truth["slope"] * x + rng.multivariate_normal(np.zeros(n), covariance)
    if family == "binomial":
        y, options = rng.binomial(sizes, expit(signal)), {"trials": sizes}
    else:
        noise = rng.gamma(1 / truth["noise"], truth["noise"], n) if family == "negbin" else 1
        y, options = rng.poisson(sizes * np.exp(signal) * noise), {"exposure": sizes}
    options |= {"prior": ts.Prior(0.0, 0.5, 4, 3), "decay": dist.LogNormal(1.5, 0.7), "nu": 0.5, "seed": seed}
    with warnings.catch_warnings(action="ignore"):
        draws = ts.mcmc.fit(
            coords, y, x, family=family, num_chains=1, warmup_steps=80, num_samples=5 * RANKS, **options
        ).draws
    draws["slope"], draws["noise"] = (
        draws["coefficients"][..., 1],
        1 / draws["shape"] if "shape" in draws else draws["nugget"],
    )
    return {name: int((draws[name][0, ::5] < value).sum()) for name, value in truth.items()}


def calibration(arguments: argparse.Namespace) -> None:
    """Simulation-based calibration: a right sampler gives uniform ranks."""
    for family in ("poisson", "binomial", "negbin"):
        ranks = pd.DataFrame(_ranks(family, seed) for seed in range(arguments.replicates))
        for name, values in ranks.items():
            counts = np.bincount(values // 5, minlength=5)
            # Twelve tests share a level of 5%.
            report(f"{family}, {name}: fifths {counts}, p", stats.chisquare(counts).pvalue, low=0.05 / 12)


if __name__ == "__main__":
    flags = {"sets": {"help": "folder with loaloa.csv and rongelap.csv"}, "replicates": {"type": int, "default": 100}}
    runs = {"type": int, "default": 5, "help": "folds of each set, and simulated surveys"}
    main(__doc__, [sets, simulation, calibration], runs=runs, **flags)
