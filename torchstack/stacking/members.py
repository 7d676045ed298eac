"""Fit a family's members, and find their shares."""

import math
from dataclasses import replace

import torch

from ..models import Stacked
from .job import Job
from .steps import Posed, find_candidates, score_candidates
from .weighing import share_out, weigh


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

    shares, gap = share_out(posed, members, keep_total=not same_candidates)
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
        gap=gap,
        log_marginal_likelihood=evidence,
    )
