"""Fit averages under a link: linearise them around the posterior, solve again, and repeat. See `models.linearised`."""

from dataclasses import replace

import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components, Predictor, Problem
from ..distributions import CERTAIN
from ..families import Family
from ..findings import Finding, warn
from ..inputs import Sites, Working
from ..models import Linearised, Member, linearise, needs_linearising
from ..runtime.batching import showing
from ..runtime.ranks import once

MOST_LINEARISATIONS = 12
_SETTLED = 0.1  # the root mean square change in the rows' signals, in their standard deviations
_STEPS = 3
_LONGEST = 4  # of a step, over the gap that it is to close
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
def relinearised(
    problem: Problem, candidates: Candidates, lead: int, family: Family, step: float
) -> tuple[Working, Components]:
    """A `step` of the way to one candidate's posterior. Also return the averages' signals there."""
    working = problem.working
    weights = working.values.new_tensor([g == lead for g in range(len(candidates))])
    predictor = Predictor(problem, candidates, weights, _gram(problem, candidates, [lead]), None)
    shares, offsets, _, signal = _of_averages(predictor, family, working.sites)
    offset = offsets[..., 0]
    if working.offset is not None and working.sites.support is not None:
        shares, offset = working.sites.support.shares.lerp(shares, step), working.offset.lerp(offset, step)
    return replace(working, linearised=working.sites.with_shares(shares), offset=offset), signal


def has_settled(old: Components | None, new: Components) -> bool:
    return old is not None and bool(((new.loc - old.loc) / (new.scale + _UNNOTICED)).square().mean() < _SETTLED**2)


def with_own_offsets(member: Member) -> Member:
    """Candidates differ in how much the field varies within a row, so each needs its own for its map to add up."""
    if not needs_linearising(member.family, member.data.sites):
        return member
    working, regression, order = member.problem.working, member.problem.regression, member.predictor().order
    assert working.offset is not None and working.sites.support is not None
    shared, offsets = regression.split(regression.columns)[1], working.offset[..., None]
    gap, step, is_average = None, offsets, working.sites.support.sizes > 1
    for _ in range(MOST_LINEARISATIONS):
        found = _of_averages(member.predictor(), member.family, working.sites)
        last, gap = gap, found.old_offsets - offsets  # by how much each row's map misses its signal
        # In a hot spot a step closes only a part of its gap, so the next is longer (Aitken, 1926).
        step = gap if last is None else gap * (step / (last - gap)).nan_to_num(1).clamp(1, _LONGEST)
        offsets, outcomes = offsets + step, shared.expand(len(member.weights), -1, -1).clone()
        outcomes[order] += (working.offset[..., None] - offsets).view(*shared.shape, -1).movedim(-1, 0)
        problem = replace(member.problem, regression=replace(regression, own_outcomes=outcomes))
        member = replace(member, problem=problem, gram=_gram(problem, member.candidates, order))
        misses = gap[is_average] - gap[is_average].median(0).values  # what all rows share only lifts the map
        if (misses.abs() < found.signal.scale + _UNNOTICED).all():
            return member
    finding = Finding("unsettled averages", steps=MOST_LINEARISATIONS)
    warn(finding)
    return replace(member, findings=(*member.findings, finding))


@torch.no_grad()
def _step_to_whole_count(member: Member) -> Tensor:
    working, readings = member.problem.working, member.data.readings
    assert working.known_noise is not None and readings.size is not None
    loc, scale = member.left_out()
    gain = scale.square() / (scale.square() + working.known_noise[:, None])
    loc, scale, step = (
        loc.lerp(working.values[:, None], gain),
        scale * (1 - gain).clamp_min(1e-12).sqrt(),
        loc.new_zeros(()),
    )
    for _ in range(_STEPS):
        signal = Components(loc.new_tensor(CERTAIN), loc + step, scale, 0 * loc)
        total = readings.size @ member.family.response(signal, member.weights[member.weights > 0]).mean
        step = step + (readings.y.sum() / total).log()
    return step


def with_whole_count(member: Member) -> Member:
    """Move the intercept until the rows' posterior means sum to their counts, as they do under the true posterior.

    A normal posterior has too long a tail where counts are 0, which can add a tenth to the total.
    """
    if not (member.family.counts and member.family.has_nugget and member.data.y.any()):
        return member
    return member.moved(once(_step_to_whole_count)(member))
