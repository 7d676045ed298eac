"""Is a map's total right, or is there a warning? Each family meets its own noise, others, and awkward surveys."""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from common import main, report
from scipy.spatial.distance import cdist
from scipy.special import expit

import torchstack as ts
from torchstack.distributions import levels

Noise = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def present(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Zeros in 40% of the rows, with the mean kept."""
    return (rng.random(len(mean)) < 0.6) / 0.6


# Each takes the mean, and keeps it.
NOISES: dict[str, Noise] = {
    "Poisson": lambda mean, rng: rng.poisson(mean),
    "negative binomial": lambda mean, rng: rng.poisson(mean * rng.gamma(0.7, 1 / 0.7, len(mean))),
    "extra zeros": lambda mean, rng: rng.poisson(mean * present(mean, rng)),
    "normal": lambda mean, rng: mean + 3 * rng.normal(size=len(mean)),
    "heavy tails": lambda mean, rng: mean + 2 * rng.standard_t(4, len(mean)),
    "lognormal": lambda mean, rng: mean * rng.lognormal(-0.32, 0.8, len(mean)),
    "exponential": lambda mean, rng: rng.exponential(mean),
    "Pareto": lambda mean, rng: mean * 3 * rng.pareto(4, len(mean)),
    "lognormal catches": lambda mean, rng: mean * rng.lognormal(-0.32, 0.8, len(mean)) * present(mean, rng),
    "gamma catches": lambda mean, rng: mean * rng.gamma(0.5, 2, len(mean)) * present(mean, rng),
    # These are for shares, whose mean is below 1.
    "binomial": lambda mean, rng: rng.binomial(TRIALS, mean) / TRIALS,
    "beta-binomial": lambda mean, rng: rng.binomial(TRIALS, rng.beta(2 * mean, 2 - 2 * mean)) / TRIALS,
    "beta": lambda mean, rng: rng.beta(30 * mean, 30 - 30 * mean),
    "skewed beta": lambda mean, rng: rng.beta(2 * mean, 2 - 2 * mean),
}
# For each family, the noise that it assumes, or the nearest; and then the others.
CASES = {
    "gaussian": ("normal", "exponential"),
    "student": ("heavy tails", "exponential"),
    "lognormal": ("lognormal", "exponential", "Pareto"),
    "boxcox": ("lognormal", "exponential"),
    "gamma": ("exponential", "lognormal", "Pareto"),
    "hurdle": ("lognormal catches", "gamma catches", "negative binomial"),
    "poisson": ("Poisson", "negative binomial", "extra zeros"),
    "negbin": ("negative binomial", "Poisson", "extra zeros"),
    "binomial": ("binomial", "beta-binomial"),
    "logit": ("beta", "skewed beta", "binomial"),
}
SITES, TARGETS, TRIALS, REPEATS = 300, 500, 20, 20


class Survey(NamedTuple):
    """The log mean is log(`level`) + a field + `slope` × a standard normal x, which the targets have `shift` higher."""

    level: float = 10
    slope: float = 0
    shift: float = 0


SURVEYS = {
    "strong trend": Survey(slope=1),
    "few events": Survey(level=0.3),
    "targets beyond the data": Survey(slope=0.4, shift=2),
}


class Result(NamedTuple):
    """`ratio` is the map's total over the true one, once the sample's own luck is taken out."""

    ratio: float
    coverage: float
    warned: bool


def run(family: str, noise: str, survey: Survey, seed: int, device: str = "cpu") -> Result:
    rng = np.random.default_rng(seed)
    sites, X = rng.random((SITES + TARGETS, 2)), rng.normal(size=(SITES + TARGETS, 1))
    X[SITES:] += survey.shift
    field = 0.6 * np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.2)) @ rng.normal(size=len(sites))
    logs = np.log(survey.level) + field + survey.slope * X[:, 0]
    is_share, size = family in ("binomial", "logit"), TRIALS if family == "binomial" else 1
    mean = size * expit(logs - np.log(30)) if is_share else np.exp(logs)
    if family in ("gaussian", "student"):  # their trend is a straight line in y itself
        mean = survey.level * (np.exp(field) + survey.slope * (X[:, 0] + 5))
    y, options = size * NOISES[noise](mean / size, rng), {"trials": TRIALS} if family == "binomial" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        stack = ts.fit(sites[:SITES], y[:SITES], X[:SITES], family=family, device=device, **options)
        prediction = stack.predict(sites[SITES:], X[SITES:], **options)
    level = levels(prediction, torch.tensor(y[SITES:].round() if options else y[SITES:]).to(prediction.weights))
    return Result(
        prediction.mean.sum().item() / lucky_total(y, mean, X),
        ((level - 0.5).abs() < 0.475).double().mean().item(),
        any(issubclass(x.category, UserWarning) for x in caught),
    )


def lucky_total(y: np.ndarray, mean: np.ndarray, X: np.ndarray) -> float:
    """The targets' true total, moved by as much as the sample's own level and slope happen to lie from the truth."""
    design, shift = np.c_[np.ones(len(X)), X], np.zeros(2)
    for _ in range(20):  # Newton's method for a quasi-Poisson regression, with the truth as its offset
        fitted = mean[:SITES] * np.exp(design[:SITES] @ shift)
        shift += np.linalg.solve(design[:SITES].T * fitted @ design[:SITES], design[:SITES].T @ (y[:SITES] - fitted))
    return mean[SITES:] @ np.exp(design[SITES:] @ shift)


def totals(arguments: argparse.Namespace) -> None:
    """Other noises than a family's own."""
    found = {
        (family, noise): _repeat(family, noise, Survey(), arguments.device)
        for family, noises in CASES.items()
        for noise in noises
    }
    every = [each for results in found.values() for each in results]
    alarms = [each.warned for family, noises in CASES.items() for each in found[family, noises[0]]]
    report(f"of {len(every)} fits, more than 15% off without a warning", _missed(every), high=0)
    report(f"of {len(alarms)} fits to the noise that they assume, warned", np.mean(alarms), high=0.02)


def surveys(arguments: argparse.Namespace) -> None:
    """Each family's first two noises, in awkward surveys."""
    for name, survey in SURVEYS.items():
        families = ("poisson", "negbin", "binomial") if survey.level < 1 else CASES
        cases = [(family, noise) for family in families for noise in CASES[family][:2]]
        found = [each for case in cases for each in _repeat(*case, survey, arguments.device, name)]
        report(f"{name}: of {len(found)} fits, more than 15% off without a warning", _missed(found), high=0)


def _missed(found: list[Result]) -> float:
    return float(np.mean([abs(each.ratio - 1) > 0.15 and not each.warned for each in found]))


def _repeat(family: str, noise: str, survey: Survey, device: str, name: str = "plain") -> list[Result]:
    found = [run(family, noise, survey, seed, device) for seed in range(REPEATS)]
    ratios, coverage, warned = np.array(found).T
    label = f"{name}, {family}, {noise} ({warned.mean():.0%} warn, {coverage.mean():.1%} covered)"
    report(f"{label}: median total over the truth; {_missed(found):.0%} missed", np.median(ratios))
    return found


if __name__ == "__main__":
    main(__doc__, [totals, surveys])
