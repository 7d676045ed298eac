"""Fit a family that has alternatives: stack the candidates under each, and then stack those stacks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..candidates import Candidates, fixed_sills
from ..conjugate import apply_prior
from ..models import Blend, Single, Work
from ..runtime.ranks import once
from .job import Job
from .steps import Posed, candidates_for, pose
from .weighing import fit_single, solve, tabulate

_WORSE_TOTAL = 0.03  # of the observed total; a blend of families may miss it by this much more than its best part


def plan_blend(job: Job) -> Callable[[Work], Blend]:
    posed = pose(job)
    return lambda work: _fit_blend(posed, work)


def pose_alternatives(posed: Posed, models: Candidates) -> Iterator[tuple[str, Posed]]:
    """The problem under each of its family's alternatives, by label. Most families have only themselves."""
    job, problem = posed
    for label, family in job.family.alternatives(job.data.readings).items():
        if family is job.family:
            yield label, posed
            continue
        own = job.under(family, job.data)
        regression = apply_prior(job.recipe.prior, own.working, fixed_sills(models), problem.regression.shrinkage)
        yield label, Posed(own, replace(problem, working=own.working, regression=regression))


def _fit_blend(posed: Posed, work: Work) -> Blend:
    posed, models = candidates_for(posed, work)
    parts = {label: fit_single(each, work, models) for label, each in pose_alternatives(posed, models)}
    shares, gap = _share_out(posed.job, parts, work)
    each = torch.stack([part.log_marginal_likelihood for part in parts.values()])
    evidence = each.logsumexp(0) - math.log(len(parts))  # the alternatives are equally likely beforehand
    return Blend.of(posed.job.recipe, _with_shares(parts, shares), shares[shares > 0], gap, evidence)


def fit_families(problems: list[Posed], work: Work) -> Blend:
    """Fit the same rows under several families, each with its own proposals, and stack those stacks."""
    job = problems[0].job
    parts = {posed.job.family.name: fit_single(posed, work) for posed in problems}
    shares, gap = _share_out(job, parts, work)
    shares = _keep_total(shares, parts, job.data.y)
    kept = _with_shares(parts, shares)
    evidence = torch.cat([part.log_marginal_likelihood for part in kept.values()])
    return Blend.of(job.recipe, kept, shares[shares > 0], gap, evidence)


def _share_out(job: Job, parts: dict[str, Single], work: Work) -> tuple[Tensor, Tensor]:
    """The parts' shares, and the largest gap of any weights."""
    method, readings = job.recipe.method, job.data.readings
    table = torch.stack([tabulate(part.held_out, readings, method) for part in parts.values()], -1)
    rows = slice(None) if job.unseen is None else job.unseen
    result = once(lambda: solve(table[rows], readings.y[rows], method), work.group, readings.y.device)
    return result.weights.to(readings.y), torch.stack([result.gap, *(part.gap for part in parts.values())]).amax()


def _keep_total(shares: Tensor, parts: dict[str, Single], y: Tensor) -> Tensor:
    """Move the shares towards the part whose held-out total is best, until the blend's is nearly as good.

    A part whose means are far too high can spoil every total, yet cost no log score.
    """
    with torch.no_grad():
        errors = torch.stack([part.held_out.mean.sum() / y.sum() - 1 for part in parts.values()])
        best = errors.abs().argmin()
        excess = (shares @ errors).abs() - errors[best].abs()
        kept = _WORSE_TOTAL / excess.clamp_min(_WORSE_TOTAL)
    return shares * kept + (1 - kept) * (torch.arange(len(shares), device=y.device) == best)


def _with_shares(parts: dict[str, Single], shares: Tensor) -> dict[str, Single]:
    return {label: part for (label, part), share in zip(parts.items(), shares.tolist(), strict=True) if share > 0}
