"""Simulate from the model, and compare stacking with NUTS and with the truth."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from . import mcmc, metrics
from .candidates import ConjugateGP
from .candidates.grids import PAPER_NU, grid, noise_ratios
from .conjugate import Prior, Problem, Request
from .fitting import pose, score_candidates, weigh
from .inputs import as_count, as_number, as_tensor, check_alignment, check_option, refuse_several
from .kernels import Matern, correlate
from .runtime.batching import require_memory
from .solvers import covariance_root
from .stack import MCMCFit, Stack

__all__ = [
    "SETTINGS",
    "Comparison",
    "Setting",
    "Simulation",
    "compare",
    "monte_carlo_log_density",
    "paper_options",
    "simulate",
]

_METHODS = "means", "densities", "nuts"


@dataclass(frozen=True, kw_only=True)
class Setting:
    """True parameters. The coefficients are the intercept, then one for each standard normal covariate.

    Example:
        >>> setting = experiments.Setting(decay=5, nu=1.5, nugget=0.1)
    """

    decay: float
    nu: float
    nugget: float
    sill: float = 1.0
    coefficients: Sequence[float] = (1.0, 2.0)


SETTINGS = {
    "simulation1": Setting(decay=7, nu=1, nugget=1),
    "simulation2": Setting(decay=2, nu=1, nugget=1),
    "simulation3": Setting(decay=20, nu=0.5, nugget=0.3),
    "simulation4": Setting(decay=2, nu=0.5, nugget=0.3),
}


class Simulation(NamedTuple):
    """A simulated data set.

    Attributes:
        train: coords ``[n − m, 2]``, y and X.
        test: coords ``[m, 2]``, y and X.
        latent: ``[n]``, the true z at the training sites and then the test sites.
        oracle: The candidate with the true kernel and noise ratio.

    Example:
        >>> train, test, latent, oracle = experiments.simulate("simulation1", 200)
    """

    train: tuple[Tensor, Tensor, Tensor]
    test: tuple[Tensor, Tensor, Tensor]
    latent: Tensor
    oracle: ConjugateGP


class Comparison(dict[str, dict[str, float]]):
    """A table: for each method, its scores by name. It prints as one, and ``pandas.DataFrame(table).T`` reads it.

    Attributes:
        fits: Each method's fitted posterior.

    Example:
        >>> table = experiments.compare((coords, y, X), (coords, y, X), methods=["means"], candidates=candidates)
        >>> list(table), type(table.fits["means"]).__name__
        (['means'], 'Stack')
    """

    def __init__(self) -> None:
        super().__init__()
        self.fits: dict[str, Stack] = {}

    def __repr__(self) -> str:
        widths = {name: max(len(name), 8) + 2 for row in self.values() for name in row}
        first = max(map(len, ["method", *self]))
        lines = ["method".ljust(first) + "".join(name.rjust(width) for name, width in widths.items())]
        for method, row in self.items():
            cells = ((f"{row[name]:.4g}" if name in row else "-").rjust(width) for name, width in widths.items())
            lines.append(method.ljust(first) + "".join(cells))
        return "\n".join(lines)


def simulate(setting: str | Setting, n: int, *, num_test: int = 100, seed: int = 0) -> Simulation:
    """Draw n uniform sites in the unit square from the model, and hold `num_test` of them out.

    Args:
        setting: "simulation1" to "simulation4" from the paper, or your own.
        n: The number of sites, test sites included.
        num_test: The number of test sites.
        seed: The global generator is left alone.

    Example:
        >>> experiments.simulate("simulation3", 300).train[0].shape
        torch.Size([200, 2])
    """
    setting = _setting(setting)
    cut = as_count(n, "n", as_count(num_test, "num_test", 0) + 1) - num_test
    require_memory(48 * n * n, torch.device("cpu"), f"simulating {n:,} sites", "simulate fewer")
    sill, nugget = as_number(setting.sill, "sill"), as_number(setting.nugget, "nugget", zero=True)
    oracle = ConjugateGP(Matern(setting.nu, decay=setting.decay), nugget / sill)
    beta, rng = as_tensor(setting.coefficients, "coefficients"), np.random.default_rng(as_count(seed, "seed", 0))
    if beta.ndim != 1 or len(beta) == 0:
        raise ValueError("coefficients must be a sequence that starts with the intercept")
    coords = torch.from_numpy(rng.random((n, 2)))
    X, white = torch.from_numpy(rng.normal(size=(n, len(beta) - 1))), torch.from_numpy(rng.normal(size=(2, n)))
    latent = sill.sqrt() * covariance_root(correlate(oracle.kernel, coords, coords)) @ white[0]
    y = beta[0] + X @ beta[1:] + latent + nugget.sqrt() * white[1]
    return Simulation((coords[:cut], y[:cut], X[:cut]), (coords[cut:], y[cut:], X[cut:]), latent, oracle)


def paper_options(setting: str | Setting) -> dict[str, Any]:
    """The paper's candidates, priors and folds for a setting, as keywords for `compare`.

    Example:
        >>> list(experiments.paper_options("simulation1"))
        ['candidates', 'prior', 'folds', 'nuts']
    """
    setting = _setting(setting)
    ratios = noise_ratios(as_number(setting.sill, "sill").item(), as_number(setting.nugget, "nugget").item())
    return {
        "candidates": grid(decay=[3, 14, 25, 36], nu=PAPER_NU, noise_ratio=ratios),
        "prior": Prior(beta_mean=0.0, beta_cov=4.0, shape=2.0, rate=2.0),
        "folds": 10,
        "nuts": {
            "decay": dist.Uniform(3.0, 36.0),
            "nu": dist.Uniform(0.25, 2.0),
            "nugget": dist.InverseGamma(2.0, 2.0),
        },
    }


@torch.no_grad()
def compare(
    train: Sequence[Any] | Mapping[str, Stack],
    test: Sequence[Any],
    latent: Any = None,
    oracle: ConjugateGP | None = None,
    *,
    methods: Sequence[str] = _METHODS,
    candidates: Iterable[ConjugateGP] | None = None,
    folds: Any = None,
    nuts: dict[str, Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Fit each method to one data set and score it on another. ``compare(*simulate(...))`` works.

    The columns are rmspe, rmse_latent (if `latent` is given), mean_log_density, crps, coverage (95%),
    weights (the number above 0.001), seconds (to fit, not to predict), and for NUTS the smallest
    effective_sample_size and the divergences.

    Args:
        train: ``(coords, y)`` or ``(coords, y, X)``. Or a dict of fits that exist already, which are only scored;
            `options` are then time, trials, exposure or relative_noise at the test sites.
        test: ``(coords, y)`` or ``(coords, y, X)``, for the test sites.
        latent: The true z at the training sites and then the test sites, if known.
        oracle: The true candidate, if known. It adds a row.
        methods: Any of "means", "densities" and "nuts".
        candidates: As in `fit`.
        folds: As in `fit`.
        nuts: Keywords for `mcmc.fit`.
        seed: For the folds and the chains.
        options: Keywords for every method: prior, intercept, solver, lonlat, relative_noise, device.

    Example:
        >>> simulation = experiments.simulate("simulation3", 200)
        >>> list(experiments.compare(*simulation, methods=["densities"], candidates=candidates))
        ['densities', 'oracle']
        >>> list(experiments.compare({"mine": stack}, (coords, y, X)))
        ['mine']
    """
    new_coords, new_y, new_X = _parts(test, "test")
    check_alignment(coords=new_coords, y=new_y)
    table = Comparison()
    if isinstance(train, Mapping):
        given = {"oracle": oracle, "candidates": candidates, "folds": folds, "nuts": nuts, "seed": seed or None}
        given["methods"] = None if methods is _METHODS else methods
        _check_fits(train, [name for name, x in given.items() if x is not None], options)
        for name, fit in train.items():
            table[name], table.fits[name] = _score(fit, test, _read_latent(latent, fit.problem, new_y), options), fit
        return table

    for method in [methods] if isinstance(methods, str) else methods:
        check_option(method, "methods", _METHODS)
    for option in options:
        check_option(option, "an option", ("prior", "intercept", "solver", "lonlat", "relative_noise", "device"))
    coords, y, X = _parts(train, "train")
    request = Request(coords=coords, y=y, X=X, candidates=candidates, folds=folds, seed=seed, **options)
    posed = pose(request)[0]
    schema = posed.problem.data.schema
    refuse_several(posed.problem.data.y, "compare")
    latent = _read_latent(latent, posed.problem, schema.read_outcome(new_y, schema.read(new_coords, new_X, None)))

    def add(method: str, fit: Stack, seconds: float) -> None:
        table[method], table.fits[method] = _score(fit, test, latent, {}) | {"seconds": seconds}, fit

    if stacked := [method for method in ("means", "densities") if method in methods]:
        # The two methods share their cross-validation, and each is charged for all of it.
        scored, shared = _timed(score_candidates, posed, request)
        for method in stacked:
            stack, seconds = _timed(weigh, scored, method)
            add(method, stack, shared + seconds)
    if "nuts" in methods:
        add("nuts", *_timed(mcmc.fit, coords, y, X, **{"seed": seed} | options | (nuts or {})))
    if oracle is not None:
        add("oracle", *_timed(oracle.condition, coords, y, X, **options))
    return table


