"""Thousands of small fits at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from operator import index
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP, copy_candidates, scaled_grid
from ..conjugate import Prior, TaskPosteriors, not_factorised, prior_for_tasks, read_prior
from ..conjugate.regression import FEWEST_DEGREES
from ..distributions import Mixture, blend
from ..families import Family, check_takes, conjugate_families, find_family, read_options
from ..findings import warn
from ..inputs import Readings, Tasks, check_option, extent, find_device, mean_of_rows, refuse_tasks
from ..models import Stacked
from ..runtime.batching import free_memory, in_batches, require_memory
from ..runtime.modes import full_precision
from ..solvers import Exact
from ..stacking import tabulate
from ..terms.choice import bind_terms
from ..weights import Optimizer, Weights, read_optimizer, stack_densities, stack_means
from .entry import fit
from .stack import Stack


class _Member(NamedTuple):
    """A family that takes the tasks as so many outcomes, its posteriors, and their ``[B, G]`` weights."""

    family: Family
    posteriors: TaskPosteriors
    weights: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Stacks:
    """The stacks of B tasks, as `fit_many` returns them. ``many[b]`` fits task b as a whole `Stack`.

    Attributes:
        gap: ``[B]``, the weights' optimality gaps.

    Example:
        >>> many = ts.fit_many(coords.view(3, 20, 2), y.view(3, 20), candidates=candidates)
        >>> len(many), many.weights.shape, type(many[2]).__name__
        (3, torch.Size([3, 4]), 'Stack')
    """

    _tasks: Tasks
    _options: dict[str, Any]  # those of `fit`
    _readings: Readings
    _units: Tensor  # [B], of each task's coordinates, as its candidates see them
    _folds: Tensor | None  # [B, n]
    _members: list[_Member]
    _shares: Tensor  # [B, members]
    gap: Tensor

    def __len__(self) -> int:
        return len(self.gap)

    def __getitem__(self, task: int) -> Stack:
        tasks, b = self._tasks, range(len(self))[index(task)]
        rows, options = tasks.mask[b], dict(self._options)
        if is_default := options["candidates"] is None:
            options["candidates"] = scaled_grid(self._units[b])
        options["folds"] = None if self._folds is None else self._folds[b, rows]
        X = tasks.X[b, rows, int(tasks.intercept) :]
        model = fit(tasks.coords[b, rows], tasks.y[b, rows], X if X.shape[1] else None, solver=Exact(), **options).model
        if is_default and isinstance(model, Stacked) and model.recipe:
            search_terms = bind_terms([], model.data, True)[0]  # so that its range and its sill have a posterior
            model = replace(model, recipe=replace(model.recipe, search_terms=search_terms))
        return Stack(model)

    @property
    def weights(self) -> Tensor:
        """``[B, G]``."""
        return (torch.stack([member.weights for member in self._members], 2) @ self._shares[..., None])[..., 0]

    @property
    def log_marginal_likelihood(self) -> Tensor:
        """``[B, G]``, each candidate's log p(y)."""
        each = torch.stack([member.posteriors.log_marginal for member in self._members])
        return each.logsumexp(0) - each.new_tensor(len(each)).log()

    @property
    def held_out(self) -> Mixture:
        """The stacked leave-one-out predictions, with batch shape ``[B, n]``. Those of the padding mean nothing."""
        return self._mixed(lambda x: x.family.outcome(x.posteriors.held_out, x.weights, self._readings))

    @property
    @full_precision()
    def coefficients(self) -> Mixture:
        """The marginal posteriors of β on the model's scale, with batch shape ``[B, p]``, intercept first."""
        return self._mixed(lambda member: member.posteriors.coefficients().mixture(member.weights))

    @full_precision()
    def predict(self, coords: Any, X: Any = None, *, target: str = "outcome") -> Mixture:
        """Each task's posterior at its own new sites, with batch shape ``[B, m]``.

        Args:
            coords: ``[B, m, d]``.
            X: ``[B, m, p]``, if the tasks had covariates.
            target: As in `Stack.predict`.
        """
        check_option(target, "target", ("outcome", "response", "signal", "latent"))
        places, design = self._tasks.read_targets(coords, X, trend=target != "latent")

        def predict(member: _Member) -> Mixture:
            found = member.posteriors.predict(places / self._units[:, None, None], design, target == "outcome")
            if target == "outcome":
                return member.family.outcome(found, member.weights, self._readings)
            return (
                member.family.response(found, member.weights) if target == "response" else found.mixture(member.weights)
            )

        return self._mixed(predict)

    def _mixed(self, distribution: Callable[[_Member], Mixture]) -> Mixture:
        """Over the members, and with the tasks first."""
        found = blend(self._shares.mT[..., None], [distribution(member) for member in self._members])
        rows, tasks = (torch.arange(size, device=self.gap.device) for size in found.batch_shape)
        return found[rows, tasks[:, None]]

    def __repr__(self) -> str:
        return f"Stacks({len(self)} tasks of up to {self._tasks.y.shape[1]} rows, {self.weights.shape[1]} candidates)"


