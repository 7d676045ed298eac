"""Fit averages under a link: linearise them around the posterior, solve again, and repeat. See `models.linearised`."""

from dataclasses import replace

import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components, Predictor, Problem
from ..families import Family
from ..inputs import Sites, Working
from ..models import Linearised, Member, linearise, needs_linearising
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
def _of_averages(predictor: Predictor, family: Family, sites: Sites) -> Linearised:
    """`linearise` for the data. Its points need no kriging, and are left out of the signal."""
    support = sites.support
    assert support is not None
    rows = (support.sizes > 1).nonzero()[:, 0]
    with showing(False):
        shares, *offsets, signal = linearise(predictor, family, sites[rows], is_near=True)
    new, old = (x.new_zeros(len(sites), *x.shape[1:]).index_copy(0, rows, x) for x in offsets)
    return Linearised(support.shares.index_copy(0, support.pieces_of(rows), shares), new, old, signal)


@torch.no_grad()
def relinearised(problem: Problem, candidates: Candidates, lead: int, family: Family) -> tuple[Working, Components]:
    """Around one candidate's posterior. Also return the averages' signals there."""
    working = problem.working
    weights = working.values.new_tensor([g == lead for g in range(len(candidates))])
    predictor = Predictor(problem, candidates, weights, _gram(problem, candidates, [lead]), None)
    shares, offsets, _, signal = _of_averages(predictor, family, working.sites)
    return replace(working, linearised=working.sites.with_shares(shares), offset=offsets[..., 0]), signal


def has_settled(old: Components | None, new: Components) -> bool:
    return old is not None and bool(((new.loc - old.loc) / (new.scale + _UNNOTICED)).square().mean() < _SETTLED**2)


def with_own_offsets(member: Member) -> Member:
    """Candidates differ in how much the field varies within a row, so each needs its own for its map to add up."""
    if not needs_linearising(member.family, member.data.sites):
        return member
    problem, order = member.problem, member.predictor().order
    working, regression = problem.working, problem.regression
    assert working.offset is not None
    offsets = _of_averages(member.predictor(), member.family, working.sites).old_offsets
    shared = regression.split(regression.columns)[1]
    outcomes = shared.expand(len(member.weights), -1, -1).clone()
    outcomes[order] += (working.offset[..., None] - offsets).view(*shared.shape, -1).movedim(-1, 0)
    problem = replace(problem, regression=replace(regression, own_outcomes=outcomes))
    return replace(member, problem=problem, gram=_gram(problem, member.candidates, order))
