"""Kriging from every site, and joint draws of its errors."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import first_rows
from ...kernels import correlate
from ...runtime.batching import MOST_RIGHT_SIDES, batch_size, require_memory
from ..base import Kriger


class ExactKriger(Kriger):
    def __init__(self, kernel: Kernel, coords: Tensor, factor: Tensor, columns: Tensor) -> None:
        self.kernel, self.coords, self.factor = kernel, coords, factor
        self.white = torch.linalg.solve_triangular(factor, columns, upper=False)
        self.stored_bytes = factor.numel() * factor.element_size()
        self.targets_per_batch = min(max(batch_size(150 * len(coords), coords.device), 512), MOST_RIGHT_SIDES)

    def _whiten(self, factor: Tensor, targets: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, correlate(self.kernel, targets, self.coords).mT, upper=False).mT

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        cross = self._whiten(self.factor, targets)
        return cross @ self.white, correlate(self.kernel, targets, targets, diag=True) - cross.norm(dim=-1).square()

    def covariances(self, member: int, targets: Tensor, sizes: list[int]) -> list[Tensor]:
        groups = zip(targets.split(sizes), self._whiten(self.factor[member], targets).split(sizes), strict=True)
        return [correlate(self.kernel, points, points) - cross @ cross.mT for points, cross in groups]

    def draw_errors(self, member: int, targets: Tensor, count: int, generator: torch.Generator) -> Tensor:
        # A repeated target would make the covariance singular, and its root several times as dear.
        first, copies = (torch.from_numpy(x).to(targets.device) for x in first_rows(targets))
        targets, m = targets[first], len(first)
        needed = (6 * m + 3 * len(self.coords)) * m * targets.element_size()
        way_out = "draw at fewer sites, or fit with solver=torchstack.Vecchia()"
        require_memory(needed, targets.device, f"an exact joint draw at {m:,} sites", way_out)
        root = covariance_root(*self.covariances(member, targets, [m]))
        return (root.new_empty(count, m).normal_(generator=generator) @ root.mT)[:, copies]


def covariance_root(covariance: Tensor) -> Tensor:
    """A matrix S with SS' = covariance. Repeated sites and smooth kernels make that singular, which is no fault."""
    root, info = torch.linalg.cholesky_ex(covariance)
    if info == 0:
        return root
    values, vectors = torch.linalg.eigh(covariance.detach())
    roots = values.clamp_min(0).sqrt()
    if not covariance.requires_grad:
        return vectors * roots
    # Autograd's pass through eigh divides by the gaps between eigenvalues. The symmetric root's divides by sums.
    sums, change = roots + roots[:, None], vectors.mT @ (covariance - covariance.detach()) @ vectors
    resolved = sums > roots[-1] * torch.finfo(roots.dtype).eps ** 0.5
    return vectors * roots + vectors @ (change / sums.where(resolved, torch.inf))
