"""The steps that every stack takes: pose its problem, find its candidates, and cross-validate them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..candidates import Candidates, fixed_sills, read_candidates
from ..conjugate import Problem, Regression, Scores, apply_prior, check_degrees, score, with_sills_from
from ..families import PseudoData, find_pseudo_data
from ..folds import station_folds
from ..inputs import Observations, Working, warn
from ..models import Work
from ..proposals import add_terms, propose_for
from ..runtime.ranks import once, together
from ..runtime.tensors import snapshot
from ..trends import join_trends
from .job import Job


class Posed(NamedTuple):
    """A job whose problem is known to be solvable."""

    job: Job
    problem: Problem


class Scored(NamedTuple):
    """Cross-validated candidates, ready to be weighted, with a message for each iteration that did not converge."""

    job: Job
    problem: Problem
    candidates: Candidates
    scores: Scores
    warnings: tuple[str, ...]


def pose(job: Job) -> Posed:
    """Apply the prior, and choose the folds and the solver. Refuse what cannot be fitted, before any long work."""
    recipe, working = job.recipe, job.working
    regression = apply_prior(recipe.prior, working, fixed_sills(job.given))
    check_degrees(regression, job.folds)
    folds = _whole_stations(job.data, regression) if recipe.folds == "stations" else job.folds
    solver = recipe.solver_for(job.data)
    solver.check_memory(working.sites, folds, 0)
    return Posed(job, Problem(working, regression, solver, folds))


def _whole_stations(data: Observations, regression: Regression) -> Tensor | None:
    """A fold for each station, if stations repeat and none leaves too few rows for the trend."""
    folds = station_folds(data)
    if folds is None or len(folds) - folds.bincount().max() <= regression.trend_degrees:
        return None
    return folds


def candidates_for(posed: Posed, work: Work) -> tuple[Posed, Candidates]:
    """The proposals, or else the given candidates with the recipe's terms; and the problem with any shrunk columns."""
    job, problem = posed
    recipe, working, like = job.recipe, job.working, job.data.y
    if recipe.proposes:
        found = once(lambda: propose_for(job.family, working, recipe, work.progress), work.group, like.device)
        models = read_candidates(found.candidates, job.data)
        if (start := snapshot(found.start, like.device)) is not None:
            job, problem = replace(job, family=start.family), replace(problem, working=start.apply(problem.working))
    else:
        models = add_terms(job.given, recipe, job.family, working, work.group)
    regression = problem.regression.with_shrinkage(join_trends([model.trend for model in models]), working.sites)
    return Posed(job, replace(problem, regression=regression)), models


def score_candidates(posed: Posed, models: Candidates, work: Work) -> Scored:
    """Cross-validate the candidates, after finding any pseudo-data."""
    job, problem = posed
    recipe, working = job.recipe, problem.working
    warnings: list[str] = []
    correction = job.family.log_jacobian(working.readings)
    if working.pseudo:
        found = _iterate(posed, models, work)
        working, correction, warnings = _with_gradients_of(working, found.working), found.correction, found.warnings
        job = replace(job, family=found.family)
        regression = apply_prior(recipe.prior, working, found.sills, problem.regression.shrinkage)
        problem = replace(problem, working=working, regression=regression)
    for message in warnings:
        warn(message)
    if job.unseen is not None:
        problem = with_sills_from(problem, models, job.unseen)
    scores = score(problem, models, work.group, work.progress, recipe.local_sill)
    scores = scores._replace(log_marginal=scores.log_marginal + correction)
    return Scored(job, problem, models, scores, tuple(warnings))


def _iterate(posed: Posed, models: Candidates, work: Work) -> PseudoData:
    """On one rank; or on all, if they can split the rows. One rank's result serves all, to the last bit."""
    job, problem = posed
    group, device = problem.row_group(work.group), problem.working.values.device
    find = partial(find_pseudo_data, job.family, problem, job.recipe.prior, models, job.recipe.has_proposals, group)
    if group is None:
        return once(find, work.group, device)
    found = together(find, group, device)
    return once(lambda: found, group, device)


def _with_gradients_of(start: Working, found: Working) -> Working:
    """The pseudo-data that was found, with the gradients of its start. The iteration itself has none."""
    values = found.values + (start.values - start.values.detach())
    noise = found.relative_noise + (start.relative_noise - start.relative_noise.detach())
    return replace(start, values=values, relative_noise=noise, known_noise=found.known_noise)
