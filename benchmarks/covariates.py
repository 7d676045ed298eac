"""Shrunk and flexible trends, seasons and random effects, against their targets. See docs/benchmarks.md."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, main, medians, normal, report
from scipy.spatial.distance import cdist

import torchstack as ts

SMALL_SETS = "ames", "berne_ph", "boston", "kola_ph", "splot", "wef_height"


def folder(arguments: argparse.Namespace, name: str) -> Path:
    if arguments.data is None:
        raise SystemExit(f"this part needs --data, the folder that holds {name}/")
    return arguments.data / name


def predict_fold(table: pd.DataFrame, outcome: str, covariates: list[str], fold: int, **options):
    """The prediction of one fold from the others, and its true values. Each factor knows all its levels."""
    X, test = table[covariates].copy(), table.fold == fold
    for name in X.select_dtypes(exclude="number"):  # a level that only this fold has becomes the commonest
        X[name] = X[name].where(X[name].isin(X[name][~test]), X[name][~test].mode()[0])
    with warnings.catch_warnings(action="ignore"):  # of the real data's wild values and collinear columns
        stack = ts.fit(table[["x", "y"]][~test], table[outcome][~test], X[~test], **options)
    return stack.predict(table[["x", "y"]][test], X[test]), table[outcome][test].to_numpy()


def sets(arguments: argparse.Namespace) -> None:
    path = folder(arguments, "covariates")
    peers, ratios = pd.read_csv(path / "peers.csv").query("metric == 'crps'"), []
    for name in SMALL_SETS:
        table = pd.read_csv(path / f"{name}.csv")
        options = {"device": arguments.device}
        folds = [predict_fold(table, "value", list(table.columns[4:]), fold, **options) for fold in range(5)]
        crps, coverage = (
            np.mean([score(*x).item() for x in folds]) for score in (ts.metrics.crps, ts.metrics.coverage)
        )
        ratios.append(crps / peers[peers.set == name].value.min())
        report(f"{name}: CRPS over the best peer's", ratios[-1], high=1.01)
        report(f"{name}: coverage", coverage, 0.92, 0.97)
    report("mean CRPS over the best peer's", np.mean(ratios), high=0.93)


def king(arguments: argparse.Namespace) -> None:
    path = folder(arguments, "covariates")
    table, peers = pd.read_csv(path / "king.csv"), pd.read_csv(path / "peers.csv")
    trees = peers.query("set == 'king' and peer == 'gpboost_trees' and metric == 'crps'").value.item()
    job = partial(predict_fold, table, "value", list(table.columns[4:]), 0, device=arguments.device)
    flexible = job(trend="flexible")
    report("CRPS over that of GPBoost's trees", ts.metrics.crps(*flexible).item() / trees, high=1)
    report("coverage", ts.metrics.coverage(*flexible).item())
    seconds = medians({trend: partial(job, trend=trend) for trend in ("linear", "flexible")}, 3)
    report("seconds, flexible", seconds["flexible"])
    report("time over the linear fit's", seconds["flexible"] / seconds["linear"], high=4)


def limesoda(arguments: argparse.Namespace) -> None:
    path = folder(arguments, "limesoda")
    best = pd.read_csv(path / "published.csv").groupby(["set", "outcome"]).rmse.min()
    for trend, target in (("shrunk", 1), (None, 0.97)):
        ratios, covered = [], []
        for (name, outcome), published in best.items():
            table = pd.read_csv(path / f"{name}.csv.gz")
            covariates = [x for x in table.columns[3:] if not x.endswith("_target")]
            job = partial(predict_fold, table, outcome, covariates, trend=trend, device=arguments.device)
            folds = [job(fold) for fold in table.fold.unique()]
            errors = np.concatenate([prediction.mean.cpu().numpy() - y for prediction, y in folds])
            ratios.append(np.sqrt(np.mean(errors**2)) / published)
            covered.append(sum(ts.metrics.coverage(*fold).item() * len(fold[1]) for fold in folds) / len(table))
        report(
            f"trend={trend}: mean RMSE over the best published, on {len(ratios)} tasks", np.mean(ratios), high=target
        )
        report(f"trend={trend}: the worst task's", np.max(ratios))
        report(f"trend={trend}: coverage", np.mean(covered), low=0.93)


def seasons(arguments: argparse.Namespace) -> None:
    table = pd.read_csv(folder(arguments, "surveys") / "monthly_temperature.csv", parse_dates=["date"])
    table["year"], table["month"] = table.date.dt.year, table.date.dt.month
    ours, theirs, covered = [], [], []
    for year in sorted(table.year.unique())[-3:]:
        past, future = table[table.year < year], table[table.year == year]
        options = {"time": past.date, "device": arguments.device}
        stack = ts.fit(past[["x", "y"]], past.value, past[["elevation"]], **options)
        forecast = stack.predict(future[["x", "y"]], future[["elevation"]], time=future.date)
        means = future.join(past.groupby(["x", "y", "month"]).value.mean().rename("mean"), ["x", "y", "month"])["mean"]
        ours.append(ts.metrics.rmse(forecast, future.value).item() ** 2)
        theirs.append(np.mean((means - future.value) ** 2))
        covered.append(ts.metrics.coverage(forecast, future.value).item())
    report("RMSE", np.sqrt(np.mean(ours)))
    report("RMSE over that of the stations' earlier monthly means", np.sqrt(sum(ours) / sum(theirs)), high=1)
    report("coverage", np.mean(covered), low=0.9)


def field(coords: np.ndarray, rng: np.random.Generator, reach: float = 0.15) -> np.ndarray:
    """An exponential field; at many sites, from random waves."""
    if len(coords) <= 4000:
        return np.linalg.cholesky(np.exp(-cdist(coords, coords) / reach)) @ rng.normal(size=len(coords))
    waves = rng.normal(size=(300, 2)) / np.abs(rng.normal(size=(300, 1))) / reach
    return sum(np.cos(coords @ wave + rng.uniform(0, 2 * np.pi)) for wave in waves) * np.sqrt(2 / len(waves))


def survey(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sixty straight lines of forty readings, each with an offset; and a mask of the last fifteen, which are new."""
    rng, line = np.random.default_rng(seed), np.arange(60).repeat(40)
    start, end = rng.random((2, 60, 2))
    coords = start[line] + rng.random((len(line), 1)) * (end - start)[line]
    y = field(coords, rng) + 0.8 * rng.normal(size=60)[line] + 0.3 * rng.normal(size=len(line))
    return coords, y, line, line >= 45