@full_precision()
def fit_many(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    mask: Any = None,
    candidates: Iterable[ConjugateGP] | None = None,
    family: str = "gaussian",
    bounds: tuple[float, float] | None = None,
    prior: Prior | None = None,
    intercept: bool = True,
    method: str = "densities",
    optimizer: Optimizer | None = None,
    device: torch.device | str | None = None,
) -> Stacks:
    """Fit B small tasks in one batch. Each gets what `fit` gives for its rows with the same kernels, gradients too.

    That is the exact solver in float64, leave-one-out, a linear trend and one sill. Other arguments are as in `fit`.

    Args:
        coords: ``[B, n, d]``.
        y: ``[B, n]``.
        X: ``[B, n, p]``, numbers.
        mask: ``[B, n]``, True for a task's own rows. The others may hold anything, NaN included.
        candidates: All the tasks share them. By default each task gets 24, with ranges in proportion to its extent,
            and the rows of a repeated site are left out together.
        family: "gaussian", "lognormal", "boxcox" or "logit".

    Example:
        >>> many = ts.fit_many(coords.view(3, 20, 2), y.view(3, 20), X.view(3, 20, 1))
        >>> many.predict(new_coords.expand(3, -1, -1), new_X.expand(3, -1, -1)).mean.shape
        torch.Size([3, 5])
    """
    kind = find_family(family)
    check_takes("fit_many", conjugate_families(), family, "loop over fit")
    check_option(method, "method", ("densities", "means"))
    optimizer, given, device = read_optimizer(optimizer), read_prior(prior), find_device(device, coords, y, X)
    tasks = Tasks.read(coords, y, X, mask, intercept, device)
    models = copy_candidates(scaled_grid(1) if candidates is None else candidates, device, torch.float64)
    _check_candidates(models, tasks)
    units = extent(tasks.coords, tasks.mask) if candidates is None else torch.ones_like(tasks.y[:, 0])
    scaled, readings = replace(tasks, coords=tasks.coords / units[:, None, None]), _as_outcomes(tasks, kind, bounds)

    folds = _whole_sites(tasks) if candidates is None else None

    def solve(table: Tensor, usable: Tensor) -> Weights:
        """From ``[n, B, k]``. All the usable columns predict the padding alike."""
        alike = readings.y[..., None] * (method == "means")
        table = table.where(tasks.mask.mT[..., None] | ~usable, alike).transpose(0, 1)
        if method == "means":
            return stack_means(table, readings.y.mT, optimizer=optimizer)
        return stack_densities(table, optimizer=optimizer)

    members, gaps = [], []
    for own in kind.of(readings, **read_options(kind, bounds)).members(readings).values():
        posteriors = _condition(scaled, own, readings, models, given, folds)
        found = solve(tabulate(own.each(posteriors.held_out, readings), readings[..., None], method), posteriors.ok)
        members.append(_Member(own, posteriors, found.weights))
        gaps.append(found.gap)
    shares = torch.ones_like(units)[:, None]
    if len(members) > 1:
        each = [
            tabulate(x.family.outcome(x.posteriors.held_out, x.weights, readings), readings, method) for x in members
        ]
        found = solve(torch.stack(each, 2), tasks.mask.new_ones(()))
        shares, gaps = found.weights, [*gaps, found.gap]

    options: dict[str, Any] = {
        "family": family,
        "bounds": bounds,
        "prior": prior and given,
        "intercept": intercept,
        "method": method,
    }
    options |= {"optimizer": optimizer, "candidates": None if candidates is None else models}
    return Stacks(tasks, options, readings, units, folds, members, shares, torch.stack(gaps).amax(0))


