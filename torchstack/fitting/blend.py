"""Fit a family that has alternatives: stack the candidates under each, and then stack those stacks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from ..candidates import Candidates, fixed_sills
from ..conjugate import apply_prior
from ..models import Blend, Work
from ..runtime.ranks import once
from .job import Job
from .steps import Posed, candidates_for, pose
from .weighing import fit_single, solve, tabulate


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
        data = family.start(job.data)
        regression = apply_prior(job.recipe.prior, data, fixed_sills(models), problem.regression.shrinkage)
        yield label, Posed(replace(job, family=family, data=data), replace(problem, data=data, regression=regression))


def _fit_blend(posed: Posed, work: Work) -> Blend:
    job, method, readings = posed.job, posed.job.recipe.method, posed.job.data.readings
    posed, models = candidates_for(posed, work)
    parts = {label: fit_single(each, work, models) for label, each in pose_alternatives(posed, models)}

    table = torch.stack([tabulate(part.held_out, readings, method) for part in parts.values()], -1)
    rows = slice(None) if job.unseen is None else job.unseen
    result = once(lambda: solve(table[rows], readings.y[rows], method), work.group, readings.y.device)
    shares = result.weights.to(readings.y)

    gap = torch.stack([result.gap, *(part.gap for part in parts.values())]).amax()
    each = torch.stack([part.log_marginal_likelihood for part in parts.values()])
    evidence = each.logsumexp(0) - math.log(len(parts))  # the alternatives are equally likely beforehand
    kept = {label: part for (label, part), share in zip(parts.items(), shares.tolist(), strict=True) if share > 0}
    return Blend.of(job.recipe, kept, shares[shares > 0], gap, evidence)
