"""Stacking weights for any models, from their held-out predictions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .inputs import as_count, as_tensor, describe_rows, find_device, warn
from .runtime.modes import full_precision, recording_gradients
from .runtime.tensors import snapshot

TOLERANCE = 1e-8  # a larger gap warns
_LAST_BARRIER = 1e-15
_HOST_ELEMENTS = 2**20  # Newton takes many small steps that each wait for the last, so a GPU pays only for more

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
    return _solve_each(_Densities, table, optimizer, max_steps)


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
    return _solve_each(_Means, table - outcome.to(table.device)[..., None], optimizer, max_steps)


class _Densities:
    """Minus the mean log density, with each row scaled so that its best model has density 1."""

    def __init__(self, log_density: Tensor) -> None:
        self.peak = log_density.detach().amax(1, keepdim=True)
        self.density = (log_density - self.peak).exp()

    def loss(self, w: Tensor) -> Tensor:
        return -(self.density @ w).log().mean()

    def gradient(self, w: Tensor) -> Tensor:
        return -((self.density @ w).reciprocal() @ self.density) / len(self.density)

    def hessian(self, w: Tensor) -> Tensor:
        ratio = self.density / (self.density @ w)[:, None]
        return ratio.mT @ ratio / len(ratio)

    def objective(self, w: Tensor) -> Tensor:
        return self.peak.mean() - self.loss(w)

    def unit(self, w: Tensor) -> Tensor | float:
        return 1.0


class _Means:
    """The mean squared error."""

    def __init__(self, errors: Tensor) -> None:
        self.errors, self.moments = errors, errors.mT @ errors / len(errors)
        self.sizes = self.moments.detach().diagonal()
        self.best = self.sizes.where(self.sizes > 0, math.inf).min().nan_to_num(posinf=1)

    def loss(self, w: Tensor) -> Tensor:
        return (self.errors @ w).square().mean()

    def gradient(self, w: Tensor) -> Tensor:
        return 2 * (self.errors @ w) @ self.errors / len(self.errors)

    def hessian(self, w: Tensor) -> Tensor:
        return 2 * self.moments

    objective = loss

    def unit(self, w: Tensor) -> Tensor | float:
        # A perfect fit leaves nothing to be relative to, and rounding errors scale with the columns in use.
        return self.loss(w).maximum(1e-6 * self.best + 1e-18 * (w @ self.sizes))


_Problem = _Densities | _Means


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
def _solve_each(kind: type[_Problem], tables: Tensor, optimizer: Optimizer | None, max_steps: int) -> Weights:
    as_count(max_steps, "max_steps")
    results, device = [], tables.device
    if optimizer is None and tables.shape[-2:].numel() <= _HOST_ELEMENTS:
        tables = tables.cpu()
    for table in tables.reshape(-1, *tables.shape[-2:]):
        usable = table.isfinite().any(0)
        table = table if usable.all() else table[:, usable]
        with recording_gradients():
            problem = kind(table.detach().clone())
            w, steps = (
                _newton(problem, table, max_steps)
                if optimizer is None
                else _descend(problem, table, optimizer, max_steps)
            )
        pruned = w * (w > 1e-9)  # a model without weight then costs nothing at prediction time
        pruned = pruned / pruned.sum()
        w = pruned if _gap(problem, pruned) <= TOLERANCE / 10 else w
        gap = _gap(problem, w)
        if table.requires_grad:
            w = _differentiable(problem, live := kind(table), w)
            problem = live
        weights = w.new_zeros(len(usable)).masked_scatter(usable, w)
        results.append((weights, problem.objective(w), gap, torch.tensor(steps, device=w.device)))
    fields = (torch.stack(field) for field in zip(*results, strict=True))
    result = Weights(*(field.view((*tables.shape[:-2], *field.shape[1:])) for field in fields))
    if not result.gap.max() <= TOLERANCE:
        warn(f"the weights stopped at a gap of {result.gap.max():.1e}, above {TOLERANCE:g}, so they are not optimal")
    return snapshot(result, device)


def _gap(problem: _Problem, w: Tensor) -> Tensor:
    """The most that the tangent plane falls on the simplex. The loss is convex, so it falls no further, nor below 0."""
    gradient = problem.gradient(w)
    return ((w @ gradient - gradient.min()).minimum(problem.loss(w)) / problem.unit(w)).clamp_min(0)


def _direction(hessian: Tensor, w: Tensor, barrier_curvature: Tensor | float, force: Tensor) -> Tensor:
    """The Newton step in the logits, d = Δw/w, for a force in the same coordinates, keeping Σw = 1."""
    matrix = w[:, None] * hessian * w
    # The relative term keeps repeated columns solvable once the barrier is lost in rounding.
    matrix = matrix + torch.diag(barrier_curvature + 4e-15 * matrix.diagonal())
    bordered = torch.cat([torch.cat([matrix, w[None]]), torch.cat([w, w.new_zeros(1)])[:, None]], 1)
    return torch.linalg.solve(bordered, torch.cat([force, w.new_zeros(1)]))[:-1]


def _newton(problem: _Problem, table: Tensor, max_steps: int) -> tuple[Tensor, int]:
    """Damped Newton steps on the logits, under a log barrier that shrinks to nothing.

    The gradient in a logit vanishes with its weight, so first-order methods lose models that the optimum needs.
    Tracking each constraint's multiplier (`slack`) lets the barrier fall tenfold or more at every step.
    """
    logits = table.new_zeros(table.shape[1])
    w = logits.softmax(0)
    slack = (_gap(problem, w) + _LAST_BARRIER) * problem.unit(w) * torch.ones_like(w)
    shrink = 0.1
    for step in range(max_steps):
        unit, duality = problem.unit(w), (w * slack).mean()
        gap = _gap(problem, w)
        if gap < TOLERANCE / 100 and (duality < 2 * _LAST_BARRIER * unit or problem.loss(w) < 1e-12 * unit):
            return w, step
        barrier = (shrink * duality / unit).clamp_min(_LAST_BARRIER)
        gradient = problem.gradient(w)
        force = barrier - w * (gradient - w @ gradient) / unit
        move = _direction(problem.hessian(w) / unit, w, w * slack / unit, force)
        slack_move = barrier * unit / (w * slack) - 1 - move
        length, slack_length = (0.99 / (-x.min()).clamp_min(0.99).item() for x in (move, slack_move))
        start = problem.loss(w) / unit - barrier * w.log().sum()
        while True:
            trial = (logits + torch.log1p(length * move)).log_softmax(0)
            if length < 1e-6 or problem.loss(trial.exp()) / unit - barrier * trial.sum() <= start + 1e-9:
                break
            length /= 2
        logits, w, slack = trial, trial.exp(), slack * (1 + slack_length * slack_move)
        shrink = max(0.05, (1 - min(length, slack_length)) ** 2)
    return w, max_steps


def _descend(problem: _Problem, table: Tensor, make: Optimizer, max_steps: int) -> tuple[Tensor, int]:
    logits = table.new_zeros(table.shape[1]).requires_grad_()
    optimizer, unit = make([logits]), problem.unit(logits.detach().softmax(0))

    def closure() -> Any:
        optimizer.zero_grad()
        loss = problem.loss(logits.softmax(0)) / unit
        loss.backward()
        return loss

    for step in range(max_steps):
        if _gap(problem, logits.detach().softmax(0)) <= TOLERANCE:
            return logits.detach().softmax(0), step
        optimizer.step(closure)
    return logits.detach().softmax(0), max_steps


def _differentiable(problem: _Problem, live: _Problem, w: Tensor) -> Tensor:
    """The same weights, with the derivative that keeps them optimal (the implicit function theorem)."""
    unit, gradient = problem.unit(w), live.gradient(w)
    force = -w * (gradient - gradient.detach()) / unit
    return w + w * _direction(problem.hessian(w) / unit, w, _LAST_BARRIER, force)
