"""The public functions that fit."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import nn
from torch.distributions import Distribution

from ..candidates import ConjugateGP
from ..conjugate import Prior, apply_prior, check_degrees
from ..families import find_family
from ..inputs import check_option, warn
from ..models import Work
from ..proposals import propose_for
from ..runtime.modes import full_precision
from ..runtime.ranks import agree
from ..solvers import Solver
from ..stack import Stack, wrong_total
from ..terms import Term
from .job import Job, Request, read_job, warn_of_data
from .plans import plan
from .steps import Scored, candidates_for, pose, score_candidates
from .weighing import weigh

T = TypeVar("T")


@full_precision()
def fit(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    bounds: tuple[float, float] | None = None,
    gaps: bool = False,
    time: Any = None,
    trend: str | None = None,
    varying: Any = None,
    terms: Iterable[Term] | None = None,
    candidates: Iterable[ConjugateGP] | None = None,
    prior: Prior | None = None,
    intercept: bool = True,
    method: str = "densities",
    folds: Any = None,
    local_sill: bool | None = None,
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    group: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Stack:
    """Fit kriging models to readings at points, and mix them by how well they predict held-out readings.

    Arrays, tensors, lists and data frames go in. The result is differentiable in whatever requires a gradient,
    but it takes any proposals, pseudo-data and choice of neighbours as fixed.

    Args:
        coords: ``[n, d]`` or ``[n]``.
        y: ``[n]``; or ``[n, q]``, for several outcomes that share the candidates and their weights.
        X: ``[n, p]``, without a column of ones. A frame's text and categorical columns are dummy-coded.
        family: "gaussian", "student" for outliers, "lognormal" or "boxcox" for positive values, "hurdle" for amounts
            with many zeros, "gamma" for amounts whose mean matters, "logit" for percentages and shares, and
            "poisson", "negbin" or "binomial" for counts.
        trials: ``[n]`` or a number, for the binomial; by default 1.
        exposure: ``[n]`` or a number, for "poisson", "negbin" and "hurdle"; by default 1.
        censored: ``[n]``, True where y is a detection limit that the value lies below.
        bounds: The least and the greatest that y can be, for "logit"; by default (0, 1).
        gaps: True for co-kriging. A missing value in ``[n, q]`` then means "not measured", and each outcome has its
            own noise and range.
        time: ``[n]`` numbers, dates or durations. Kernels see it as a last column, and dates as days.
        trend: "linear" gives the slopes a flat prior. "shrunk" fits their prior variances, and takes any number of
            covariates. "flexible" adds curves and interactions. By default it is "shrunk" if there are at least four
            slopes and more than one for 20 rows, and `prior` and `candidates` are left out; and otherwise "linear".
        varying: Names or positions of the columns of X whose coefficients vary over space.
        terms: Further summands of the model: `Smooth`, `Random`, `Season`, `Varying`, or your own.
        candidates: By default, those of `propose`.
        prior: By default, a weak one that follows the data's units.
        intercept: Whether the trend has one.
        method: "densities" gives the better intervals, and "means" the better point predictions.
        folds: "loo", a number of random folds, or one label per site, as from `block_folds` or `gap_folds`.
            By default "loo"; but if sites repeat and `candidates` is left out, each site's rows are a fold.
        local_sill: Whether error bars follow how rough the field is nearby. By default, if `candidates` is left out.
            Counts and censored values cannot have it.
        solver: By default `Exact` up to 3,000 sites, and `Vecchia` beyond; for a plain map with the default
            candidates, up to 500.
        lonlat: Whether coords starts with longitude and latitude in degrees. Distances are then chords in kilometres.
        relative_noise: ``[n]``; observation i has noise variance nugget × relative_noise[i].
        group: A ``torch.distributed`` group whose ranks all make this call. Under `Vecchia` they split the rows, and
            otherwise the candidates.
        device: By default, that of the input.
        dtype: ``torch.float64``, the default, or ``torch.float32``.
        seed: For random folds, and the subset that `propose` takes from large data.
        progress: Whether to show progress bars. By default, long work on a terminal does.

    Example:
        >>> ts.fit(coords, y, X).predict(new_coords, new_X).mean.shape
        torch.Size([5])
    """
    request, work = Request.of(locals()), Work(group, progress)
    model = _check(request, plan, work)(work)
    if message := wrong_total(model):
        warn(message)
    return Stack(model)


@full_precision()
def cross_validate(
    candidates: Iterable[ConjugateGP],
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    bounds: tuple[float, float] | None = None,
    time: Any = None,
    trend: str | None = None,
    varying: Any = None,
    terms: Iterable[Term] | None = None,
    prior: Prior | None = None,
    intercept: bool = True,
    folds: Any = "loo",
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    group: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Distribution:
    """Each observation's prediction from the other folds, under each candidate. The arguments are those of `fit`.

    Returns:
        A distribution with batch shape ``[n, G]``, or ``[n, q, G]``. For the Gaussian it is a Student t, and a
        candidate that cannot be factorised warns and has an infinite mean, so that `stack_densities` and `stack_means`
        give it weight 0.

    Example:
        >>> held_out = ts.cross_validate(candidates, coords, y, X, folds=10)
        >>> ts.stack_densities(held_out.log_prob(y[:, None])).weights.shape
        torch.Size([4])
    """
    if candidates is None:
        raise ValueError("cross_validate needs candidates, such as torchstack.grid or torchstack.propose returns")
    scored = _score(Request.of(locals()), "cross_validate", Work(group, progress))
    return scored.job.family.each(scored.scores.held_out(), scored.job.data.readings)


@full_precision()
def condition(request: Request) -> Stack:
    """`ConjugateGP.condition`, for a request with that one candidate."""
    model = weigh(_score(request, "condition", Work(progress=None)), "single")
    return Stack(replace(model, log_marginal_likelihood=model.log_marginal_likelihood[0]))


def propose(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    bounds: tuple[float, float] | None = None,
    time: Any = None,
    trend: str | None = None,
    varying: Any = None,
    terms: Iterable[Term] | None = None,
    intercept: bool = True,
    lonlat: bool = False,
    relative_noise: Any = None,
    seed: int = 0,
) -> nn.ModuleList:
    """The candidates that `fit` uses by default, the most likely first. The arguments are those of `fit`.

    Rough and smooth Matérn kernels, with one scale and with two, are fitted to the data, with as much anisotropy as
    it supports. They have seen every observation, so their cross-validation scores are optimistic.

    Example:
        >>> stack = ts.fit(coords, y, X, candidates=ts.propose(coords, y, X), local_sill=True)
    """
    if find_family(family).composite == "product":
        raise ValueError(f"family={family!r} has two sets of candidates; propose for 'binomial' and 'lognormal' apart")
    job = _check(Request.of(locals()), _check_trend, Work())
    return nn.ModuleList(propose_for(job.family, job.working, job.recipe, None).candidates)


def _check_trend(job: Job) -> Job:
    check_degrees(apply_prior(None, job.working))
    return job


def _score(request: Request, caller: str, work: Work) -> Scored:
    if find_family(request.family).composite is not None:
        raise ValueError(f"family={request.family!r} is made of several stacks, so {caller} cannot take it; use fit")
    posed = _check(request, pose, work)
    return score_candidates(*candidates_for(posed, work), work)


def _check(request: Request, prepare: Callable[[Job], T], work: Work) -> T:
    """Read a request, `prepare` it and warn of its data. All the ranks must have the same, and all hear of an error."""

    def read() -> tuple[T, dict[str, Any]]:
        check_option(work.progress, "progress", (None, True, False))
        job = read_job(request)
        prepared = prepare(job)
        warn_of_data(job)
        return prepared, {} if work.group is None else _compared_between_ranks(job)

    device = None
    with suppress(ValueError, TypeError, RuntimeError):  # `read` raises it again, where all the ranks hear of it
        device = request.find_device()
    return agree(read, work.group, device)


def _compared_between_ranks(job: Job) -> dict[str, Any]:
    settings = vars(job.recipe) | {"prior": None}
    settings["terms"] = [(term.name, term.variance, term.priors()) for term in job.recipe.terms]
    prior = [torch.empty(0, device="cpu") if value is None else value for value in vars(job.recipe.prior).values()]
    return {"data": job.data, "candidates": job.given, "priors": prior, "folds": job.folds, "options": repr(settings)}
