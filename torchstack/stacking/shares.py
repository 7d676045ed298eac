"""The shares of members and of whole fits, from their held-out predictions in the units of y."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from ..distributions import Mixture, mean_beyond, miscalibration
from ..inputs import Readings
from ..models import Member, Targets
from ..runtime.ranks import once
from .averages import with_whole_count
from .job import Job, has_rivals
from .weighing import solve, some_rows, tabulate

_WORSE_TOTAL = 0.03  # of the observed total; a stack may miss it by this much more than its best member does
_BY_CHANCE = 4  # in log score; a calibrated prediction seems to lack this much once in twenty times
_STEPS = 4
_NEGLIGIBLE = 0.002  # and this much more for each row


@once
def share_out(job: Job, held_out: Sequence[Mixture]) -> tuple[Tensor, Tensor]:
    """The shares, and their gap.

    A member whose means are far too high can spoil every total, yet cost no log score. So a default fit's shares must
    keep the held-out total. The shares that do are a polytope, whose corners are stacked as the members would be.
    """
    method, rows = job.recipe.method, slice(None) if job.unseen is None else job.unseen
    readings, held_out = job.data.readings[rows], [own[rows] for own in held_out]
    # What was not measured gets a stand-in, which all the members predict alike.
    gaps, filled = readings.y.isnan(), readings.y.where(~readings.y.isnan(), readings.y.nanmedian(0).values)
    table = torch.stack([tabulate(own, replace(readings, y=filled), method) for own in held_out], -1)
    table = table.where(~gaps[..., None], filled[..., None] * (method == "means"))
    corners = torch.eye(len(held_out), dtype=table.dtype, device=table.device)
    if job.recipe.has_proposals:
        corners = _corners(torch.stack([_error_of_total(own, readings) for own in held_out]))
        table = table @ corners.mT if method == "means" else _mixed(table, corners)
    result = solve(table, filled, job.recipe)
    return result.weights.to(corners) @ corners, result.gap


def _mixed(log_scores: Tensor, corners: Tensor) -> Tensor:
    return (log_scores[..., None, :] + corners.where(corners > 0, 1).log()).where(corners > 0, -math.inf).logsumexp(-1)


def _error_of_total(held_out: Mixture, readings: Readings) -> Tensor:
    return _errors_of_totals(held_out, readings).mean()


def _errors_of_totals(held_out: Mixture, readings: Readings) -> Tensor:
    """Each outcome's, as a share of it. A censored value is taken at its mean beyond the limit.

    An outcome with gaps is often measured just where another is high. Its means then rightly fall short.
    """
    y, mean, weight = readings.y, held_out.mean, readings.weights_in_total
    if readings.censored is not None and (rows := readings.censored != 0).any():
        y = y.masked_scatter(rows, mean_beyond(held_out[rows], y[rows], readings.censored[rows]))
    error, total = (weight * (mean - y)).where(~y.isnan(), 0).sum(0), (weight * y.abs()).nansum(0)
    error = error.where(~y.isnan().any(0), error.relu())
    return (error / total.clamp_min(torch.finfo(y.dtype).eps)).nan_to_num(1e30, 1e30)


def _corners(errors: Tensor) -> Tensor:
    """``[corners, members]``: each member that keeps the total, and each pair's mixtures that only just do."""
    limit, alone = errors.abs().amin() + _WORSE_TOTAL, torch.eye(len(errors), dtype=errors.dtype, device=errors.device)
    found = list(alone[errors.abs() <= limit])
    for bound in (-limit, limit):
        below, above = ((sign * (errors - bound) > 0).nonzero()[:, 0].tolist() for sign in (-1, 1))
        for i, j in product(below, above):
            found.append(alone[i].lerp(alone[j], (bound - errors[i]) / (errors[j] - errors[i])))
    return torch.stack(found)


def keeping_total(job: Job, members: dict[str, Member]) -> dict[str, Member]:
    """If none of a default fit's members keeps the total, move each one's intercept until it only just does."""
    if not (has_rivals(job) and job.family.keeps_total and job.data.schema.intercept):
        return members
    if job.data.schema.has_areas:  # their map must add up to them, whatever it would do for new ones
        return {label: with_whole_count(member) for label, member in members.items()}
    steps = once(_steps_to_total)(members)
    return {label: members[label].moved(step) for label, step in steps.items()} or members


@once
@torch.no_grad()
def step_to_total(held_out: Mixture, readings: Readings) -> Tensor:
    """The least change in the log of the means that keeps the total."""
    excess = _error_of_total(held_out, readings).clamp_min(-0.99).log1p()
    return excess.clamp(-_WORSE_TOTAL, _WORSE_TOTAL) - excess


@torch.no_grad()
def _steps_to_total(members: dict[str, Member]) -> dict[str, Tensor]:
    first = next(iter(members.values()))
    readings, folds = first.data.readings, first.folds_by_site()
    rows = slice(None) if (some := some_rows(readings.y)) is None else some

    limit = _WORSE_TOTAL + 2 / (len(readings.y) if folds is None else int(folds.max()) + 1)  # few folds err by chance
    own_rows = Targets(first.data.sites[rows], readings[rows].size)

    def in_logs(prediction: Mixture) -> Tensor:
        return _errors_of_totals(prediction, readings[rows]).clamp_min(-0.99).log1p()

    def excess(member: Member) -> Tensor:
        """In the log of each outcome's total.

        Held-out means cannot foresee a lone hot spot, which the map itself has. So a shortfall counts only as far as
        the map at the sites has it too.
        """
        found = in_logs(member.held_out_by_site()[rows])
        if (found >= -limit).all():
            return found
        return found.maximum(in_logs(member.predict(own_rows, "outcome")).clamp_max(-limit))

    errors = {label: excess(member) for label, member in members.items()}
    if any((error.abs() <= limit).all() for error in errors.values()) or not (readings.y > 0).any(0).all():
        return {}
    steps = {}
    for label, error in errors.items():
        goal = error.clamp(-limit, limit)
        steps[label] = goal - error
        for _ in range(_STEPS):  # a log total rises with the intercept, by about as much
            steps[label] = steps[label] + goal - excess(members[label].moved(steps[label]))
    return steps


@once
@torch.no_grad()
def suffices(held_out: Mixture, readings: Readings) -> bool:
    """True if other noise has nothing to add: it keeps the total, and its held-out levels are uniform."""
    if (rows := some_rows(readings.y)) is not None:
        held_out, readings = held_out[rows], readings[rows]
    keeps_total, y = _error_of_total(held_out, readings).abs() <= _WORSE_TOTAL, readings.y
    if y.isnan().any():
        held_out, y = held_out[~y.isnan()], y[~y.isnan()]
    return bool(keeps_total & (miscalibration(held_out, y, readings.censored) < _BY_CHANCE / len(y) + _NEGLIGIBLE))
