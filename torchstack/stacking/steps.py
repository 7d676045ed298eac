"""The steps that every member takes: pose its problem, find its candidates, and cross-validate them."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..candidates import fixed_sills, read_candidates
from ..conjugate import Problem, Regression, Scores, apply_prior, check_degrees, score, with_sills_from
from ..families import Family, find_pseudo_data
from ..findings import Finding, having_warned, warn
from ..folds import station_folds
from ..inputs import Observations, Working
from ..models import needs_linearising
from ..proposals import add_terms, propose_for
from ..runtime.ranks import once
from ..runtime.tensors import snapshot
from ..trends import join_trends
from .averages import MOST_LINEARISATIONS, has_settled, relinearised
from .job import Job

_WHOLE_STEPS = 3  # linearisations that have not settled by then are swinging, and take half steps
_MOVED = 0.1  # the spread of the offsets of averages, over that of their values


@dataclass(frozen=True, kw_only=True)
class Posed(Job):
    """A job whose problem is known to be solvable."""

    problem: Problem

    def under(self, family: Family, working: Working, sills: Tensor | None = None) -> Self:
        """With another working problem for the same rows, and with any `sills` in place of the candidates' own."""
        sills = fixed_sills(self.candidates) if sills is None else sills
        regression = apply_prior(self.recipe.prior, working, sills, self.problem.regression.shrinkage)
        return replace(self, family=family, problem=replace(self.problem, working=working, regression=regression))

    def members(self) -> dict[str, Self]:
        """One for each of its family's, by label."""
        families = self.family.members(self.data.readings)
        return {label: self if x is self.family else self.under(x, x.start(self.data)) for label, x in families.items()}

    @property
    def has_local_sill(self) -> bool:
        return self.recipe.local_sill and self.problem.working.known_noise is None


@dataclass(frozen=True, kw_only=True)
class Scored(Posed):
    """Its candidates are cross-validated. There is a finding for each iteration that did not converge."""

    scores: Scores
    findings: tuple[Finding, ...]


def pose(job: Job) -> Posed:
    """Apply the prior, and choose the folds and the solver. Refuse what cannot be fitted, before any long work."""
    recipe, working = job.recipe, job.family.start(job.data)
    regression = apply_prior(recipe.prior, working, fixed_sills(job.candidates))
    check_degrees(regression, job.folds)
    folds = _whole_stations(job.data, regression) if recipe.folds == "stations" else job.folds
    solver = recipe.solver_for(job.data)
    solver.check_memory(working.sites, folds, 0)
    return Posed(**vars(job), problem=Problem(working, regression, solver, folds))


def _whole_stations(data: Observations, regression: Regression) -> Tensor | None:
    """A fold for each station, if stations repeat and none leaves too few rows for the trend."""
    folds = station_folds(data)
    if folds is None or len(folds) - folds.bincount().max() <= regression.trend_degrees:
        return None
    return folds


def find_candidates(posed: Posed) -> Posed:
    """With the proposals, or else the given candidates with the recipe's terms; and with any shrunk columns."""
    found = _with_candidates(posed)
    sites = posed.data.sites
    if not (posed.recipe.proposes and needs_linearising(posed.family, sites)) or sites.support is None:
        return found
    if sites.support.X.equal(sites.X[sites.support.owner]):  # the field alone makes small offsets
        return found
    found = _linearised(found, most=2)
    working = found.problem.working
    assert working.offset is not None
    if (working.offset.std(0) < _MOVED * working.values.std(0)).all():
        return found
    return _with_candidates(posed.under(found.family, working))  # the search saw a problem too unlike this one


def _with_candidates(posed: Posed) -> Posed:
    recipe, family, working = posed.recipe, posed.family, posed.problem.working
    if recipe.proposes:
        found = once(propose_for)(family, working, recipe)
        models = read_candidates(found.candidates, posed.data)
        if (start := snapshot(found.start, working.values.device)) is not None:
            family, working = start.family, start.apply(working)
    else:
        models = add_terms(posed.candidates, recipe, family, working)
    regression = posed.problem.regression.with_shrinkage(join_trends([model.trend for model in models]), working.sites)
    problem = replace(posed.problem, working=working, regression=regression)
    return replace(posed, family=family, candidates=models, problem=problem)


def _with_pseudo_data(posed: Posed) -> tuple[Posed, Tensor | float, tuple[Finding, ...]]:
    """If it needs any. Also return what the readings add to its log likelihood, and what did not converge."""
    recipe, problem = posed.recipe, posed.problem
    if not problem.working.pseudo:
        return posed, posed.family.log_jacobian(problem.working.readings), ()
    iterate = once(find_pseudo_data, jointly=problem.solver.splits_rows)
    family, working, sills, correction, findings = iterate(
        posed.family, problem, recipe.prior, posed.candidates, recipe.has_proposals
    )
    return posed.under(family, _with_gradients_of(problem.working, working), sills), correction, findings


def _linearised(posed: Posed, most: int = MOST_LINEARISATIONS) -> Posed:
    """With averages linearised around the likeliest candidate. `with_own_offsets` mends what that leaves."""
    last, lead = None, 0 if posed.recipe.has_proposals or len(posed.candidates) == 1 else None
    for done in range(most):
        posed = _with_pseudo_data(posed)[0]
        problem, family = posed.problem, posed.family
        if lead is None:
            with having_warned():
                lead = int(score(problem, posed.candidates).log_marginal.argmax())
        bounded = family.with_ceiling(posed.data.readings) if posed.recipe.has_proposals else family
        working, signal = once(relinearised)(
            problem, posed.candidates, lead, bounded, 1 if done < _WHOLE_STEPS else 0.5
        )
        posed = posed.under(family, _with_gradients_of(problem.working, working))
        if has_settled(last, signal):
            break
        last = signal
    return posed


def score_candidates(posed: Posed) -> Scored:
    """Cross-validate the candidates, after finding any pseudo-data."""
    recipe, models = posed.recipe, posed.candidates
    if needs_linearising(posed.family, posed.data.sites):
        posed = _linearised(posed)
    posed, correction, findings = _with_pseudo_data(posed)
    warn(*findings)
    if posed.unseen is not None and not posed.problem.regression.fixed:
        posed = replace(posed, problem=with_sills_from(posed.problem, models, posed.unseen))
    if recipe.has_proposals:
        posed = replace(posed, family=posed.family.with_ceiling(posed.data.readings))
    scores = score(posed.problem, models, posed.has_local_sill)
    posed = replace(posed, family=posed.family.after_scoring(posed.problem.working, scores))
    return Scored(
        **vars(posed), scores=scores._replace(log_marginal=scores.log_marginal + correction), findings=findings
    )


def _with_gradients_of(start: Working, found: Working) -> Working:
    """The pseudo-data that was found, with the gradients of its start. The iteration itself has none."""
    values = found.values + (start.values - start.values.detach())
    noise = found.relative_noise + (start.relative_noise - start.relative_noise.detach())
    fields = {name: getattr(found, name) for name in ("known_noise", "linearised", "offset")}
    return replace(start, values=values, relative_noise=noise, **fields)
