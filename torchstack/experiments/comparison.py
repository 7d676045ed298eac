"""A table of several methods' scores on one test set."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from ..api import MCMCFit, Stack, prepared
from ..api.views import latent_at_data, size_name
from ..candidates import ConjugateGP
from ..families import find_family, read_size
from ..inputs import Observations, Request, as_tensor, check_alignment, check_option, refuse_rows, refuse_several
from ..models import Stacked
from ..runtime.batching import showing
from ..stacking import Posed, Scored, find_candidates, pose, score_candidates, weigh

_METHODS = "means", "densities", "nuts"
_SIZES = "trials", "exposure"
_OPTIONS = "family", *_SIZES, "prior", "intercept", "solver", "lonlat", "relative_noise", "device"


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
        options: Keywords for every method: family, trials, exposure, prior, intercept, solver, lonlat,
            relative_noise, device. Trials or exposure are one number, or a pair for the training and the test sites.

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
            table[name], table.fits[name] = (
                _score(fit, test, _read_latent(latent, fit.data, new_y), _own_options(fit, options)),
                fit,
            )
        return table

    for method in [methods] if isinstance(methods, str) else methods:
        check_option(method, "methods", _METHODS)
    for option in options:
        check_option(option, "an option", _OPTIONS)
    if find_family(options.get("family", "gaussian")).has_parts:
        raise ValueError(f"family={options['family']!r} is made of several stacks; fit it, and pass a dict of fits")
    sizes = {name: _split_size(options[name], name) for name in _SIZES if options.get(name) is not None}
    options, at_test = options | {name: x[0] for name, x in sizes.items()}, {name: x[1] for name, x in sizes.items()}
    coords, y, X = _parts(train, "train")
    request = Request(coords=coords, y=y, X=X, candidates=candidates, trend="linear", folds=folds, seed=seed, **options)
    with prepared(request, pose) as job:
        schema = job.data.schema
    refuse_several(job.data.y, "compare")
    targets = schema.read(new_coords, new_X, None)
    read_size(type(job.family), targets.coords, **dict.fromkeys(_SIZES) | at_test)
    latent = _read_latent(latent, job.data, schema.read_outcome(new_y, targets))

    def add(method: str, fit: Stack, seconds: float) -> None:
        table[method], table.fits[method] = _score(fit, test, latent, at_test) | {"seconds": seconds}, fit

    if stacked := [method for method in ("means", "densities") if method in methods]:
        # The two methods share their cross-validation, and each is charged for all of it.
        scored, shared = timed(_cross_validate, job)
        for method in stacked:
            member, seconds = timed(weigh, scored, method)
            add(method, Stack(Stacked.alone(member, replace(job.recipe, method=method), method)), shared + seconds)
    if "nuts" in methods:
        from .. import mcmc  # which alone needs Pyro

        add("nuts", *timed(mcmc.fit, coords, y, X, **{"seed": seed} | options | (nuts or {})))
    if oracle is not None:
        add("oracle", *timed(oracle.condition, coords, y, X, **options))
    return table


def _split_size(size: Any, name: str) -> tuple[Any, Any]:
    if isinstance(size, tuple | list) and len(size) == 2:
        return size[0], size[1]
    if isinstance(size, tuple | list) or np.ndim(size):
        raise ValueError(
            f"{name} must be one number, or a pair: that of the training sites, and that of the test sites"
        )
    return size, size


def _cross_validate(posed: Posed) -> Scored:
    with showing(None):
        return score_candidates(find_candidates(posed))


def _check_fits(fits: Mapping[str, Stack], given: list[str], options: dict[str, Any]) -> None:
    if given:
        raise ValueError(f"{given[0]} is for making fits, but these exist already; leave it out")
    for option in options:
        check_option(option, "an option", ("time", "trials", "exposure", "relative_noise"))
    if not fits or not all(isinstance(fit, Stack) for fit in fits.values()):
        raise TypeError("a dict of fits must map names to what torchstack.fit or torchstack.mcmc.fit returned")
    for fit in fits.values():
        refuse_several(fit.data.y, "compare")
    for name in _SIZES:
        if isinstance(options.get(name), tuple) and any(map(np.ndim, options[name])):
            raise ValueError(f"these fits exist already, so {name} is that of the test sites alone, and not a pair")
        if options.get(name) is not None and name not in map(size_name, fits.values()):
            raise ValueError(f"{name} applies to none of these fits; leave it out")


def _own_options(fit: Stack, options: dict[str, Any]) -> dict[str, Any]:
    """Fits of several families each take their own kind of size."""
    return {name: x for name, x in options.items() if name not in _SIZES or name == size_name(fit)}


def _read_latent(latent: Any, data: Observations, new_y: Any) -> Tensor | None:
    count = len(data.y) + len(new_y)
    if latent is not None and (latent := as_tensor(latent, "latent")).shape != (count,):
        raise ValueError(f"latent has shape {list(latent.shape)}, but there are {count} sites in all")
    return latent


def _score(fit: Stack, test: Sequence[Any], latent: Tensor | None, options: dict[str, Any]) -> dict[str, float]:
    coords, y, X = _parts(test, "test")
    prediction = fit.predict(coords, X, **options)
    if size_name(fit) is not None:
        impossible = prediction.log_prob(y).isneginf()
        refuse_rows(impossible, "the test set has values that this family cannot give", "check them and their sizes")
    row = {"rmspe": metrics.rmse(prediction, y).item()}
    if latent is not None:
        known = latent_at_data(fit)
        new = fit.predict(coords, X, time=options.get("time"), target="latent")
        row["rmse_latent"] = metrics.rmse(torch.cat([known.mean, new.mean]), latent).item()
    for score in (metrics.mean_log_density, metrics.crps, metrics.coverage):
        row[score.__name__] = score(prediction, y).item()
    if not isinstance(fit, MCMCFit):
        return row | {"weights": int((fit.weights > 0.001).sum())}
    size = min(x.min().item() for x in fit.diagnostics["effective_sample_size"].values())
    return row | {"effective_sample_size": size, "divergences": fit.diagnostics["divergences"]}


def _parts(sample: Sequence[Any], name: str) -> tuple[Any, Any, Any]:
    if not isinstance(sample, tuple | list) or len(sample) not in (2, 3):
        raise TypeError(f"{name} must be a tuple, (coords, y) or (coords, y, X)")
    return sample[0], sample[1], sample[2] if len(sample) == 3 else None


def timed(function: Any, *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start
