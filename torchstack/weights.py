"""Stacking weights for any models, from their held-out predictions.

A batch of B tables is solved at once, on its own device. Below, a number for each table has the shape ``[B, 1]``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .findings import Finding, warn
from .inputs import as_count, as_tensor, describe_rows, find_device
from .runtime.derivatives import change_in
from .runtime.modes import full_precision, recording_gradients

TOLERANCE = 1e-8  # a larger gap warns
_LAST_BARRIER = 1e-15

Optimizer = Callable[[list[Tensor]], torch.optim.Optimizer]


@dataclass(frozen=True)
class Weights:
    """The result of `stack_densities` or `stack_means`. Each field has the table's batch shape ``[...]``.

    Attributes:
        weights: ``[..., G]``, on the simplex.
        objective: The stacked mean log density, or the stacked mean squared error.
        gap: A bound on the objective's distance from its optimum; for means, relative to the objective.
        steps: The optimiser's steps.

    Example:
        >>> bool(ts.stack_means([[0, 1], [0, 1]], [0.2, 0.4]).gap < 1e-8)
        True
    """

    weights: Tensor
    objective: Tensor
    gap: Tensor
    steps: Tensor


def stack_densities(log_density: Any, *, optimizer: Optimizer | None = None, max_steps: int = 200) -> Weights:
    """Maximise the mean log density of the mixture, mean_i log Σ_g w_g p_ig. Differentiable.

    Args:
        log_density: ``[..., n, G]``, the held-out log density of each observation under each model. May hold −inf.
        optimizer: Makes a ``torch.optim`` optimiser for the softmax logits, such as
            ``functools.partial(torch.optim.Adam, lr=0.1)``. The default, Newton's method, is far more accurate.
        max_steps: The most steps to take. A gap above 1e-8 at the end warns.

    Example:
        >>> density = torch.tensor([[0.9, 0.1]] * 3 + [[0.1, 0.9]])
        >>> ts.stack_densities(density.log()).weights
        tensor([0.8125, 0.1875], dtype=torch.float64)
    """
    table = _read_table(log_density, "log_density")
    _refuse((table.isnan() | table.isposinf()).any(-1), "log_density has NaN or +inf")
    _refuse(table.isneginf().all(-1), "log_density is -inf for every model")
    return _solve(_Densities, table, optimizer, max_steps)


def stack_means(means: Any, y: Any, *, optimizer: Optimizer | None = None, max_steps: int = 200) -> Weights:
    """Minimise the mean squared error of the weighted mean, mean_i (y_i − Σ_g w_g m_ig)². Differentiable.

    Args:
        means: ``[..., n, G]``, the held-out mean of each observation under each model. A column that is all
            infinite, which is how `cross_validate` marks a failed candidate, gets weight 0.
        y: ``[..., n]``.
        optimizer: As in `stack_densities`.
        max_steps: As in `stack_densities`.

    Example:
        >>> ts.stack_means([[0, 1], [0, 1]], [0.2, 0.4]).weights
        tensor([0.7000, 0.3000], dtype=torch.float64)
    """
    table, outcome = _read_table(means, "means"), as_tensor(y, "y")
    if outcome.shape[-2:] == (table.shape[-2], 1):
        outcome = outcome[..., 0]
    if outcome.ndim == 0 or outcome.shape != table.shape[:-1][-outcome.ndim :]:
        raise ValueError(f"y has shape {list(outcome.shape)}, but means has shape {list(table.shape)}")
    failed = table.isinf().all(-2, keepdim=True)
    _refuse((~table.isfinite() & ~failed).any(-1) | failed.all(-1), "means has missing or infinite values")
    return _solve(_Means, table - outcome.to(table.device)[..., None], optimizer, max_steps)


class _Densities:
    """Minus the mean log density, with each row scaled so that its best model has density 1."""

    def __init__(self, log_density: Tensor) -> None:
        self.peak = log_density.detach().amax(2, keepdim=True)
        self.table = (log_density - self.peak).exp()

    def expand(self, w: Tensor) -> "_Expansion":
        density = self.table @ w[..., None]
        ratio, loss = self.table / density, -density.log().mean(1)
        return _Expansion(loss, -ratio.mean(1), ratio.mT @ ratio / ratio.shape[1], torch.ones_like(loss))

    def objective(self, w: Tensor) -> Tensor:
        return (self.peak + (self.table @ w[..., None]).log()).mean((1, 2))


class _Means:
    """The mean squared error."""

    def __init__(self, errors: Tensor) -> None:
        self.table = errors.masked_fill(errors.isinf(), 0)
        self.hessian = 2 * self.table.mT @ self.table / errors.shape[1]
        self.squares = self.hessian.detach().diagonal(dim1=1, dim2=2) / 2
        self.best = self.squares.where(self.squares > 0, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=1)

    def expand(self, w: Tensor) -> "_Expansion":
        error = self.table @ w[..., None]
        loss = error.square().mean(1)
        # A perfect fit leaves nothing to be relative to, and rounding errors scale with the columns in use.
        unit = loss.maximum(1e-6 * self.best + 1e-18 * _dot(w, self.squares)).detach()
        return _Expansion(loss, 2 * (error.mT @ self.table)[:, 0] / error.shape[1], self.hessian, unit)

    def objective(self, w: Tensor) -> Tensor:
        return (self.table @ w[..., None]).square().mean((1, 2))


_Problem = _Densities | _Means


class _Expansion(NamedTuple):
    """The loss around some weights, and the size to which its gap is relative."""

    loss: Tensor
    gradient: Tensor
    hessian: Tensor
    unit: Tensor

    def where(self, mask: Tensor, other: "_Expansion") -> "_Expansion":
        return _Expansion(
            *(x.where(mask if x.ndim == 2 else mask[..., None], y) for x, y in zip(self, other, strict=True))
        )

    def gap(self, w: Tensor, usable: Tensor) -> Tensor:
        """The most that the tangent plane falls on the simplex. The loss is convex, so it falls no further."""
        fall = _dot(w, self.gradient) - self.gradient.where(usable, torch.inf).amin(1, keepdim=True)
        return (fall.minimum(self.loss) / self.unit).clamp_min(0)  # nor does the loss fall below 0


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _normalised(w: Tensor) -> Tensor:
    return w / w.sum(1, keepdim=True)


def read_optimizer(optimizer: Any) -> Optimizer | None:
    if optimizer is not None and not callable(optimizer):
        example = "functools.partial(torch.optim.Adam, lr=0.1)"
        raise TypeError(f"optimizer must make an optimiser from parameters, as {example} does; got {optimizer!r:.60}")
    return optimizer


def _read_table(value: Any, name: str) -> Tensor:
    find_device(None, value)
    table = as_tensor(value, name, finite=False)
    if table.ndim < 2 or 0 in table.shape:
        raise ValueError(f"{name} must have shape [..., n, G], with no empty dimension; got {list(table.shape)}")
    return table


def _refuse(bad: Tensor, problem: str) -> None:
    if bad.any():
        raise ValueError(f"{problem} in {describe_rows(bad.reshape(-1, bad.shape[-1]).any(0))}")


@full_precision()
def _solve(kind: type[_Problem], tables: Tensor, optimizer: Optimizer | None, max_steps: int) -> Weights:
    """A model that has no finite value in a table is not `usable` there, and keeps a weight of exactly 0."""
    as_count(max_steps, "max_steps")
    read_optimizer(optimizer)
    batch, tables = tables.shape[:-2], tables.reshape(-1, *tables.shape[-2:])
    with recording_gradients(optimizer is not None):
        problem, usable = kind(tables.detach().clone()), tables.isfinite().any(1)
        if optimizer is None:
            found, steps = _newton(problem, usable, max_steps)
        else:
            found, steps = _descend(problem, usable, optimizer, max_steps)
    pruned = _normalised(found * (found > 1e-9))  # a model without weight then costs nothing at prediction time
    w = pruned.where(problem.expand(pruned).gap(pruned, usable) <= TOLERANCE / 10, found)
    at = problem.expand(w)
    gap = at.gap(w, usable)
    if tables.requires_grad:
        w = _differentiable(problem := kind(tables), w, at)
    if not (worst := gap.max().item()) <= TOLERANCE:
        warn(Finding("unsettled weights", gap=worst, tolerance=TOLERANCE))
    return Weights(w.view(*batch, -1), problem.objective(w).view(batch), gap.view(batch), steps.view(batch))


def _newton_step(w: Tensor, at: _Expansion, barrier_curvature: Tensor | float, force: Tensor) -> Tensor:
    """In the logits, d = Δw/w. The matrix has a border, which keeps Σw = 1."""
    matrix = pad(w[..., None] * at.hessian * (w / at.unit)[:, None], (0, 1, 0, 1))
    matrix[:, -1, :-1] = matrix[:, :-1, -1] = w
    # The relative term keeps repeated columns solvable once the barrier is lost in rounding.
    matrix.diagonal(dim1=1, dim2=2)[:, :-1].mul_(1 + 4e-15).add_(barrier_curvature)
    return torch.linalg.solve_ex(matrix, pad(force, (0, 1))[..., None]).result[:, :-1, 0]


def _newton(problem: _Problem, usable: Tensor, max_steps: int) -> tuple[Tensor, Tensor]:
    """Damped Newton steps on the logits, under a log barrier that shrinks to nothing.

    The gradient in a logit vanishes with its weight, so first-order methods lose models that the optimum needs.
    Tracking each constraint's multiplier (`slack`) lets the barrier fall tenfold or more at every step. A table whose
    step is no gain tries half of it in the next round, so no table waits for another.
    """
    w, count = _normalised(usable.to(problem.table)), usable.sum(1, keepdim=True)
    at, steps = problem.expand(w), torch.zeros_like(count)
    slack = (at.gap(w, usable) + _LAST_BARRIER) * at.unit
    shrink, damping = torch.full_like(slack, 0.1), torch.ones_like(slack)
    while True:
        curvature = w * slack / at.unit
        duality = curvature.sum(1, keepdim=True) / count
        is_tight = (duality < 2 * _LAST_BARRIER) | (at.loss < 1e-12 * at.unit)
        goes_on = ~(is_tight & (at.gap(w, usable) < TOLERANCE / 100)) & (steps < max_steps)
        if not goes_on.any():
            return w, steps
        barrier = (shrink * duality).clamp_min(_LAST_BARRIER)
        curvature = curvature.where(usable, barrier)
        force = barrier * usable - w * (at.gradient - _dot(w, at.gradient)) / at.unit
        move = _newton_step(w, at, curvature, force)
        slack_move = barrier / curvature - 1 - move
        length, slack_length = (-0.99 / x.amin(1, keepdim=True).clamp_max(-0.99) for x in (move, slack_move))
        change = (length := length * damping) * move
        there = problem.expand(trial := _normalised(w.addcmul(w, change)))
        rise = (there.loss - at.loss) / at.unit - barrier * change.log1p().sum(1, keepdim=True)
        taken = goes_on & ((rise <= 1e-9) | ~(length >= 1e-6))
        w, at, steps = trial.where(taken, w), there.where(taken, at), steps + taken
        slack = slack.addcmul(slack, slack_length * slack_move).where(taken, slack)
        shrink = (1 - length.minimum(slack_length)).square().clamp_min(0.05).where(taken, shrink)
        damping = (damping / 2).masked_fill(taken, 1)


def _descend(problem: _Problem, usable: Tensor, make: Optimizer, max_steps: int) -> tuple[Tensor, Tensor]:
    logits = torch.zeros_like(usable, dtype=problem.table.dtype).requires_grad_()

    def weights() -> Tensor:
        return logits.masked_fill(~usable, -torch.inf).softmax(1)

    optimizer, unit = make([logits]), problem.expand(weights()).unit

    def closure() -> Any:
        optimizer.zero_grad()
        loss = (problem.expand(weights()).loss / unit).sum()
        loss.backward()
        return loss

    for step in range(max_steps + 1):
        w = weights().detach()
        if step == max_steps or problem.expand(w).gap(w, usable).max() <= TOLERANCE:
            break
        optimizer.step(closure)
    return w, torch.full_like(unit, step, dtype=torch.long)


def _differentiable(live: _Problem, w: Tensor, at: _Expansion) -> Tensor:
    """The same weights, with the derivative that keeps them optimal (the implicit function theorem)."""
    return w + w * _newton_step(w, at, _LAST_BARRIER, -w * change_in(live.expand(w).gradient) / at.unit)
