"""Find pseudo-data by expectation propagation (Minka, 2001; Rasmussen and Williams, 2006, section 3.6).

Each reading is replaced by a normal pseudo-observation. A sweep predicts each row from all the others, and lets the
family choose the pseudo-observation that moves that prediction as the reading does. All rows are updated at once.
The objective is how far a whole step would still move the predictions. Steps shorten whenever that grows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP
from ..conjugate import (
    Components,
    Prior,
    Problem,
    Scores,
    apply_prior,
    bind,
    none_factorised,
    posterior,
    score_together,
)
from ..findings import Finding
from ..inputs import Working
from ..solvers import Solver
from .base import Family, log_score

MOST_SWEEPS = 100
MOST_SILL_STEPS = 20
_TOLERANCE = 0.01  # the root mean square change of the held-out predictions, in their standard deviations
_STEP_SIZE = 0.8


class PseudoData(NamedTuple):
    """What the iteration found.

    Attributes:
        family: With any settings fitted.
        sills: Each candidate's σ², if they are fixed.
        correction: What the readings add to the pseudo-data's log likelihood.
        findings: One for each part of the iteration that did not converge.
    """

    family: Family
    working: Working
    sills: Tensor | None
    correction: Tensor
    findings: tuple[Finding, ...]


class Iteration:
    """The one driver of every working problem. It keeps one system, and so its neighbours, while `working` improves."""

    def __init__(self, family: Family, working: Working, prior: Prior | None, solver: Solver) -> None:
        self.family, self.working, self.prior, self.solver = family, working, prior, solver
        self.system = bind(solver, working)
        self.sills: dict[ConjugateGP, Tensor] = {}  # estimates, where known noise needs one and none is given

    def sill(self, model: ConjugateGP) -> Tensor | None:
        """A candidate's fixed σ², given or estimated. None if it is conjugate."""
        if model.sill is not None or self.working.known_noise is None:
            return model.sill
        return self.sills.setdefault(model, self.working.values.var().clamp_min(1e-24))

    def score(self, model: ConjugateGP) -> Scores:
        """Leave each row out under one candidate. If its sill is estimated, also improve that by one step."""
        shrinkage = None if model.trend is None else model.trend.shrinkage
        regression = apply_prior(self.prior, self.working, self.sill(model), shrinkage)
        problem = Problem(self.working, regression, self.solver, None)
        self.system.use_noise(self.working.relative_noise)
        log_variances = None if shrinkage is None else shrinkage.log_variances
        noise_ratio, rate = model.noise_ratio[None], regression.rates(1)
        scores = score_together(problem, self.system, None, [model.kernel], noise_ratio, rate, False, log_variances)
        if model in self.sills and scores.ok:
            self.sills[model] = self._better_sill(problem, scores, self.sills[model])
        return scores

    def _better_sill(self, problem: Problem, scores: Scores, sill: Tensor) -> Tensor:
        """Multiply σ² by the misfit over the degrees of freedom, each less the known noise's part of it.

        The two are equal where the likelihood's derivative in σ² is 0.
        """
        known, (n, p) = self.working.known_noise, self.working.observations.flat_design.shape
        assert known is not None
        variance = scores.scale.flatten().square() + known
        errors = self.working.values - scores.loc.flatten()
        misfit = posterior.update(problem.regression, scores.gram[0], n, problem.regression.rate).misfit[0] / sill
        misfit = misfit - (known * (errors / variance).square()).sum()
        degrees = (n - p - (known / variance).sum()).clamp_min(1)
        return (sill * (misfit / degrees).clamp(0.05, 20)).clamp_min(1e-24)

    def converge_sill(self, model: ConjugateGP) -> tuple[Scores, bool]:
        """Score a candidate until any estimated sill stops changing. Also return whether it did."""
        for _ in range(MOST_SILL_STEPS):
            before = self.sill(model)
            scores = self.score(model)
            if before is None or model not in self.sills or (self.sills[model] / before).log().abs() < _TOLERANCE:
                return scores, True
        return scores, False

    def converge(self, model: ConjugateGP, sweeps: int, smooth: bool = False) -> Scores | None:
        """Improve the data under one candidate. If they stop changing, return its scores on them.

        A `smooth` run takes every sweep, and with one step size, so that autograd gives its exact gradient.
        """
        step_size, last, last_change = _STEP_SIZE, None, torch.inf
        for _ in range(sweeps):
            scores = self.score(model)
            if not scores.ok and smooth:
                raise none_factorised([model])
            if not scores.ok:
                return None
            held_out = Components(*(field[..., 0] for field in scores.held_out()))
            change = torch.inf if last is None or smooth else _change(last, held_out) / step_size
            overshot = change > last_change  # as rows that are updated together can
            before, self.family = self.family, self.family.refit(self.working, held_out)
            if change < _TOLERANCE / _STEP_SIZE and _have_settled(before, self.family):
                return scores
            step_size = max(step_size / 2, 0.05) if overshot else min(1.2 * step_size, _STEP_SIZE)
            self.working = _damped(self.working, self.family.refine(self.working, held_out), step_size)
            last, last_change = held_out, change
        return None

    def _log_scores(self, scores: Scores) -> Tensor:
        readings = self.working.readings
        return log_score(self.family.each(scores.held_out(), readings), readings[..., None])

    def correction(self, scores: Scores) -> Tensor:
        """The sum of each reading's held-out log score, less that of its pseudo-observation."""
        working, held_out = self.working, scores.held_out()
        inflation = working.relative_noise / working.readings.relative_noise.clamp_min(1e-300)
        extra_noise = (scores.nugget[0] * (inflation[:, None] - 1)).squeeze(1)
        if working.known_noise is not None:
            extra_noise = extra_noise + working.known_noise
        pseudo = held_out._replace(scale=(held_out.scale.square() + extra_noise[..., None]).sqrt()).each()
        return self._log_scores(scores).sum() - pseudo.log_prob(working.values[..., None]).sum()


