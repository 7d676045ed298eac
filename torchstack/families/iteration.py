"""Find pseudo-data by expectation propagation: leave each row out, match its moments, and update all rows at once."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP
from ..conjugate import Components, Prior, Problem, Scores, apply_prior, none_factorised, posterior, score_together
from ..inputs import Data
from ..solvers import Solver
from .base import Family, log_score

MOST_SWEEPS = 100
_TOLERANCE = 0.01  # the root mean square change of the held-out predictions, in their standard deviations
_STEP = 0.8
_MOST_SILL_STEPS = 20


class Settled(NamedTuple):
    """Pseudo-data, the candidates' fixed sills if any, and what the readings add to their log likelihood."""

    data: Data
    sills: Tensor | None
    correction: Tensor
    converged: bool


class Iteration:
    """Keeps one system, and so its neighbours, while `data` improves. Call it without gradients."""

    def __init__(self, family: Family, data: Data, prior: Prior | None, solver: Solver) -> None:
        self.family, self.data, self.prior, self.solver = family, data, prior, solver
        self.system = solver.bind(data.sites)
        self.sills: dict[ConjugateGP, Tensor] = {}  # estimates, where known noise needs one and none is given

    def sill(self, model: ConjugateGP) -> Tensor | None:
        if model.sill is not None or self.data.known_noise is None:
            return model.sill
        return self.sills.setdefault(model, self.data.y.var().clamp_min(1e-24))

    def score(self, model: ConjugateGP) -> Scores:
        """Leave-one-out. An estimated sill also takes a step."""
        sill = self.sill(model)
        problem = Problem(self.data, apply_prior(self.prior, self.data, sill), self.solver, None)
        self.system.use_noise(self.data.sites.relative_noise)
        rate = problem.regression.rates(1)
        scores = score_together(problem, self.system, None, [model.kernel], model.noise_ratio[None], rate)
        if model in self.sills and scores.ok:
            self.sills[model] = self._better_sill(problem, scores, self.sills[model])
        return scores

    def _better_sill(self, problem: Problem, scores: Scores, sill: Tensor) -> Tensor:
        """The misfit over the degrees of freedom, each without the known noise's part. It settles at the likeliest."""
        known, (n, p) = self.data.known_noise, self.data.sites.X.shape
        assert known is not None
        total = scores.scale.flatten().square() + known
        misfit = posterior.update(problem.regression, scores.gram[0], n, problem.regression.rate).misfit[0] / sill
        own = misfit - (known * ((self.data.y - scores.loc.flatten()) / total).square()).sum()
        return (sill * (own / (n - p - (known / total).sum()).clamp_min(1)).clamp(0.05, 20)).clamp_min(1e-24)

    def settle_sill(self, model: ConjugateGP) -> Scores:
        for _ in range(_MOST_SILL_STEPS):
            before, scores = self.sill(model), self.score(model)
            if before is None or model not in self.sills or (self.sills[model] / before).log().abs() < _TOLERANCE:
                break
        return scores

    def settle(self, model: ConjugateGP, sweeps: int) -> bool:
        """Improve the data under one candidate, and return whether they have stopped changing."""
        step, last, last_change = _STEP, None, torch.inf
        for _ in range(sweeps):
            scores = self.score(model)
            if not scores.ok:
                return False
            held_out = Components(*(field[:, 0] for field in scores.held_out()))
            change = torch.inf if last is None else _change(last, held_out) / step
            if change < _TOLERANCE / _STEP:
                return True
            # Rows that are updated together can overshoot together.
            step = max(step / 2, 0.05) if change > last_change else min(1.2 * step, _STEP)
            self.data = _part_way(self.data, self.family.refine(self.data, held_out), step)
            last, last_change = held_out, change
        return False

    def correction(self, scores: Scores) -> Tensor:
        """Each reading's held-out log score, less that of its pseudo-observation."""
        data, held_out = self.data, scores.held_out()
        exact = log_score(self.family.each(held_out, data.readings), data.readings[..., None])
        inflation = data.sites.relative_noise / data.readings.relative_noise.clamp_min(1e-300)
        extra = scores.nugget.flatten() * (inflation - 1) + (0 if data.known_noise is None else data.known_noise)
        pseudo = held_out._replace(scale=(held_out.scale.square() + extra[:, None]).sqrt()).each()
        return (exact - pseudo.log_prob(data.y[:, None])).sum()


def _change(old: Components, new: Components) -> float:
    return (((new.loc - old.loc) / new.scale).square() + (new.scale / old.scale).log().square()).mean().sqrt().item()


def _part_way(old: Data, new: Data, step: float) -> Data:
    """A step in each pseudo-observation's precision and in its pull, or in the log of its relative noise."""
    if old.known_noise is None or new.known_noise is None:
        noise = old.sites.relative_noise ** (1 - step) * new.sites.relative_noise**step
        return replace(new, sites=replace(new.sites, relative_noise=noise))
    weight = (step * old.known_noise + (1 - step) * new.known_noise).clamp_min(1e-300)
    y = old.y.lerp(new.y, step * old.known_noise / weight)
    return replace(new, y=y, known_noise=old.known_noise * (new.known_noise / weight))


@torch.no_grad()
def settle(family: Family, problem: Problem, prior: Prior | None, models: Candidates, ranked: bool) -> Settled:
    """One set of pseudo-data for all the candidates: that of the likeliest, which comes first if they are `ranked`."""
    iteration, leads = Iteration(family, problem.data, prior, problem.solver), list(models)
    if not ranked and len(models) > 1:
        iteration.settle(models[len(models) // 2], 3)
        leads.sort(key=lambda model: -iteration.settle_sill(model).log_marginal.item())
    for lead in leads:  # the noise changes with each sweep, so a factorisation can fail on the way
        converged = iteration.settle(lead, MOST_SWEEPS)
        if (scores := iteration.score(lead)).ok:
            break
    else:
        raise none_factorised(models)
    correction = iteration.correction(scores)
    for model in models if iteration.sills else ():
        iteration.settle_sill(model)
    sills = [sill for sill in map(iteration.sill, models) if sill is not None]
    return Settled(iteration.data, torch.stack(sills) if sills else None, correction, converged)
