"""Fit a family's members, and find their shares."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..models import Member, Stacked
from ..runtime.ranks import once
from .job import Job
from .steps import Posed, find_candidates, score_candidates
from .weighing import solve, tabulate, weigh

_WORSE_TOTAL = 0.03  # of the observed total; a stack of families may miss it by this much more than its best member


def fit_stack(posed: Posed, *given: Job) -> Stacked:
    """All the steps after `pose`. A member whose family has one of the `given` jobs takes that one's candidates."""
    method, families = posed.recipe.method, posed.family.members(posed.data).values()
    same_candidates = all(family.name == posed.family.name for family in families)
    each = find_candidates(posed).members() if same_candidates else posed.members()
    for job in given:
        each[job.family.name] = replace(each[job.family.name], recipe=job.recipe, candidates=job.candidates)
    members = {
        label: weigh(score_candidates(own if same_candidates else find_candidates(own)), method)
        for label, own in each.items()
    }
    if "" in members:
        return Stacked.alone(members[""], posed.recipe, method)

    readings, rows = posed.data.readings, slice(None) if posed.unseen is None else posed.unseen
    table = torch.stack([tabulate(member.held_out, readings, method) for member in members.values()], -1)
    result = solve(table[rows], readings.y[rows], method)
    shares = result.weights.to(readings.y)
    shares = shares if same_candidates else _keep_total(shares, members, readings.y)
    kept = {label: member for (label, member), share in zip(members.items(), shares.tolist(), strict=True) if share > 0}
    if same_candidates:  # the members are equally likely beforehand
        evidence = torch.stack([x.log_marginal_likelihood for x in members.values()]).logsumexp(0) - math.log(len(each))
    else:
        evidence = torch.cat([member.log_marginal_likelihood for member in kept.values()])
    return Stacked.of(
        kept,
        shares[shares > 0],
        recipe=posed.recipe,
        family=posed.family,
        method=method,
        gap=torch.stack([result.gap, *(member.gap for member in members.values())]).amax(),
        log_marginal_likelihood=evidence,
    )


@once
def _keep_total(shares: Tensor, members: dict[str, Member], y: Tensor) -> Tensor:
    """Move the shares towards the member whose held-out total is best, until the stack's is nearly as good.

    A member whose means are far too high can spoil every total, yet cost no log score.
    """
    with torch.no_grad():
        errors = torch.stack([member.held_out.mean.sum() / y.sum() - 1 for member in members.values()])
        best = errors.abs().argmin()
        excess = (shares @ errors).abs() - errors[best].abs()
        kept = _WORSE_TOTAL / excess.clamp_min(_WORSE_TOTAL)
    return shares * kept + (1 - kept) * (torch.arange(len(shares), device=y.device) == best)