def _have_settled(old: Family, new: Family) -> bool:
    each = zip(old.settings.values(), new.settings.values(), strict=True)
    return all(x is y or np.allclose(x, y, rtol=_TOLERANCE, atol=0) for x, y in each)


def _change(old: Components, new: Components) -> float:
    shift = (new.loc - old.loc) / new.scale
    stretch = (new.scale / old.scale).log()
    return (shift.square() + stretch.square()).mean().sqrt().item()


def _damped(old: Working, new: Working, step_size: float) -> Working:
    """Go part of the way to new pseudo-data: in its natural parameters, or else in the log of its relative noise."""
    if old.known_noise is None or new.known_noise is None:
        return replace(new, relative_noise=old.relative_noise ** (1 - step_size) * new.relative_noise**step_size)
    total = (step_size * old.known_noise + (1 - step_size) * new.known_noise).clamp_min(1e-300)
    values = old.values.lerp(new.values, step_size * old.known_noise / total)
    return replace(new, values=values, known_noise=old.known_noise * (new.known_noise / total))


@torch.no_grad()
def find_pseudo_data(family: Family, problem: Problem, prior: Prior, models: Candidates, ranked: bool) -> PseudoData:
    """Find one set of pseudo-data for all the candidates: the likeliest one's, which is first if they are `ranked`."""
    iteration, leads = Iteration(family, problem.working, prior, problem.solver), list(models)
    if not ranked and len(models) > 1:
        iteration.converge(models[len(models) // 2], 3)
        leads.sort(key=lambda model: -iteration.converge_sill(model)[0].log_marginal.item())
    for lead in leads:  # the noise changes with each sweep, so a factorisation can fail on the way
        settled = iteration.converge(lead, MOST_SWEEPS)
        # An estimated sill has moved since, and so has data that did not settle.
        scores = iteration.score(lead) if settled is None or lead in iteration.sills else settled
        if scores.ok:
            break
    else:
        raise none_factorised(models)
    correction, findings = iteration.correction(scores), []
    if settled is None:
        findings.append(Finding("unsettled", sweeps=MOST_SWEEPS))
    if iteration.sills and (left := [g for g, model in enumerate(models) if not iteration.converge_sill(model)[1]]):
        findings.append(Finding("unsettled sills", steps=MOST_SILL_STEPS, candidates=left))
    sills = [sill for sill in map(iteration.sill, models) if sill is not None]
    fixed = torch.stack(sills) if sills else None
    return PseudoData(iteration.family, iteration.working, fixed, correction, tuple(findings))
