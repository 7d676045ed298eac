"""The exact algebra for a padded batch of tasks. The batch is of tasks, so the candidates are taken in turn.

A row of padding is uncorrelated with all the others, has a variance of 1 and columns of 0. So it changes nothing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP, fixed_sills
from ..inputs import Tasks
from ..kernels import Distances, correlate, correlate_between
from ..runtime.batching import free_memory, in_batches
from ..runtime.tensors import concatenate
from ..solvers import Products, or_else, runs_of, whiten
from ..solvers.exact import dense
from . import posterior
from .components import Components
from .holding_out import HeldOut, held_out
from .posterior import Posterior
from .regression import Regression

_MATRICES = 6  # for each task, at the peak


def _at_once(tasks: Tasks, columns: int) -> int:
    """As many tasks as the memory allows, so that the number of calls does not follow theirs."""
    return max(free_memory(tasks.y.device) // (16 * _MATRICES * tasks.y.shape[1] * columns), 1)


def _matrices(tasks: Tasks, candidates: Candidates, part: slice) -> Iterator[tuple[Tensor, Tensor]]:
    """For each candidate: K off its diagonal, and that diagonal."""
    coords, mask = tasks.coords[part], tasks.mask[part]
    sites, both = Distances(coords, coords), mask[:, None] & mask[..., None]
    for kernel, own in runs_of([model.kernel for model in candidates]):
        values = correlate_between(kernel, sites).where(both, 0)
        for g in range(own.start, own.stop):
            yield values, (values.diagonal(dim1=1, dim2=2) + candidates[g].noise_ratio).where(mask, 1)


def _usable(matrix: Tensor, diagonal: Tensor, ok: Tensor) -> Tensor:
    """K, or the identity where that could not be factorised."""
    return or_else(ok, matrix.diagonal_scatter(diagonal, 0, 1, 2), torch.ones_like(diagonal[0]).diag())


def _leave_folds_out(
    tasks: Tasks, model: ConjugateGP, regression: Regression, ok: Tensor, whole: Posterior, rate: Tensor, folds: Tensor
) -> HeldOut:
    """As `held_out`, for folds that differ between the tasks.

    With Q and α as for one row, a fold's errors have the covariance σ² C, where C inverts its block of Q. They are Cα.
    """

    def leave(part: slice) -> tuple[Tensor, ...]:
        inverse = torch.linalg.inv_ex(_usable(*next(_matrices(tasks, [model], part)), ok[part])).inverse
        design, outcomes = regression.split(inverse @ regression.columns[part])
        leverage, alpha = design @ whole.root[part], outcomes - design @ whole.mean[part]
        same = (folds[part, None] == folds[part, :, None]).to(inverse)
        covariance = torch.linalg.inv_ex(same * (inverse - leverage @ leverage.mT)).inverse
        error = covariance @ alpha
        return error, covariance.diagonal(dim1=1, dim2=2)[..., None], same @ (alpha * error), same.sum(2)

    error, variance, lost, sizes = concatenate(in_batches(leave, len(folds), _at_once(tasks, folds.shape[1])))
    shape = (regression.shape + regression.degrees_of_freedom(regression.n - sizes.mT) / 2).mT[..., None]
    sill = (whole.rate[:, None] - lost / 2).maximum(rate[:, None]) / shape
    return HeldOut(2 * shape, error, (sill * variance).sqrt(), sill, None)


@dataclass(frozen=True)
class TaskPosteriors:
    """Those of G candidates for B tasks. Components have the shape ``[rows, B, G]``, as those of B outcomes would.

    Attributes:
        ok: ``[B, G]``, whether K could be factorised. Otherwise the held-out location is infinite.
        log_marginal: ``[B, G]``.
    """

    tasks: Tasks
    candidates: Candidates
    regression: Regression
    posteriors: list[Posterior]
    ok: Tensor
    log_marginal: Tensor
    held_out: Components

    @classmethod
    def of(
        cls, tasks: Tasks, values: Tensor, candidates: Candidates, regression: Regression, folds: Tensor | None
    ) -> Self:
        """For the ``[B, n]`` values on the model's scale to which the regression was applied, and any folds."""
        sills = fixed_sills(candidates)
        regression = regression if sills is None else regression.with_sills(sills)

        def products(part: slice) -> tuple[Tensor, ...]:
            each = []
            for matrix, diagonal in _matrices(tasks, candidates, part):
                *whole, solved, precision = dense.products(
                    diagonal, [(slice(None), [matrix])], regression.columns[part], [(values.shape[1], 1)]
                )
                variance = precision.flatten(1).reciprocal()
                each.append((*whole, solved * variance[..., None], variance))
            return tuple(torch.stack(field) for field in zip(*each, strict=True))

        table = concatenate(in_batches(products, len(values), _at_once(tasks, values.shape[1])), 1)
        posteriors, found = [], []
        for g, rate in enumerate(regression.rate.expand(len(values), len(candidates)).split(1, 1)):
            own = Products._make([*(field[g] for field in table), None])
            whole = posterior.update(regression, own.gram, regression.n, rate)
            if folds is None:
                df, error, scale, *_ = held_out(regression, own, whole, rate, None, False)
            else:
                df, error, scale, *_ = _leave_folds_out(tasks, candidates[g], regression, own.ok, whole, rate, folds)
            evidence = posterior.log_marginal_likelihood(regression, own, whole, rate)
            ok = own.ok & (evidence + (df + error + scale).sum((1, 2))).isfinite()
            posteriors.append(Posterior(*(or_else(ok, field, 3) for field in whole)))
            loc = or_else(ok, values[..., None] - error, math.inf)
            fields = ok[:, None], or_else(ok, evidence, -math.inf)[:, None], or_else(ok, df, 3), loc
            found.append((*fields, or_else(ok, scale, 1)))
        ok, evidence, *parameters = concatenate(found, -1)
        df, loc, scale = (field.transpose(0, 1) for field in parameters)
        return cls(tasks, candidates, regression, posteriors, ok, evidence, Components(df, loc, scale, 0 * scale))

    def predict(self, coords: Tensor, X: Tensor, noisy: bool) -> Components:
        """At ``[B, m, d]`` sites, as `Predictor.predict`."""
        tasks, regression = self.tasks, self.regression

        def krige(part: slice) -> tuple[Tensor, ...]:
            here, each = coords[part], []
            across = Distances(here, tasks.coords[part])
            for model, ok, (matrix, diagonal) in zip(
                self.candidates, self.ok[part].mT, _matrices(tasks, self.candidates, part), strict=True
            ):
                factor = torch.linalg.cholesky_ex(_usable(matrix, diagonal, ok)).L
                cross = whiten(factor, correlate_between(model.kernel, across) * tasks.mask[part, None])
                kriged = cross @ torch.linalg.solve_triangular(factor, regression.columns[part], upper=False)
                each.append((kriged, correlate(model.kernel, here, here, diag=True) - cross.square().sum(2)))
            return tuple(torch.stack(field) for field in zip(*each, strict=True))

        size = _at_once(tasks, max(coords.shape[1], tasks.y.shape[1]))
        kriged, variance = concatenate(in_batches(krige, len(coords), size), 1)
        whole, noise = self._stacked(), torch.stack([model.noise_ratio for model in self.candidates])[:, None, None]
        design, outcomes = regression.split(kriged)
        offset, direction = X @ regression.origin[..., None] + outcomes, X @ regression.basis - design
        loc, scale = posterior.predictive(whole, offset, direction, variance.clamp_min(0) + noise * noisy)
        fields = 2 * whole.shape, loc[..., 0], scale[..., 0], noise * whole.rate / whole.shape
        return Components(*(field.expand(loc.shape[:-1]).permute(2, 1, 0) for field in fields))

    def coefficients(self) -> Components:
        """``[p, B, G]``."""
        whole, regression = self._stacked(), self.regression
        loc, scale = posterior.predictive(
            whole, regression.origin[..., None], regression.basis, whole.rate.new_zeros(())
        )
        fields = 2 * whole.shape, loc[..., 0], scale[..., 0], 0 * whole.rate
        return Components(*(field.expand(loc.shape[:-1]).permute(2, 1, 0) for field in fields))

    def _stacked(self) -> Posterior:
        """With the leading dimensions ``[G, B]``."""
        return Posterior(*map(torch.stack, zip(*self.posteriors, strict=True)))