@torch.no_grad()
def monte_carlo_log_density(
    candidates: Iterable[ConjugateGP],
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    prior: Prior | None = None,
    intercept: bool = True,
    folds: Any = 10,
    num_draws: int = 1000,
    seed: int = 0,
) -> Tensor:
    """The paper's Monte Carlo estimate ``[n, G]`` of the held-out log densities, which `cross_validate` has exactly.

    Each fold is refitted, and N(y | x'β + z, τ²) is averaged over posterior draws. Drawing z at the held-out site,
    instead of using its conditional mean, restores the kriging variance that the paper omits.

    Example:
        >>> experiments.monte_carlo_log_density(candidates, coords, y, X, folds=3).shape
        torch.Size([60, 4])
    """
    _, problem, models, _ = pose(Request.among(locals()))[0]
    sites, y = problem.data.sites, problem.data.y
    refuse_several(y, "monte_carlo_log_density")
    if models is None:
        raise TypeError("candidates must be a sequence of torchstack.ConjugateGP, such as torchstack.grid returns")
    if any(model.noise_ratio == 0 for model in models):
        raise ValueError("the Monte Carlo estimate needs noise_ratio greater than 0; cross_validate does not")
    labels = torch.arange(len(y), device=y.device) if problem.folds is None else problem.folds.to(y.device)
    covariates, result = sites.X[:, int(intercept) :], y.new_empty(len(y), len(models))
    rng = np.random.default_rng(seed)
    for fold in labels.unique():
        out = labels == fold
        for g, model in enumerate(models):
            refit = model.condition(sites.coords[~out], y[~out], covariates[~out], prior=prior, intercept=intercept)
            draws = refit.sample(num_draws, sites.coords[out], covariates[out], seed=int(rng.integers(2**62)))
            given = dist.Normal(draws.coefficients @ sites.X[out].mT + draws.latent, draws.nugget.sqrt()[:, None])
            result[out, g] = given.log_prob(y[out]).logsumexp(0) - math.log(num_draws)
    return result


