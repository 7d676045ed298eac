"""Counts, proportions, skewed amounts, outliers and detection limits."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gpboost
import numpy as np
import pandas as pd
from common import in_new_process, main, medians, report, timed
from fields import lattice
from floors import floor_of
from scipy.special import expit

import torchstack as ts

BINOMIAL = "loaloa", "gambia", "rhizoctonia", "pcod_presence", "moose_presence"
POISSON = "rongelap", "weed", "mackerel", "yelloweye"
PATCHY = "mackerel", "yelloweye"
AUTO = {  # each with the families that take its values
    "moss_zinc": ("gaussian", "student", "lognormal", "boxcox", "gamma"),
    "pcod_density": ("gaussian", "student", "hurdle"),
    "parana": ("gaussian", "student", "lognormal", "boxcox", "gamma"),
    "../more/utah_snow": ("gaussian", "student", "hurdle"),
}
AMOUNTS = (
    *((name, family, "_log", 1.02) for name in ("galicia_lead", "moss_zinc") for family in ("lognormal", "boxcox")),
    *((name, "hurdle", "tweedie", 0.95) for name in ("pcod_density", "dogfish")),
)


def predict_folds(arguments: argparse.Namespace, name: str, family: str) -> list[tuple[Any, pd.Series]]:
    """Each fold's prediction from the others, and its values."""
    table, found = pd.read_csv(Path(arguments.sets) / f"{name}.csv"), []
    sizes = [column for column in ("trials", "exposure") if column in table]
    covariates = [column for column in table if column not in ("x", "y", "lon", "lat", "fold", "value", *sizes)]
    for fold in table.fold.unique():
        train, test = table[table.fold != fold], table[table.fold == fold]
        options = {"family": family, "device": arguments.device, **train[sizes]}
        stack = ts.fit(train[["x", "y"]], train.value, train[covariates], **options)
        found.append((stack.predict(test, test[covariates], **test[sizes]), test.value))
    return found


def mean_score(folds: list[tuple[Any, pd.Series]], score: Callable[..., Any]) -> float:
    """Over all held-out rows."""
    return np.average([score(*fold).item() for fold in folds], weights=[len(y) for _, y in folds])


def by_folds(arguments: argparse.Namespace, name: str, family: str, score: Callable[..., Any]) -> float:
    return mean_score(predict_folds(arguments, name, family), score)


def peers(arguments: argparse.Namespace, name: str, metric: str) -> pd.Series:
    table = pd.read_csv(Path(arguments.sets) / "peers.csv")
    return table[(table.set == name) & (table.metric == metric)].set_index("peer").value


def counts(arguments: argparse.Namespace) -> None:
    if not arguments.sets:
        return print("  skipped: needs --sets")
    leads = []
    for name in BINOMIAL + POISSON:
        families = ("binomial",) if name in BINOMIAL else ("poisson", "negbin")
        folds = {family: predict_folds(arguments, name, family) for family in families}
        scores = {family: mean_score(own, ts.metrics.mean_log_density) for family, own in folds.items()}
        leads.append(max(scores.values()) - (best := peers(arguments, name, "logp").max()))
        ours = ", ".join(f"{family} {score:.4f}" for family, score in scores.items())
        report(f"{name}: {ours}; the best less the best peer's {best:.4f}", leads[-1], low=-0.01)
        for family, own in folds.items() if name in PATCHY else ():
            total = sum(prediction.mean.sum().item() for prediction, _ in own) / sum(y.sum() for _, y in own)
            report(f"{name}, {family}: the predicted total over the observed", total, 0.85, 1.15)
            report(f"{name}, {family}: the lead over the best peer", scores[family] - best, low=0.03)
    report("mean", np.mean(leads), low=0)


def amounts(arguments: argparse.Namespace) -> None:
    if not arguments.sets:
        return print("  skipped: needs --sets")
    for name, family, peer, target in AMOUNTS:
        ours, best = (
            by_folds(arguments, name, family, ts.metrics.crps),
            peers(arguments, name, "crps").filter(like=peer).min(),
        )
        report(f"{name}, {family}: CRPS {ours:.4g} over GPBoost's {best:.4g}", ours / best, high=target)


def auto(arguments: argparse.Namespace) -> None:
    if not arguments.sets:
        return print("  skipped: needs --sets")
    for name, families in AUTO.items():
        ours, *others = (by_folds(arguments, name, family, ts.metrics.crps) for family in ("auto", *families))
        each = ", ".join(f"{family} {crps:.4g}" for family, crps in zip(families, others, strict=True))
        report(f"{name}: CRPS {ours:.4g} over the best of {each}", ours / min(others), high=1.02)


def simulations(count: int = 10) -> Iterator[tuple[np.ndarray, ...]]:
    """250 sites with values near 10, and 500 others with their signal."""
    setting = ts.experiments.Setting(decay=7, nu=1, nugget=0.1, coefficients=[10])
    for seed in range(count):
        train, test, latent, _ = ts.experiments.simulate(setting, 750, num_test=500, seed=seed)
        yield train[0].numpy(), train[1].numpy(), test[0].numpy(), 10 + latent[250:].numpy()


def outliers(arguments: argparse.Namespace) -> None:
    """Three slipped decimal points."""
    ratios = []
    for coords, y, targets, truth in simulations():
        slipped = y * np.r_[10, 10, 0.1, np.ones(247)]
        fits = ts.fit(coords, slipped, family="student", device=arguments.device), ts.fit(coords, y)
        robust, clean = (ts.metrics.rmse(fit.predict(targets), truth).item() for fit in fits)
        ratios.append(robust / clean)
    report("mean RMSE of the signal over the clean fit's", np.mean(ratios), high=1.1)
    report("largest", max(ratios), high=1.1)


