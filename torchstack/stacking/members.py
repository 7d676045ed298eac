"""Fit a family's members, and find their shares."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from ..families import Family
from ..families.rivals import rival_of
from ..models import Member, Stacked
from .job import Job, has_rivals, with_given_candidates
from .shares import keeping_total, share_out, suffices
from .steps import Posed, find_candidates, pose, score_candidates
from .weighing import weigh


def fit_stack(posed: Posed) -> Stacked:
    """All the steps after `pose`."""
    recipe, method = posed.recipe, posed.recipe.method
    each = find_candidates(_with_own_proposals(posed)).members()
    members = {label: weigh(score_candidates(own), method) for label, own in each.items()}
    if "" not in members:  # they have the same candidates, and are equally likely beforehand
        evidence = torch.stack([x.log_marginal_likelihood for x in members.values()]).logsumexp(0) - math.log(len(each))
        return _stack(posed, members, evidence)

    def fit_rival(rival: Family) -> Member:
        job = Job(recipe, rival, posed.data, (), posed.folds, posed.unseen, proposals=posed.proposals)
        return weigh(score_candidates(find_candidates(_with_own_proposals(pose(job)))), method)

    return with_rival(posed, members[""], fit_rival)


def with_rival(job: Job, own: Member, fit_rival: Callable[[Family], Member]) -> Stacked:
    """The family's own member, stacked with one that has other noise if that has anything to add."""
    rival = rival_of(job.family, job.data, job.recipe.gaps) if has_rivals(job) else None
    if rival is None:
        return Stacked.alone(keeping_total(job, {"": own})[""], job.recipe, job.recipe.method)
    members = {own.family.name: own}
    if not suffices(own.held_out_by_site(), job.data.readings):
        members[rival.name] = fit_rival(rival)
    return _stack(replace(job, family=own.family), members, None)


def _with_own_proposals(posed: Posed) -> Posed:
    """With those of any dealt proposals that are for its family. A member with no candidates searches for its own."""
    own = [model for model in posed.proposals if model.proposed_for == posed.family.name]
    if own:
        posed = replace(posed, candidates=with_given_candidates(replace(posed, candidates=own)).candidates)
        return posed.under(posed.family, posed.problem.working)
    return posed if posed.candidates else replace(posed, recipe=posed.recipe.searching())


def _stack(job: Job, members: dict[str, Member], evidence: torch.Tensor | None) -> Stacked:
    """Of those that get a share. Without `evidence`, each has its own candidates."""
    members = keeping_total(job, members)
    shares, gap = share_out(job, [member.held_out_by_site() for member in members.values()])
    kept = {label: member for (label, member), share in zip(members.items(), shares.tolist(), strict=True) if share > 0}
    return Stacked.of(
        kept,
        shares[shares > 0],
        recipe=job.recipe,
        family=job.family,
        method=job.recipe.method,
        gap=torch.stack([gap, *(member.gap for member in members.values())]).amax(),
        log_marginal_likelihood=torch.cat([x.log_marginal_likelihood for x in kept.values()])
        if evidence is None
        else evidence,
    )
