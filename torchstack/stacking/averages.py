"""Fit averages under a link: linearise them around the posterior, solve again, and repeat. See `models.linearised`."""

from dataclasses import replace

import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components, Predictor, Problem
from ..families import Family
from ..inputs import Working
from ..models import Member, linearise, needs_linearising
from ..runtime.batching import showing

MOST_LINEARISATIONS = 12
_SETTLED = 0.1  # the root mean square change in the rows' signals, in their standard deviations
_UNNOTICED = 0.02  # on the model's scale; no row counts as surer than this


def _gram(problem: Problem, candidates: Candidates, which: list[int]) -> Tensor:
    """Each candidate's M'K⁻¹M, or 0 if it is not wanted."""
    regression, system, each = problem.regression, problem.bind(), {}
    for g in which:
        model, rate = candidates[g], regression.rates(len(candidates))[[g]]
        own = replace(problem, regression=replace(regression, columns=regression.columns_for(g)))
        variances = None if regression.shrinkage is None else regression.shrinkage.log_variances[[g]]
        each[g] = own.products(system, [model.kernel], model.noise_ratio[None], rate, variances, False).gram[0]
    return torch.stack([each.get(g, 0 * each[which[0]]) for g in range(len(candidates))])


@torch.no_grad()
def relinearised(problem: Problem, candidates: Candidates, lead: int, family: Family) -> tuple[Working, Components]:
    """Around one candidate's posterior. Also return the averages' signals there."""
    weights = (torch.arange(len(candidates)) == lead).to(problem.working.values)
    predictor = Predictor(problem, candidates, weights, _gram(problem, candidates, [lead]), None)
    with showing(False):
        sites, offsets, signal = linearise(predictor, family, problem.working.sites)
    return replace(problem.working, linearised=sites, offset=offsets[..., 0]), signal


def has_settled(old: Components | None, new: Components) -> bool:
    return old is not None and bool(((new.loc - old.loc) / (new.scale + _UNNOTICED)).square().mean() < _SETTLED**2)


def with_own_offsets(member: Member) -> Member:
    """Candidates differ in how much the field varies within a row, so each needs its own for its map to add up."""
    problem, order = (
        member.problem,
        member.predictor().order if needs_linearising(member.family, member.data.sites) else [],
    )
    if len(order) < 2:
        return member
    working, regression = problem.working, problem.regression
    assert working.offset is not None
    with torch.no_grad(), showing(False):
        offsets = linearise(member.predictor(), member.family, working.sites, keep_shares=True).offsets
    shared = regression.split(regression.columns)[1]
    outcomes = shared.expand(len(member.weights), -1, -1).clone()
    outcomes[order] += (working.offset[..., None] - offsets).view(*shared.shape, -1).movedim(-1, 0)
    problem = replace(problem, regression=replace(regression, own_outcomes=outcomes))
    return replace(member, problem=problem, gram=_gram(problem, member.candidates, order))