def censored(arguments: argparse.Namespace) -> None:
    """The lowest third of the values."""
    ratios = []
    for coords, y, targets, _ in simulations():
        limit, full = np.quantile(y, 1 / 3), ts.fit(coords, y).predict(targets).mean
        fits = (ts.fit(coords, y.clip(limit), censored=x, device=arguments.device) for x in (y < limit, None))
        proper, substituted = (ts.metrics.rmse(fit.predict(targets), full).item() for fit in fits)
        ratios.append(proper / substituted)
    report("mean distance from the full data's map, over that of substituting the limit", np.mean(ratios), high=0.75)


def coverage(arguments: argparse.Namespace) -> None:
    """95% intervals for the response, over twenty fields."""
    rng = np.random.default_rng(0)
    cases = {
        "poisson": (np.exp, lambda rate: rng.poisson(3 * rate), {"exposure": 3}),
        "binomial": (expit, lambda chance: rng.binomial(20, chance), {"trials": 20}),
        "presence": (expit, lambda chance: rng.binomial(1, chance), {}),
        "lognormal": (lambda f: np.exp(f + 0.045), lambda mean: mean * rng.lognormal(-0.045, 0.3, len(mean)), {}),
    }
    for name, (response, draw, options) in cases.items():
        covered, options = [], options | {"family": name.replace("presence", "binomial"), "device": arguments.device}
        for seed in range(20):
            train, test, latent, _ = ts.experiments.simulate("simulation1", 500, num_test=200, seed=seed)
            stack = ts.fit(train[0], draw(response(latent[:300].numpy())), **options)
            covered.append(
                ts.metrics.coverage(stack.predict(test[0], target="response"), response(latent[300:].numpy())).item()
            )
        report(name, np.mean(covered), 0.92, 0.98)


def survey(n: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    coords = rng.random((n, 2))
    field = sum(np.sin(coords @ rng.normal(0, scale, 2) + scale) for scale in np.geomspace(3, 40, 12)) / 2.5
    outcomes = {"poisson": rng.poisson(np.exp(1 + field)), "binomial": rng.binomial(1, expit(field))}
    return {"coords": coords, "gaussian": field + 0.6 * rng.normal(size=n)} | outcomes


def _binary(n: int, device: str) -> None:
    data = survey(n)
    ts.fit(data["coords"], data["binomial"], family="binomial", device=device)


def _gpboost(coords: np.ndarray, y: np.ndarray, likelihood: str) -> None:
    options = {"gp_approx": "vecchia", "num_neighbors": 20} if len(y) > 500 else {}
    model = gpboost.GPModel(
        gp_coords=coords, cov_function="matern", cov_fct_shape=1.5, likelihood=likelihood, **options
    )
    model.fit(y=y, X=np.ones((len(y), 1)))


def _beside_gpboost(n: int, device: str) -> None:
    data = survey(n)
    for family, likelihood in (("poisson", "poisson"), ("binomial", "bernoulli_logit")):
        ours = partial(ts.fit, data["coords"], data[family], family=family, device=device)
        peer = partial(_gpboost, data["coords"], data[family], likelihood)
        seconds = (
            medians({"ours": ours, "peer": peer}, 9) if n <= 500 else {"ours": timed(ours)[1], "peer": timed(peer)[1]}
        )
        times = f"{family} at {n:,} sites: {seconds['ours']:.2f} s over GPBoost's {seconds['peer']:.2f} s"
        report(times, seconds["ours"] / seconds["peer"], high=1.5)
        report("share of the floor", floor_of(ours) / seconds["ours"])


def small(arguments: argparse.Namespace) -> None:
    """The default fit of 200 counts, beside one exact GPBoost model."""
    _beside_gpboost(200, arguments.device)


def quantiles(arguments: argparse.Namespace) -> None:
    """The 95% interval of the response at 40,000 cells, for a hurdle and a Gaussian fit of the same catches."""
    for n in (400, 2000):
        data = survey(n)
        y, cells = data["binomial"] * np.exp(data["gaussian"]), lattice(data["coords"], 200)
        with warnings.catch_warnings(action="ignore"):
            fits = {
                name: ts.fit(data["coords"], y, family=name, device=arguments.device) for name in ("hurdle", "gaussian")
            }
        jobs = {name: fit.predict(cells, target="response").interval for name, fit in fits.items()}
        hurdle, gaussian = medians(jobs, 5).values()
        report(f"{n:,} sites: {hurdle:.2f} s over {gaussian:.2f} s", hurdle / gaussian, high=5)
        report("share of the floor", floor_of(jobs["hurdle"]) / hurdle)


def speed(arguments: argparse.Namespace) -> None:
    """Larger counts, beside one GPBoost model under Vecchia."""
    for n in (2000, 20_000):
        _beside_gpboost(n, arguments.device)
    _, total, peak = in_new_process(_binary, 100_000, arguments.device)
    report(f"100,000 binary sites ({total:.0f} s), GiB", peak, high=4)


if __name__ == "__main__":
    main(
        __doc__,
        [counts, amounts, auto, outliers, censored, coverage, small, quantiles, speed],
        sets={"help": "folder of the data sets"},
    )