def _check_candidates(models: Candidates, tasks: Tasks) -> None:
    """And make proposals the bare kernels that they are here."""
    for model in models:
        model.proposed_for = model.trend = None
    (count, n, _), graphs = tasks.coords.shape, len(models) if torch.is_grad_enabled() else 0
    is_trained = tasks.coords.requires_grad or any(x.requires_grad for model in models for x in model.parameters())
    needed = 8 * n * (6 * n + count * len(models) * (tasks.X.shape[2] + 20) + 3 * count * n * graphs * is_trained)
    require_memory(needed, tasks.y.device, f"fitting {count:,} tasks of {n:,} rows", "fit fewer tasks at a time")


def _whole_sites(tasks: Tasks) -> Tensor | None:
    """``[B, n]`` labels, if any site repeats. A task's rows stay apart if a site would leave too few of them."""
    rows = torch.arange(tasks.y.shape[1], device=tasks.y.device)

    def label(part: slice) -> Tensor:
        coords, mask = tasks.coords[part], tasks.mask[part]
        same = (coords[:, None] == coords[:, :, None]).all(-1) & mask[:, None] & mask[..., None]
        is_enough = mask.sum(1) - same.sum(2).amax(1) >= tasks.X.shape[2] + FEWEST_DEGREES
        return same.byte().argmax(2).where(mask & is_enough[:, None], rows)

    size = free_memory(rows.device) // (64 * len(rows) ** 2 * tasks.coords.shape[2]) + 1
    labels = torch.cat(in_batches(label, len(tasks.y), size))
    return None if (labels == rows).all() else labels


def _as_outcomes(tasks: Tasks, kind: type[Family], bounds: Any) -> Readings:
    """``[n, B]``. The padding has its task's geometric mean, which changes neither its ends nor that mean."""
    y, mask = tasks.y, tasks.mask
    if kind.linear:
        return Readings(y.mT, torch.ones_like(y.mT))
    low, high = read_options(kind, bounds).get("bounds", (0, 1 if kind.takes_bounds else torch.inf))
    problem = f"family={kind.name!r} needs y above {low:g}" + f" and below {high:g}" * kind.takes_bounds
    refuse_tasks(mask & ((y <= low) | (y >= high)), f"{problem} here, but it is not", "correct it, or use fit")
    centre = low + mean_of_rows((y - low).where(mask, 1).log()[..., None], mask)[:, 0].exp()
    return Readings(y.where(mask, centre).mT, torch.ones_like(y.mT))


def _condition(
    tasks: Tasks, family: Family, readings: Readings, models: Candidates, prior: Prior, folds: Tensor | None
) -> TaskPosteriors:
    link = getattr(family, "link", None)
    values = (readings.y if link is None else link.to_model(readings.y)).mT.where(tasks.mask, 0)
    regression = prior_for_tasks(prior, tasks, values, link is None, models[0].sill is not None)
    found = TaskPosteriors.of(tasks, values, models, regression, folds)
    refuse_tasks(~found.ok.any(1), "no candidate could be factorised", "raise noise_ratio or decay")
    warn(not_factorised(models, found.ok.all(0)))
    if link is None:
        return found
    jacobian = link.log_slope(readings.y).mT.where(tasks.mask, 0).sum(1, keepdim=True)
    return replace(found, log_marginal=found.log_marginal + jacobian)
