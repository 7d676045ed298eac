"""Check the caller's arguments, and resolve every default, once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Self, cast

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP, fixed_sills, list_candidates, read_candidates, takes_covariates
from ..conjugate import Prior, read_prior
from ..families import Family, check_sills, name_model, read_outcome, warnings_of
from ..folds import read_folds
from ..inputs import (
    Given,
    Observations,
    Working,
    as_count,
    check_alignment,
    check_option,
    merge_stations,
    split_stations,
    warn,
)
from ..recipe import Recipe, is_plain_map
from ..solvers import Solver, read_solver
from ..terms import Term
from ..terms.assembly import lacking
from ..terms.base import Summand
from ..terms.choice import bind_terms, label_term, list_terms
from ..terms.factors import SameStation
from ..terms.kernel import TermSum, has_stations, terms_in
from ..trends import TrendTerm, bind_trend_terms, suit_together


@dataclass(frozen=True, kw_only=True)
class Request(Given):
    """The arguments of `fit` that decide its result, unchecked. Each entry point builds one."""

    varying: Any = None
    terms: Iterable[Term] | None = None
    candidates: Iterable[ConjugateGP] | None = None
    prior: Prior | None = None
    method: str = "densities"
    folds: Any = None
    local_sill: bool | None = None
    solver: Solver | None = None
    seed: int = 0

    @classmethod
    def of(cls, arguments: dict[str, Any], **others: Any) -> Self:
        """From an entry point's ``locals()``, so that its keywords are spelt out only in its signature."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments} | others)


@dataclass(frozen=True)
class Job:
    """A recipe, and the checked data to apply it to.

    Attributes:
        working: As the family starts it.
        given: The caller's candidates. There are none if the recipe proposes them.
        folds: A label for each row; or None, for leave-one-out and for folds that follow the stations.
        unseen: A mask of the rows that alone set the sills and the weights, if only some do.
    """

    recipe: Recipe
    family: Family
    working: Working
    given: Candidates
    folds: Tensor | None
    unseen: Tensor | None = None

    @property
    def data(self) -> Observations:
        return self.working.observations

    def under(self, family: Family, data: Observations, **recipe: Any) -> "Job":
        """The job for a part of the model, which has this family, these rows, and any changes to the recipe."""
        return replace(
            self, recipe=replace(self.recipe, family=family.name, **recipe), family=family, working=family.start(data)
        )


def read_job(request: Request) -> Job:
    """The terms and the trend come first, since they decide how X is read."""
    terms = list_terms(request.terms, request.varying)
    if request.candidates is not None:
        request = replace(request, candidates=list_candidates(request.candidates))
    if request.gaps is True:
        request = _for_cokriging(request, terms)
    groups = [column for term in terms if isinstance(term, TrendTerm) for column in term.groups]
    request = replace(request, terms=terms, varying=None, groups=groups, trend=_allowed_trend(request))
    return make_job(request, *read_outcome(request))


def _for_cokriging(request: Request, terms: list[Term]) -> Request:
    """Co-kriging has its own terms and candidates, a linear trend, and one sill."""
    given = {
        "candidates=": request.candidates is not None,
        "prior=": request.prior is not None,
        "terms= or varying=": bool(terms),
        f"trend={request.trend!r}": request.trend in ("shrunk", "flexible"),
        "local_sill=True": request.local_sill is True,
        "dtype=torch.float32": request.dtype == torch.float32,
    }
    for name, is_given in given.items():
        if is_given:
            raise ValueError(f"gaps=True fits a model of its own, which cannot take {name}; leave that out")
    return replace(request, trend=request.trend or "linear", local_sill=request.local_sill or False)


def _allowed_trend(request: Request) -> str | None:
    """The data chooses the trend only if the prior and the candidates are left out. Candidates may have their own."""
    trend, prior = request.trend, read_prior(request.prior)
    if trend is None and request.prior is None and request.candidates is None:
        return None
    if trend is None:
        kinds = {"linear" if model.trend is None else model.trend.kind for model in request.candidates or ()}
        return kinds.pop() if len(kinds) == 1 and prior.beta_mean is None and prior.beta_cov is None else "linear"
    if trend in ("shrunk", "flexible") and (prior.beta_mean is not None or prior.beta_cov is not None):
        raise ValueError(f"trend={trend!r} fits the prior of the slopes; leave out the prior's beta_mean and beta_cov")
    return trend


