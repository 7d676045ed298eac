"""Is a map's total right, or is there a warning? Each family meets its own noise, and others."""

import argparse
import warnings

import numpy as np
from common import main, report
from scipy.spatial.distance import cdist

import torchstack as ts

# Each takes the mean, which is near 10, and keeps it.
NOISES = {
    "Poisson": lambda mean, rng: rng.poisson(mean),
    "negative binomial": lambda mean, rng: rng.poisson(mean * rng.gamma(0.7, 1 / 0.7, len(mean))),
    "extra zeros": lambda mean, rng: rng.poisson(mean / 0.6) * (rng.random(len(mean)) < 0.6),
    "lognormal": lambda mean, rng: mean * rng.lognormal(-0.32, 0.8, len(mean)),
    "exponential": lambda mean, rng: rng.exponential(mean),
    "lognormal catches": lambda mean, rng: (
        mean / 0.6 * rng.lognormal(-0.32, 0.8, len(mean)) * (rng.random(len(mean)) < 0.6)
    ),
    "gamma catches": lambda mean, rng: mean / 0.6 * rng.gamma(0.5, 2, len(mean)) * (rng.random(len(mean)) < 0.6),
}
# For each family, the noise that it assumes and then the others.
CASES = {
    "poisson": ("Poisson", "negative binomial", "extra zeros"),
    "negbin": ("negative binomial", "Poisson", "extra zeros"),
    "lognormal": ("lognormal", "exponential"),
    "gamma": ("exponential", "lognormal"),
    "hurdle": ("lognormal catches", "gamma catches"),
}
SITES, TARGETS, SURVEYS = 300, 500, 20


def run(family: str, noise: str, seed: int, device: str) -> tuple[float, bool]:
    """The map's total over the true one, once the sample's own luck is taken out; and whether the fit warned."""
    rng = np.random.default_rng(seed)
    sites = rng.random((SITES + TARGETS, 2))
    mean = 10 * np.exp(0.6 * np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.2)) @ rng.normal(size=len(sites)))
    y = NOISES[noise](mean[:SITES], rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        total = ts.fit(sites[:SITES], y, family=family, device=device).predict(sites[SITES:]).mean.sum().item()
    luck = y.sum() / mean[:SITES].sum()
    return total / mean[SITES:].sum() / luck, any(issubclass(x.category, UserWarning) for x in caught)


def totals(arguments: argparse.Namespace) -> None:
    false_alarms, missed = [], []
    for family, noises in CASES.items():
        for noise in noises:
            ratios, warned = np.array([run(family, noise, seed, arguments.device) for seed in range(SURVEYS)]).T
            report(
                f"{family}, {noise} noise ({warned.mean():.0%} warn): median total over the truth", np.median(ratios)
            )
            missed += list((np.abs(ratios - 1) > 0.15) & (warned == 0))
            false_alarms += list(warned) if noise == noises[0] else []
    report(f"of {len(missed)} fits, more than 15% off without a warning", np.mean(missed), high=0)
    report(f"of {len(false_alarms)} fits to the noise that they assume, warned", np.mean(false_alarms), high=0.02)


if __name__ == "__main__":
    main(__doc__, [totals])
