"""Fit outcomes that are measured at different sites, as one stack of their long form."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..conjugate.regression import FEWEST_DEGREES
from ..families import link_tensors, outcomes_apart
from ..families.gaussian import Gaussian
from ..folds import read_folds
from ..inputs import Observations, null_space
from ..models import Cokriging, LongForm, Work
from ..terms.between import coregionalise
from .job import Job
from .steps import pose
from .weighing import fit_single

_MOST_OUTCOMES = 8  # each term has q (q + 1) / 2 parameters
_FEWEST_VALUES = 5  # of each outcome


def plan_cokriging(job: Job) -> Callable[[Work], Cokriging]:
    measured = job.data.measured
    assert measured is not None
    _check_outcomes(job.data)
    apart = outcomes_apart(job.family, job.data)
    families, outcomes = [family for family, _ in apart], [family.start(own) for family, own in apart]
    family, form = job.family.with_link(link_tensors(families)), LongForm.of(job.data, outcomes)
    long = form.data(job.data, outcomes)
    folds = None if job.folds is None else read_folds(job.folds[measured.nonzero()[:, 0].cpu()], len(long.y), 0)
    terms = coregionalise(job.recipe.terms, len(outcomes))
    recipe = replace(job.recipe, family=Gaussian.name, terms=terms, folds="stations" if folds is None else "labels")
    posed = pose(Job(recipe, Gaussian(), Gaussian().start(long), (), folds))
    log_jacobian = sum(its.log_jacobian(own.readings) for its, own in zip(families, outcomes, strict=True))

    def fit(work: Work) -> Cokriging:
        stack = fit_single(posed, work)
        evidence = stack.log_marginal_likelihood + log_jacobian - measured.sum(0).to(long.y) @ form.unit.log()
        return Cokriging.of(job.recipe, family, stack, job.data, form, evidence)

    return fit


def _check_outcomes(data: Observations) -> None:
    names, fewest = data.schema.outcomes, max(data.sites.X.shape[1] + FEWEST_DEGREES, _FEWEST_VALUES)
    if len(names) > _MOST_OUTCOMES:
        raise ValueError(
            f"gaps=True takes up to {_MOST_OUTCOMES} outcomes, but y has {len(names)}; keep the most useful"
        )
    assert data.measured is not None
    for name, count in zip(names, data.measured.sum(0).tolist(), strict=True):
        if count < fewest:
            raise ValueError(
                f"y has {count} measured values of {name!r}, but each outcome needs at least {fewest} for this trend; "
                "drop that outcome, or some covariates"
            )
    X = data.sites.X.detach().cpu().numpy()
    for name, rows in zip(names, data.measured.mT.cpu().numpy(), strict=True):
        if len(unseen := null_space(X[rows])) > len(null_space(X)):
            columns = [
                x for x, size in zip(data.schema.coefficient_names, np.abs(unseen).max(0), strict=True) if size > 1e-9
            ]
            raise ValueError(
                f"where {name!r} is measured, X has a level that never occurs, or a constant or collinear column "
                f"({', '.join(columns)}), so its trend is unknown elsewhere; merge that level, or drop that column"
            )
