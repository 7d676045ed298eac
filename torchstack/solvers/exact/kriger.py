"""Kriging from every site, and joint draws of its errors."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...distributions import covariance_root
from ...inputs import first_rows
from ...kernels import Distances, correlate, correlate_between
from ...runtime.allocator import large_empty
from ...runtime.batching import MOST_RIGHT_SIDES, batch_size, free_memory, in_batches
from ...runtime.sparse import dense
from ...runtime.tensors import concatenate, requires_grad, safe_sqrt
from ...runtime.threads import one_numpy_thread
from ..base import Kriger, runs_of, whiten
from ..neighbors import take
from ..unconditional import Drawing, simulate
from .patches import find_patches, krige_patch, suits_patches


class ExactKriger(Kriger):
    def __init__(self, kernels: Sequence[Kernel], coords: Tensor, factor: Tensor, columns: Tensor) -> None:
        self.kernels, self.coords, self.factor = kernels, coords, factor
        self.white = torch.linalg.solve_triangular(factor, dense(columns), upper=False)
        self.stored_bytes = factor.numel() * factor.element_size()
        self.targets_at_once = min(max(batch_size(150 * len(coords), coords.device), 512), MOST_RIGHT_SIDES)
        self.has_patches = suits_patches(kernels, coords)
        whole_map = min(2**23 // (len(factor) * columns.shape[1]), 2**18)  # patches pay only where targets are dense
        self.targets_per_batch = max(self.targets_at_once, whole_map * self.has_patches)

    def extended(self, coords: Tensor, noise: Tensor, columns: Tensor) -> "ExactKriger | None":
        """With k more sites, whose noise is ``[B, k]``, in time n²k. None if K cannot then be factorised."""
        n, count = len(self.coords), len(self.factor)
        cross = torch.stack([self._whiten(member, coords) for member in range(count)])
        among = torch.stack([correlate(kernel, coords, coords) for kernel in self.kernels])
        corner, info = torch.linalg.cholesky_ex(among + noise.diag_embed() - cross @ cross.mT)
        if info.any():
            return None
        upper = large_empty(noise, count, n + len(coords), n + len(coords))  # LAPACK's layout of the lower factor
        upper[:, :n, :n], upper[:, :n, n:], upper[:, n:, :n], upper[:, n:, n:] = self.factor.mT, cross.mT, 0, corner.mT
        return ExactKriger(self.kernels, torch.cat([self.coords, coords]), upper.mT, columns)

    def _whiten(self, member: int, targets: Tensor) -> Tensor:
        return whiten(self.factor[member], correlate(self.kernels[member], targets, self.coords))

    @one_numpy_thread()  # once, and not for each patch
    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        if len(targets) <= self.targets_at_once or not self.has_patches:
            return self._predict_directly(targets)
        found = targets.new_empty(len(self.factor), self.white.shape[-1] + 1, len(targets))
        is_left = torch.ones(len(targets), dtype=torch.bool, device=targets.device)
        if not requires_grad((targets, self.coords, self.white, self.kernels)):
            for patch in find_patches(self.kernels[0], self.coords, targets, found.shape[1]):
                values, accurate = krige_patch(patch, self.kernels, self.coords, self.factor, self.white, targets)
                found.index_copy_(2, patch.rows, values)
                is_left[patch.rows] = ~accurate
        left = is_left.nonzero()[:, 0]
        parts = (self._predict_directly(take(targets, rows)) for rows in left.split(self.targets_at_once))
        kriged, variance = concatenate(list(parts), 1)
        found.index_copy_(2, left, torch.cat([kriged.mT, variance[:, None]], 1))
        return found[:, :-1].mT, found[:, -1]

    def _predict_directly(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        sites, parts = Distances(targets, self.coords), []
        for kernel, members in runs_of(self.kernels):
            cross = whiten(self.factor[members], correlate_between(kernel, sites))
            variance = correlate(kernel, targets, targets, diag=True) - cross.norm(dim=-1).square()
            parts.append((cross @ self.white[members], variance))
        return concatenate(parts)

    def covariances(self, member: int, targets: Tensor, sizes: list[int]) -> list[Tensor]:
        groups = zip(targets.split(sizes), self._whiten(member, targets).split(sizes), strict=True)
        return [correlate(self.kernels[member], points, points) - cross @ cross.mT for points, cross in groups]

    def draw(self, member: int, targets: Tensor, count: int, drawing: Drawing) -> tuple[Tensor, Tensor]:
        # A repeated target would make the covariance singular, and its root several times as dear.
        first, copies = (torch.from_numpy(x).to(targets.device) for x in first_rows(targets))
        m = len(first)
        needed = (6 * m + 3 * len(self.coords)) * m * targets.element_size()
        if m > drawing.exact_targets or needed > free_memory(targets.device):
            return self._draw_by_kriging(member, targets, count, drawing)
        targets = targets[first]
        cross = self._whiten(member, targets)
        root = covariance_root(correlate(self.kernels[member], targets, targets) - cross @ cross.mT)
        errors = root.new_empty(count, m).normal_(generator=drawing.generator) @ root.mT
        return (cross @ self.white[member])[copies], errors[:, copies]

    def _draw_by_kriging(self, member: int, targets: Tensor, count: int, drawing: Drawing) -> tuple[Tensor, Tensor]:
        """Simulate the field at the targets and the data, and take the error that kriging makes on it.

        This is conditioning by kriging (Journel and Huijbregts, 1978). Only the simulation is approximate.
        """
        kernel, factor, m = self.kernels[member], self.factor[member], len(targets)
        field = simulate(kernel, torch.cat([targets, self.coords]), count, drawing)
        noise = factor.square().sum(1) - correlate(kernel, self.coords, self.coords, diag=True)
        observed = field[m:] + safe_sqrt(noise)[:, None] * drawing.normal(field, len(noise), count)
        white = torch.cat([self.white[member], torch.linalg.solve_triangular(factor, observed, upper=False)], 1)
        solved, width = torch.linalg.solve_triangular(factor.mT, white, upper=True), self.white.shape[-1]

        def krige(part: slice) -> Tensor:
            kriged = correlate(kernel, targets[part], self.coords) @ solved
            field[part] -= kriged[:, width:]
            return kriged[:, :width].clone()

        return torch.cat(in_batches(krige, m, batch_size(100 * len(noise), targets.device))), field[:m].mT