def lines(arguments: argparse.Namespace) -> None:
    import gpboost

    def ours(coords, y, line, new):
        stack = ts.fit(coords[~new], y[~new], line[~new], terms=[ts.Random(0)], device=arguments.device)
        return stack.predict(coords[new], line[new])

    def theirs(coords, y, line, new):
        model = gpboost.GPModel(group_data=line[~new], gp_coords=coords[~new], cov_function="exponential")
        model.fit(y[~new], np.ones(((~new).sum(), 1)))
        ones = np.ones((new.sum(), 1))
        found = model.predict(group_data_pred=line[new], gp_coords_pred=coords[new], X_pred=ones, predict_var=True)
        return normal(found["mu"], found["var"])

    surveys = [survey(seed) for seed in range(10)]
    scores = {}
    for method in (ours, theirs):
        found = [(method(*data), data[1][data[3]]) for data in surveys]
        scores[method] = [np.mean([f(*x).item() for x in found]) for f in (ts.metrics.crps, ts.metrics.coverage)]
    report("coverage on new lines", scores[ours][1], 0.92, 0.97)
    report("GPBoost's coverage", scores[theirs][1])
    report("CRPS over GPBoost's", scores[ours][0] / scores[theirs][0], high=1.01)
    seconds = medians({method.__name__: partial(method, *surveys[0]) for method in (ours, theirs)}, 3)
    report("time over GPBoost's", seconds["ours"] / seconds["theirs"], high=1)


def simulate(n: int, p: int, seed: int, bend: float = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correlated covariates, of which half are smooth in space. Without a `bend`, the truth is linear."""
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    X[:, ::2] += 1.5 * np.sin(coords @ rng.normal(0, 5, (2, p)))[:, ::2]
    trend = X @ rng.normal(size=p) / p**0.5 + bend * (np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 3)
    return coords, trend + field(coords, rng) + 0.5 * rng.normal(size=n), X


def linear(arguments: argparse.Namespace) -> None:
    for n, p, repeats in ((100, 3, 30), (300, 5, 15), (1000, 10, 5)):
        totals = dict.fromkeys(("linear", "flexible"), 0.0)
        for seed in range(repeats):
            coords, y, X = simulate(n + 500, p, seed)
            for trend in totals:
                stack = ts.fit(coords[:n], y[:n], X[:n], trend=trend, device=arguments.device)
                totals[trend] += ts.metrics.crps(stack.predict(coords[n:], X[n:]), y[n:]).item()
        report(f"n = {n}, p = {p}: CRPS, flexible over linear", totals["flexible"] / totals["linear"], high=1.02)


def fit_and_map(n: int, p: int, m: int, trend: str, device: str):
    coords, y, X = simulate(n + m, p, 0, bend=1)
    return lambda: ts.fit(coords[:n], y[:n], X[:n], trend=trend, device=device).predict(coords[n:], X[n:]).interval()


def fit_large(device: str) -> None:
    coords, y, X = simulate(100_000, 20, 0, bend=1)
    ts.fit(coords, y, X, trend="flexible", device=device)


def fit_levels(device: str) -> None:
    coords, y, _ = simulate(100_000, 3, 0)
    rng = np.random.default_rng(0)
    level = rng.integers(5000, size=len(y))
    ts.fit(coords, y + rng.normal(size=5000)[level], level, terms=[ts.Random(0)], device=device)


def cost(arguments: argparse.Namespace) -> None:
    coords, y, X = simulate(120, 2500, 0)
    fit = partial(ts.fit, coords, y, device=arguments.device)
    frame = pd.DataFrame(X).add_prefix("band")
    seconds = medians({"none": fit, "an array": partial(fit, X), "a frame": partial(fit, frame)}, 9)
    for name in ("an array", "a frame"):
        report(
            f"2,500 covariates in {name} at 120 sites: time over that of none", seconds[name] / seconds["none"], high=5
        )
    for n in (300, 1000, 10_000):
        jobs = {trend: fit_and_map(n, 10, 10_000, trend, arguments.device) for trend in ("linear", "flexible")}
        seconds = medians(jobs, 5)
        report(f"n = {n}: a fit and a map, flexible over linear", seconds["flexible"] / seconds["linear"], high=3)
    _, elapsed, peak = in_new_process(fit_large, arguments.device)
    report("100,000 sites with 20 covariates, flexible: seconds", elapsed)
    report("its peak GiB", peak, high=3)


def levels(arguments: argparse.Namespace) -> None:
    _, elapsed, peak = in_new_process(fit_levels, arguments.device)
    report("100,000 sites with 5,000 levels: seconds", elapsed)
    report("its peak GiB", peak, high=3)


if __name__ == "__main__":
    data = {"type": Path, "help": "the folder that holds covariates/, limesoda/ and surveys/"}
    main(__doc__, [sets, king, limesoda, seasons, lines, linear, cost, levels], data=data)
