"""Held-out predictions under the local sill.

A site's residual e is its standardised error when kriged from its few nearest sites. A held-out fold must not reach
its neighbours' residuals, so each e is also worked out without each fold that those few sites belong to.
A shrunk trend has too many columns to keep their residuals, so it is taken as all the data fit it.
"""

from itertools import product

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..candidates import Candidates
from ..kernels import correlate, linear_axes
from ..runtime.batching import batch_size, in_batches, require_memory
from ..runtime.tensors import snapshot
from ..solvers import OtherFolds, pool, take
from . import posterior
from .components import Components
from .local_sill import LocalSill, Variants, read_neighbors, window_sums
from .problem import Problem
from .scoring import Scores

_NEIGHBORS = (6, 18, 54)  # k
_STRENGTHS = (0.05, 4.0)  # ν₀, the number of observations that the global sill counts as
_KRIGING_SITES = 12  # for each residual; the nearest few screen the rest
_TIE = 1e-9  # relative; distances on a grid that differ by less are equal


class LocalScorer:
    """The variants of some candidates: `variants` lists each one's global sill, and then its local ones."""

    def __init__(self, problem: Problem, candidates: Candidates, scores: Scores, chosen: list[int]) -> None:
        self.problem, self.scores, self.chosen = problem, scores, chosen
        folds, like = problem.fold_labels(), problem.data.y
        self.pool = pool(problem.data.sites, folds, merge=folds is not None)
        coords = self.pool.sites.coords
        regression = problem.regression
        rate = regression.rates(len(scores.ok))[chosen]
        self.posterior = posterior.update(regression, scores.gram[chosen], len(like), rate)
        self.is_shrunk = regression.shrinkage is not None
        n, q = len(coords), rate.shape[1] + regression.width * (not self.is_shrunk)
        needed = 8 * n * (_KRIGING_SITES + 1) * (2 * q * len(chosen) + 3)
        require_memory(needed, like.device, f"the local sill at {n:,} sites", "pass local_sill=False")

        # One metric serves all, and it must not be chosen by the outcomes that are held out.
        self.axes = linear_axes(candidates[0].kernel, coords).to(like)
        self.points = (coords - coords[0]) @ self.axes
        self.host_points = self.points.detach().cpu().double().numpy()
        self.host_folds = np.arange(n) if self.pool.folds is None else self.pool.folds.numpy()
        self.folds = torch.from_numpy(self.host_folds).to(like.device)
        self.search = OtherFolds(self.host_points, self.host_folds)

        near = self._kriging_sites(min(_KRIGING_SITES, n - 1))
        self.near_folds = self.folds[near].int()
        tables = [
            self._residuals(candidates[g].kernel, candidates[g].noise_ratio, near, self.pool.mean(columns))
            for g, columns in zip(chosen, self._columns(), strict=True)
        ]
        self.residuals = torch.stack(tables, 2)
        if not self.residuals.isfinite().all():
            raise ValueError(
                "a candidate cannot be factorised around a site; raise noise_ratio, or pass local_sill=False"
            )

        windows = [(0, 0.0), *product(_NEIGHBORS, _STRENGTHS)]
        table = like.new_tensor([(g, *window) for g in chosen for window in windows], dtype=torch.float64)
        self.variants = Variants(table[:, 0].long(), table[:, 1].long(), table[:, 2].to(like))

    def _columns(self) -> list[Tensor]:
        """For each candidate, M; or the outcomes less a shrunk trend, enlarged by what fitting it took from them."""
        regression, n = self.problem.regression, len(self.problem.data.y)
        if regression.shrinkage is None:
            return [regression.columns] * len(self.chosen)
        variances = self.posterior.root[:, regression.flat_width :].square().sum(-1)
        fitted = regression.width - (variances / regression.shrinkage.log_variances[self.chosen].exp()).sum(1)
        design, outcomes = regression.split(regression.columns)
        return list((outcomes - design @ self.posterior.mean) * (n / (n - fitted).clamp_min(1)).sqrt()[:, None, None])

    def _kriging_sites(self, k: int) -> Tensor:
        """``[n, k]``. Ties break by position, so that neither the units nor the order of the rows matter."""
        points, everyone = self.host_points, np.arange(len(self.host_points))
        distance, index = OtherFolds(points, everyone).nearest(points, everyone, min(k + 4, len(points) - 1))
        rank = np.lexsort(self.pool.sites.coords.detach().cpu().numpy().T).argsort()
        shell = (np.diff(distance, prepend=0) > _TIE * distance).cumsum(1)
        first = np.argsort(shell * len(points) + rank[index], axis=1)[:, :k]
        return torch.from_numpy(np.take_along_axis(index, first, 1)).to(self.points.device)

    def _residuals(self, kernel: Kernel, noise_ratio: Tensor, near: Tensor, columns: Tensor) -> Tensor:
        """``[n, k + 1, q]``: each site's standardised residual of M without each neighbour's fold, then with all."""
        sites, kernel = snapshot((self.pool.sites, kernel), dtype=torch.float64)
        index = torch.column_stack([near, torch.arange(len(near), device=near.device)])
        identity = torch.eye(index.shape[1], dtype=torch.float64, device=near.device)

        def residuals(part: slice) -> Tensor:
            points, folds = take(sites.coords, index[part]), self.near_folds[part]
            noise = noise_ratio * take(sites.relative_noise, index[part])
            precision = torch.linalg.inv_ex(correlate(kernel, points, points) + noise[..., None] * identity)[0]
            own, others = precision[:, -1:], precision[:, :-1]
            # Removing a fold is a Schur complement. Masked by fold, one matrix holds the blocks of all of them.
            same = folds[:, :, None] == folds[:, None, :]
            regression = torch.linalg.solve_ex(others[..., :-1] * same, others[..., -1:])[0]
            rows = torch.cat([own - (same * regression.mT) @ others, own], 1)
            return (rows * rows[..., -1:].rsqrt()).to(columns) @ take(columns, index[part])

        return torch.cat(in_batches(residuals, len(near), batch_size(80 * identity.numel(), near.device)))

    def _squares(self, residuals: Tensor, u: Tensor | None) -> Tensor:
        """e² ``[..., q, G]``, from residuals of M ``[..., G, p + q]`` and coefficients ``[..., G, p, q]``.

        Fitting those has shrunk it by about (n − p) / n, which is undone.
        """
        if self.is_shrunk:
            return residuals.square().mT
        n = len(self.problem.data.y)
        design, outcomes = self.problem.regression.split(residuals)
        error = outcomes - torch.einsum("...p,...pq->...q", design, u)
        return error.square().mT * (n / (self.problem.regression.degrees_of_freedom(n) or n))

    def _position(self, variants: Variants) -> list[int]:
        return [self.chosen.index(g) for g in variants.candidate.tolist()]

    def held_out(self, variants: Variants, rows: Tensor) -> Components:
        """The predictions of some rows, each from the other folds."""
        scores, sizes, position = self.scores, variants.neighbors.tolist(), self._position(variants)
        assert scores.sill is not None
        fields = scores.df, scores.loc, scores.scale, scores.nugget, scores.sill
        df, loc, scale, nugget, sill = (x[variants.candidate[:, None], rows].movedim(0, -1) for x in fields)
        q = loc.shape[1]
        u = None if scores.coefficients is None else scores.coefficients[self.chosen].transpose(0, 1)
        slots = self.residuals.shape[1]
        order = torch.arange(slots - 1, 0, -1, dtype=torch.uint8, device=rows.device)

        def sums(part: slice) -> Tensor:
            here = self.pool.group[rows[part]]
            on_host = here.cpu().numpy()
            found = self.search.nearest(self.host_points[on_host], self.host_folds[on_host], max(sizes) + 1)
            index, distance = read_neighbors(found, self.points[here], self.points)
            # The first of a neighbour's kriging sites that is in the held-out fold, or else the last slot.
            in_fold = take(self.near_folds, index) == self.folds[here, None, None].int()
            slot = slots - 1 - (in_fold * order).amax(-1)
            residuals = take(self.residuals.flatten(0, 1), index.clamp_min(0).long() * slots + slot)
            squares = self._squares(residuals, None if u is None else u[rows[part], None])[..., position]
            ranked = distance[:, None]  # each row is a group of its own, and its neighbours come nearest first
            return window_sums(ranked, ranked, squares.flatten(2), sizes * q)[:, 0].unflatten(2, (q, -1))

        size = batch_size(
            8 * (max(sizes) + 1) * (2 * self.residuals[0, 0].numel() + q * len(sizes) + slots), rows.device
        )
        shape, rate = variants.sill(torch.cat(in_batches(sums, len(rows), size)), df / 2, sill * df / 2)
        ratio = rate / shape / sill
        return Components.of(2 * shape, loc, scale * ratio.sqrt(), nugget * ratio)

    def local_sill(self, variants: Variants, weights: Tensor) -> LocalSill:
        """What these variants need at new sites, with e² from all the data."""
        squares = self._squares(self.residuals[:, -1], self.posterior.mean)[..., self._position(variants)].squeeze(1)
        return LocalSill(variants, weights, self.pool.sites.coords, self.axes, squares)
