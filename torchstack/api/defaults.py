"""Check the caller's arguments, and resolve every default, once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..candidates import list_candidates
from ..conjugate import read_prior
from ..diagnostics import findings_of_data
from ..families import Family, name_model, read_outcome
from ..findings import having_warned, refuse_or_warn, warn
from ..folds import read_folds
from ..inputs import (
    Observations,
    Request,
    as_count,
    check_alignment,
    check_option,
    merge_stations,
    split_stations,
    with_averaged_nugget,
)
from ..inputs.observations import TRENDS
from ..recipe import Recipe, is_plain_map
from ..runtime.batching import showing
from ..runtime.ranks import among, require_same
from ..solvers import read_solver
from ..stacking import Job, plan, to_be_dealt, with_given_candidates
from ..terms import Term
from ..terms.choice import bind_terms, list_terms
from ..terms.factors import SameStation
from ..terms.kernel import TermSum, has_stations
from ..trends import TrendTerm, bind_trend_terms
from ..weights import read_optimizer

T = TypeVar("T")
_AUTO = "gaussian", "student", "lognormal", "boxcox", "logit", "hurdle", "poisson", "binomial"  # with their rivals


@contextmanager
def prepared(request: Request, prepare: Callable[[Job], T]) -> Iterator[T]:
    """Read a request, `prepare` it, and warn of its data. The block then runs among its ranks, and shows its bars."""
    device = None
    with suppress(ValueError, TypeError, RuntimeError):  # `read_job` raises it again, where all the ranks hear of it
        device = request.find_device()
    with among(request.group, device), showing(request.progress):
        job = read_job(request)
        result = prepare(job)
        refuse_or_warn(*findings_of_data(job.family, job.data, job.recipe.gaps))
        if request.group is not None:
            require_same(**_compared_between_ranks(job))
        yield result


def _compared_between_ranks(job: Job) -> dict[str, Any]:
    settings = vars(job.recipe) | {"prior": None, "optimizer": job.recipe.optimizer is None, "family": job.family.name}
    settings["terms"] = [(term.name, term.variance, term.priors()) for term in job.recipe.terms]
    prior = [torch.empty(0, device="cpu") if value is None else value for value in vars(job.recipe.prior).values()]
    return {
        "data": job.data,
        "candidates": job.proposals or job.candidates,
        "priors": prior,
        "folds": job.folds,
        "options": repr(settings),
    }


def read_job(request: Request) -> Job:
    """The terms and the trend come first, since they decide how X is read."""
    if isinstance(request.family, str) and request.family == "auto":
        return _read_auto(request)
    if request.candidates is not None:
        request = replace(request, candidates=list_candidates(request.candidates))
    own_terms = next((model.trend.terms for model in request.candidates or () if model.trend is not None), ())
    terms = list_terms(own_terms if request.terms is None else request.terms, request.varying)
    groups = [column for term in terms if isinstance(term, TrendTerm) for column in term.groups]
    request = replace(request, terms=terms, varying=None, trend=_allowed_trend(request))
    return make_job(request, *read_outcome(request, groups))


def _read_auto(request: Request) -> Job:
    """The job of the first family that takes the request, with the names of all that do."""
    for name in ("candidates", "prior", "gaps"):
        if getattr(request, name) not in (None, False):
            raise ValueError(f"family='auto' fits each family in its own way, and cannot take {name}=; name a family")
    jobs, refusals = {}, []
    for name in _AUTO:
        try:
            with having_warned():
                jobs[name] = read_job(replace(request, family=name))
                plan(jobs[name])
        except ValueError as error:
            jobs.pop(name, None)
            refusals.append((name, error))
    if not jobs:
        wanted = "binomial" if request.trials is not None else "hurdle" if request.exposure is not None else "gaussian"
        raise dict(refusals)["logit" if request.bounds is not None else wanted]
    if "hurdle" in jobs and ("poisson" in jobs or "lognormal" in jobs):  # either has all that it would have
        del jobs["hurdle"]
    names = ("binomial",) if "binomial" in jobs else tuple(jobs)
    job = read_job(replace(request, family=names[0]))
    return replace(job, recipe=replace(job.recipe, families=names))


def _allowed_trend(request: Request) -> str | None:
    """The data chooses the trend only if the prior and the candidates are left out. Candidates may have their own."""
    trend, prior = request.trend, read_prior(request.prior)
    if trend is None and request.prior is None and request.candidates is None:
        return None
    if trend is None:
        kinds = [model.trend.kind for model in request.candidates or () if model.trend is not None]
        has_flat_prior = prior.beta_mean is None and prior.beta_cov is None
        return max(kinds, key=TRENDS.index) if kinds and has_flat_prior else "linear"
    if trend in ("shrunk", "flexible") and (prior.beta_mean is not None or prior.beta_cov is not None):
        raise ValueError(f"trend={trend!r} fits the prior of the slopes; leave out the prior's beta_mean and beta_cov")
    return trend


def make_job(request: Request, family: Family, data: Observations) -> Job:
    """As `read_job`, for data that has been read."""
    check_option(request.method, "method", ("densities", "means"))
    check_option(request.local_sill, "local_sill", (None, True, False))
    check_option(request.spatial, "spatial", (True, False))
    for name in () if request.spatial else ("candidates", "gaps", "local_sill"):
        if getattr(request, name) not in (None, False):
            raise ValueError(f"{name}= is about the field, which spatial=False leaves out; drop one of the two")
    check_alignment(coords=request.coords, y=request.y, X=request.X, folds=request.folds)
    proposes, seed = request.candidates is None, as_count(request.seed, "seed", 0)
    given = () if request.candidates is None else list_candidates(request.candidates)
    has_proposals = all(model.proposed_for for model in given)

    listed = list_terms(request.terms, request.varying)
    terms = [term for term in listed if not isinstance(term, TrendTerm)]
    trend_terms = bind_trend_terms([term for term in listed if isinstance(term, TrendTerm)], data)
    if has_proposals or any(has_stations(model.kernel) for model in given) or any(map(_has_stations, terms)):
        data = merge_stations(data)
        warn(split_stations(data))
    if has_proposals and request.spatial and family.counts and family.has_nugget and request.relative_noise is None:
        data = with_averaged_nugget(data)
    summands, data = bind_terms(terms, data, proposes, request.spatial)
    if request.local_sill and not request.gaps and family.start(data).known_noise is not None:
        cause = name_model(family.name, data.censored)
        raise ValueError(f"{cause} fixes the sill, so it cannot have local_sill=True")

    if request.local_sill and data.sites.support is not None:
        raise ValueError("averages say little of how rough the field is nearby, so they cannot have local_sill=True")

    labels = read_folds("loo" if request.folds is None else request.folds, len(data.y), seed)
    suits_local_sill = has_proposals and request.spatial and data.sites.support is None
    local_sill = suits_local_sill if request.local_sill is None else request.local_sill
    is_plain = is_plain_map(summands, data) and not any(isinstance(model.kernel, TermSum) for model in given)
    is_plain = is_plain or data.sites.support is not None  # whose dense matrices would cost the square of their nodes
    recipe = Recipe(
        gaps=request.gaps,
        terms=summands,
        proposes=proposes,
        has_proposals=has_proposals,
        prior=read_prior(request.prior),
        method=request.method,
        optimizer=read_optimizer(request.optimizer),
        folds=_name_folds(request.folds, labels, has_proposals),
        local_sill=local_sill,
        solver=read_solver(request.solver, default_map=has_proposals and is_plain and not request.gaps),
        seed=seed,
        trend_terms=trend_terms,
        finds_time_terms=has_proposals and (request.trend != "linear" or any(model.trend for model in given)),
        search_terms=summands if proposes else bind_terms(terms, data, True)[0] if has_proposals else (),
    )
    job = Job(recipe, family, data, given, labels)
    if request.gaps:  # its candidates are for its long form
        return job
    job = to_be_dealt(job)
    return with_given_candidates(job) if job.candidates else job


def _has_stations(term: Term) -> bool:
    return any(isinstance(factor, SameStation) for factor in term.summand(True).factors)


def _name_folds(folds: Any, labels: Tensor | None, has_proposals: bool) -> str | int:
    if folds is None and has_proposals:
        return "stations"
    if labels is None:
        return "loo"
    return int(folds) if isinstance(folds, Integral) else "labels"