def warn_of_data(job: Job) -> None:
    for message in warnings_of(job.family, job.data):
        warn(message)


def make_job(request: Request, family: Family, data: Observations) -> Job:
    """As `read_job`, for data that has been read."""
    check_option(request.method, "method", ("densities", "means"))
    check_option(request.local_sill, "local_sill", (None, True, False))
    check_alignment(coords=request.coords, y=request.y, X=request.X, folds=request.folds)
    proposes, seed = request.candidates is None, as_count(request.seed, "seed", 0)
    given = () if request.candidates is None else list_candidates(request.candidates)
    has_proposals = all(model.proposed for model in given)

    listed = list_terms(request.terms, request.varying)
    terms = [term for term in listed if not isinstance(term, TrendTerm)]
    trend_terms = bind_trend_terms([term for term in listed if isinstance(term, TrendTerm)], data)
    if has_proposals or any(has_stations(model.kernel) for model in given) or any(map(_has_stations, terms)):
        data = merge_stations(data)
        for message in split_stations(data):
            warn(message)
    summands, data = bind_terms(terms, data, proposes)
    if not proposes:
        given = read_candidates(given, data)
        _check_candidates(given, summands, family, data)
        if not suit_together([model.trend for model in given], data.schema, trend_terms):
            for model in given:
                model.trend = None  # to be fitted again
    working = family.start(data)
    if request.local_sill and working.known_noise is not None:
        cause = name_model(family.name, data.censored)
        raise ValueError(f"{cause} fixes the sill, so it cannot have local_sill=True")

    labels = read_folds("loo" if request.folds is None else request.folds, len(data.y), seed)
    local_sill = has_proposals if request.local_sill is None else request.local_sill
    is_plain = is_plain_map(summands, data) and not any(isinstance(model.kernel, TermSum) for model in given)
    recipe = Recipe(
        family=family.name,
        terms=summands,
        proposes=proposes,
        has_proposals=has_proposals,
        prior=read_prior(request.prior),
        method=request.method,
        folds=_name_folds(request.folds, labels, has_proposals),
        local_sill=local_sill and working.known_noise is None,
        solver=read_solver(request.solver, default_map=has_proposals and is_plain and not request.gaps),
        seed=seed,
        trend_terms=trend_terms,
    )
    return Job(recipe, family, working, given, labels)


def _has_stations(term: Term) -> bool:
    return any(isinstance(factor, SameStation) for factor in term.summand(True).factors)


def _name_folds(folds: Any, labels: Tensor | None, has_proposals: bool) -> str | int:
    if folds is None and has_proposals:
        return "stations"
    if labels is None:
        return "loo"
    return int(folds) if isinstance(folds, Integral) else "labels"


def _check_candidates(models: Candidates, summands: tuple[Summand, ...], family: Family, data: Observations) -> None:
    check_sills(type(family), models)
    if fixed_sills(models) is not None and data.y.ndim > 1:
        raise ValueError("each of several outcomes has a sill of its own, so the candidates cannot have sill=")
    family.check_candidates(models)
    mismatches = (message for g, model in enumerate(models) for message in _check_terms(model, g, summands, data))
    for message in dict.fromkeys(mismatches):
        warn(message)


def _check_terms(model: ConjugateGP, g: int, summands: tuple[Summand, ...], data: Observations) -> Iterator[str]:
    """Refuse candidate g if it was proposed with other terms than the fit's. Yield a warning for a lesser mismatch."""
    if takes_covariates(model.kernel):
        for summand in lacking(summands, model.kernel):
            label = label_term(summand.name, summand.covariates, data)
            raise ValueError(
                f"candidate {g} was proposed with other terms than {label!r}; pass those of propose, in the same order"
            )
        theirs, ours = list(model.kernel.covariate_names), data.schema.kernel_covariate_names
        if theirs and data.schema.covariates.named and theirs != ours:
            yield f"the candidates' terms were fitted to the columns {theirs}, but are used for {ours}"
    held = {(term.name, term.covariates): term.variance for term in terms_in(model.kernel)}
    for summand in summands:
        variance = held.get((summand.name, summand.covariates))
        if (
            summand.variance_given
            and variance is not None
            and abs(variance.item() / cast(float, summand.variance) - 1) > 1e-6
        ):
            label = label_term(summand.name, summand.covariates, data)
            yield f"the candidates hold the term {label!r} already, and keep their variance; pass variance= to propose"
