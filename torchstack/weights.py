"""Stacking weights for any models, from their held-out predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .findings import Finding, warn
from .inputs import as_count, as_tensor, describe_rows, find_device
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
        self.peak, self.size = log_density.detach().amax(1, keepdim=True), log_density.shape[1]
        self.table = (log_density - self.peak).exp()

    def derivatives(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, its gradient and its Hessian."""
        density = self.table @ w
        ratio = self.table / density[:, None]
        return -density.log().mean(), -ratio.mean(0), ratio.mT @ ratio / len(ratio)

    def objective(self, w: Tensor) -> Tensor:
        return self.peak.mean() + (self.table @ w).log().mean()

    def unit(self, w: np.ndarray, loss: float) -> float:
        return 1.0


class _Means:
    """The mean squared error."""

    def __init__(self, errors: Tensor) -> None:
        self.table, self.size, self.hessian = errors, errors.shape[1], 2 * errors.mT @ errors / len(errors)
        self.squares = self.hessian.detach().diagonal().cpu().numpy() / 2
        self.best = min(self.squares[self.squares > 0], default=1)

    def derivatives(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        error = self.table @ w
        return error.square().mean(), 2 * error @ self.table / len(error), self.hessian

    def objective(self, w: Tensor) -> Tensor:
        return (self.table @ w).square().mean()

    def unit(self, w: np.ndarray, loss: float) -> float:
        # A perfect fit leaves nothing to be relative to, and rounding errors scale with the columns in use.
        return max(loss, 1e-6 * self.best + 1e-18 * (w @ self.squares))


_Problem = _Densities | _Means


class _Expansion(NamedTuple):
    """The loss around some weights, and the size to which its gap is relative."""

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    unit: float


def _expand(problem: _Problem, w: np.ndarray) -> _Expansion:
    """All the work on the table for one step, and one copy each way. The rest is too small to gain from a device."""
    loss, gradient, hessian = problem.derivatives(torch.from_numpy(w).to(problem.table.device))
    values = torch.cat([loss[None], gradient, hessian.flatten()]).cpu().numpy()
    return _Expansion(
        values[0], values[1 : len(w) + 1], values[len(w) + 1 :].reshape(len(w), -1), problem.unit(w, values[0])
    )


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
            found, steps = _newton(problem, max_steps) if optimizer is None else _descend(problem, optimizer, max_steps)
        pruned = found * (found > 1e-9)  # a model without weight then costs nothing at prediction time
        for w in (pruned / pruned.sum(), found):
            if (gap := _gap(w, at := _expand(problem, w))) <= TOLERANCE / 10:
                break
        problem = kind(table) if table.requires_grad else problem
        used = _differentiable(problem, w, at) if table.requires_grad else table.new_tensor(w)
        weights = used.new_zeros(len(usable)).masked_scatter(usable, used)
        results.append(
            (weights, problem.objective(used), table.new_tensor(gap), torch.tensor(steps, device=table.device))
        )
    fields = (torch.stack(field) for field in zip(*results, strict=True))
    result = Weights(*(field.view((*tables.shape[:-2], *field.shape[1:])) for field in fields))
    if not result.gap.max() <= TOLERANCE:
        warn(Finding("unsettled weights", gap=result.gap.max().item(), tolerance=TOLERANCE))
    return snapshot(result, device)


def _gap(w: np.ndarray, at: _Expansion) -> float:
    """The most that the tangent plane falls on the simplex. The loss is convex, so it falls no further, nor below 0."""
    return max(min(w @ at.gradient - at.gradient.min(), at.loss) / at.unit, 0)


def _newton_matrix(w: np.ndarray, at: _Expansion, barrier_curvature: np.ndarray | float) -> np.ndarray:
    """For a step in the logits, d = Δw/w. Its border keeps Σw = 1."""
    matrix = np.zeros((len(w) + 1, len(w) + 1))
    matrix[:-1, :-1], matrix[-1, :-1], matrix[:-1, -1] = w[:, None] * at.hessian * (w / at.unit), w, w
    # The relative term keeps repeated columns solvable once the barrier is lost in rounding.
    matrix.flat[: -1 : len(w) + 2] += barrier_curvature + 4e-15 * matrix.diagonal()[:-1]
    return matrix


def _newton(problem: _Problem, max_steps: int) -> tuple[np.ndarray, int]:
    """Damped Newton steps on the logits, under a log barrier that shrinks to nothing.

    The gradient in a logit vanishes with its weight, so first-order methods lose models that the optimum needs.
    Tracking each constraint's multiplier (`slack`) lets the barrier fall tenfold or more at every step.
    """
    w, shrink = np.full(problem.size, 1 / problem.size), 0.1
    at = _expand(problem, w)
    slack = np.full_like(w, (_gap(w, at) + _LAST_BARRIER) * at.unit)
    for step in range(max_steps):
        unit, duality = at.unit, w @ slack / len(w)
        if _gap(w, at) < TOLERANCE / 100 and (duality < 2 * _LAST_BARRIER * unit or at.loss < 1e-12 * unit):
            return w, step
        barrier, curvature = max(shrink * duality / unit, _LAST_BARRIER), w * slack / unit
        force = barrier - w * (at.gradient - w @ at.gradient) / unit
        move = np.linalg.solve(_newton_matrix(w, at, curvature), np.append(force, 0))[:-1]
        slack_move = barrier / curvature - 1 - move
        length, slack_length = (0.99 / max(-x.min(), 0.99) for x in (move, slack_move))
        start = at.loss / unit - barrier * np.log(w).sum()
        while True:
            trial = w * (1 + length * move)
            at = _expand(problem, trial := trial / trial.sum())
            if length < 1e-6 or at.loss / unit - barrier * np.log(trial).sum() <= start + 1e-9:
                break
            length /= 2
        w, slack = trial, slack * (1 + slack_length * slack_move)
        shrink = max(0.05, (1 - min(length, slack_length)) ** 2)
    return w, max_steps


def _descend(problem: _Problem, make: Optimizer, max_steps: int) -> tuple[np.ndarray, int]:
    logits = problem.table.new_zeros(problem.size).requires_grad_()
    optimizer, unit = make([logits]), _expand(problem, np.full(problem.size, 1 / problem.size)).unit

    def closure() -> Any:
        optimizer.zero_grad()
        loss = problem.derivatives(logits.softmax(0))[0] / unit
        loss.backward()
        return loss

    for step in range(max_steps + 1):
        w = logits.detach().softmax(0).cpu().numpy()
        if step == max_steps or _gap(w, _expand(problem, w)) <= TOLERANCE:
            break
        optimizer.step(closure)
    return w, step


def _differentiable(live: _Problem, w: np.ndarray, at: _Expansion) -> Tensor:
    """The same weights, with the derivative that keeps them optimal (the implicit function theorem)."""
    weights, matrix = (live.table.new_tensor(x) for x in (w, _newton_matrix(w, at, _LAST_BARRIER)))
    gradient = live.derivatives(weights)[1]
    force = torch.nn.functional.pad(-weights * (gradient - gradient.detach()) / at.unit, (0, 1))
    return weights + weights * torch.linalg.solve(matrix, force)[:-1]
