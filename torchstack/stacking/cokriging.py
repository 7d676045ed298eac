"""Fit outcomes that are measured at different sites, as one stack of their long form."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..conjugate.regression import FEWEST_DEGREES
from ..families import outcomes_apart
from ..families.gaussian import Gaussian
from ..folds import read_folds
from ..inputs import LongForm, Observations, null_space
from ..models import Cokriging, Stacked
from ..terms.assembly import lacking
from ..terms.between import coregionalise
from .job import Job, with_given_candidates
from .members import with_rival
from .steps import find_candidates, pose, score_candidates
from .weighing import weigh

_MOST_OUTCOMES = 8  # each term has q (q + 1) / 2 parameters
_FEWEST_VALUES = 5  # of each outcome


def plan_cokriging(job: Job) -> Callable[[], Stacked]:
    _check_options(job)
    _check_outcomes(job.data)
    fit_own = _plan_member(job)
    return lambda: with_rival(job, fit_own(), lambda rival: _plan_member(replace(job, family=rival))())


def _plan_member(job: Job) -> Callable[[], Cokriging]:
    recipe, whole, outcomes = job.recipe, job.data, outcomes_apart(job.family, job.data)
    values = [working.values for _, working in outcomes]
    form = LongForm.of(whole, values)
    long, site = form.rows(whole, values), (~whole.y.isnan()).nonzero()[:, 0]
    folds = None if job.folds is None else read_folds(job.folds[site.cpu()], len(long.y), 0)
    terms = coregionalise(recipe.terms, len(values), whole.schema.columns.has_time) if recipe.proposes else recipe.terms
    own_recipe = replace(recipe, terms=terms, folds="stations" if folds is None else "labels")
    own = Job(own_recipe, Gaussian(), long, job.candidates, folds)
    posed = pose(own if recipe.proposes else with_given_candidates(own))
    each = zip(outcomes, form.unit, strict=True)
    log_jacobian = sum(family.log_jacobian(x.readings) - len(x) * unit.log() for (family, x), unit in each)

    def fit() -> Cokriging:
        member = weigh(score_candidates(find_candidates(posed)), recipe.method)
        evidence = member.log_marginal_likelihood + log_jacobian
        family = job.family.with_ceiling(whole.readings) if recipe.has_proposals else job.family
        fields: dict[str, Any] = vars(member) | {"family": family, "log_marginal_likelihood": evidence}
        return Cokriging(**fields, whole=whole)

    return fit


def _check_options(job: Job) -> None:
    job.data.refuse_averages("gaps=True", "fit each outcome on its own rows")
    recipe = job.recipe
    refused = {
        "prior=": not recipe.prior.is_default,
        "dtype=torch.float32": job.data.y.dtype == torch.float32,
        "variance= for a term of the kernel": any(term.variance_given for term in recipe.terms),
        "terms that its candidates lack": any(lacking(recipe.terms, model.kernel) for model in job.candidates),
    }
    for name, is_given in refused.items():
        if is_given:
            raise ValueError(f"gaps=True fits how the outcomes vary together, and cannot take {name}; leave that out")


def _check_outcomes(data: Observations) -> None:
    schema, fewest = data.schema, max(data.flat_design.shape[1] + FEWEST_DEGREES, _FEWEST_VALUES)
    if len(schema.outcomes) > _MOST_OUTCOMES:
        raise ValueError(
            f"gaps=True takes up to {_MOST_OUTCOMES} outcomes, but y has {len(schema.outcomes)}; keep the most useful"
        )
    collinear = len(null_space(data.flat_design.detach().cpu().numpy()))
    for own in data.apart():
        name = own.schema.outcome
        if len(own.y) < fewest:
            raise ValueError(
                f"y has {len(own.y)} measured values of {name!r}, but each outcome needs at least {fewest} for this "
                "trend; drop that outcome" + ", or some covariates, or pass trend='shrunk'" * (fewest > _FEWEST_VALUES)
            )
        if len(unseen := null_space(own.flat_design.detach().cpu().numpy())) > collinear:
            columns = [
                x for x, size in zip(schema.coefficient_names, np.abs(unseen).max(0), strict=True) if size > 1e-9
            ]
            raise ValueError(
                f"where {name!r} is measured, X has a level that never occurs, or a constant or collinear column "
                f"({', '.join(columns)}), so its trend is unknown elsewhere; merge that level, drop that column, or "
                "pass trend='shrunk'"
            )