def _check_fits(fits: Mapping[str, Stack], given: list[str], options: dict[str, Any]) -> None:
    if given:
        raise ValueError(f"{given[0]} is for making fits, but these exist already; leave it out")
    for option in options:
        check_option(option, "an option", ("time", "trials", "exposure", "relative_noise"))
    if not fits or not all(isinstance(fit, Stack) for fit in fits.values()):
        raise TypeError("a dict of fits must map names to what torchstack.fit or torchstack.mcmc.fit returned")
    for fit in fits.values():
        refuse_several(fit.readings.y, "compare")


def _read_latent(latent: Any, problem: Problem, new_y: Any) -> Tensor | None:
    count = len(problem.data.y) + len(new_y)
    if latent is not None and (latent := as_tensor(latent, "latent")).shape != (count,):
        raise ValueError(f"latent has shape {list(latent.shape)}, but there are {count} sites in all")
    return latent


def _score(fit: Stack, test: Sequence[Any], latent: Tensor | None, options: dict[str, Any]) -> dict[str, float]:
    coords, y, X = _parts(test, "test")
    prediction = fit.predict(coords, X, **options)
    row = {"rmspe": metrics.rmse(prediction, y).item()}
    if latent is not None:
        predictor, sites = fit.predictor(), fit.problem.data.sites
        known = predictor.predict(replace(sites, X=0 * sites.X), "latent", None).mixture(predictor.component_weights)
        new = fit.predict(coords, X, time=options.get("time"), target="latent")
        row["rmse_latent"] = metrics.rmse(torch.cat([known.mean, new.mean]), latent).item()
    for score in (metrics.mean_log_density, metrics.crps, metrics.coverage):
        row[score.__name__] = score(prediction, y).item()
    if not isinstance(fit, MCMCFit):
        return row | {"weights": int((fit.weights > 0.001).sum())}
    size = min(x.min().item() for x in fit.diagnostics["effective_sample_size"].values())
    return row | {"effective_sample_size": size, "divergences": fit.diagnostics["divergences"]}


def _setting(setting: str | Setting) -> Setting:
    if isinstance(setting, Setting):
        return setting
    check_option(setting, "setting", SETTINGS)
    return SETTINGS[setting]


def _parts(sample: Sequence[Any], name: str) -> tuple[Any, Any, Any]:
    if not isinstance(sample, tuple | list) or len(sample) not in (2, 3):
        raise TypeError(f"{name} must be a tuple, (coords, y) or (coords, y, X)")
    return sample[0], sample[1], sample[2] if len(sample) == 3 else None


def _timed(function: Any, *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start
