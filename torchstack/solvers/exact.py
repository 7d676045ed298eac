"""The exact solver: dense matrices, and held-out predictions from the diagonal blocks of K⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..batching import batch_size, require_memory
from ..inputs import Sites
from ..kernels import correlate
from ..tensors import concatenate
from . import dense
from .base import Kriger, Products, Solver, System, kernel_runs, or_else


@dataclass(frozen=True)
class Exact(Solver):
    """One Cholesky factorisation for each candidate: time grows as n³ and memory as n². The default to 3,000 sites.

    Example:
        >>> ts.fit(coords, y, X, candidates=candidates, solver=ts.Exact()).solver
        Exact()
    """

    def _check(self, sites: Sites, graphs: int) -> None:
        n = len(sites)
        needed = (3 + (4 + 3 * graphs) * (graphs > 0)) * n * n * sites.coords.element_size()
        way_out = "use solver=torchstack.Vecchia()" + ", or torch.no_grad() if you need no gradients" * (graphs > 0)
        require_memory(needed, sites.coords.device, f"the exact solver on {n:,} sites", way_out)

    def _on(self, sites: Sites, folds: Tensor | None = None, guide: Kernel | None = None) -> System:
        return _ExactSystem(sites, folds)


class _ExactSystem(System):
    def __init__(self, sites: Sites, folds: Tensor | None) -> None:
        n, device = len(sites), sites.coords.device
        self.candidates_per_batch = batch_size(n * n * sites.coords.element_size(), device)
        self.sites, self.order, self.blocks = sites, None, [(n, 1)]
        if folds is not None:
            # With folds sorted by size, all those of one size are a single batched view of the factor.
            sizes, by_size = folds.bincount().sort(stable=True)
            rank = by_size.argsort()
            self.order, self.fold_rank = rank[folds].argsort(stable=True).to(device), rank.to(device)
            distinct, counts = sizes.unique_consecutive(return_counts=True)
            self.sites, self.blocks = sites[self.order], list(zip(counts.tolist(), distinct.tolist(), strict=True))
        self.last: tuple[Kernel, Tensor, list[Tensor]] | None = None

    def _evaluate(self, kernel: Kernel, noise_ratio: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The diagonals of K, and the kernel's strips. A kernel's candidates may span several batches."""
        if self.last is None or self.last[0] is not kernel:
            self.last, coords = None, self.sites.coords  # free the old strips first
            self.last = kernel, correlate(kernel, coords, coords, diag=True), dense.evaluate_strips(kernel, coords)
        return self.last[1] + noise_ratio[:, None] * self.sites.relative_noise, self.last[2]

    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        parts = [(members, *self._evaluate(kernel, noise_ratio[members])) for kernel, members in kernel_runs(kernels)]
        ok, logdet, gram, solved, *blocks = dense.products(
            torch.cat([diagonal for _, diagonal, _ in parts]),
            [(members, strips) for members, _, strips in parts],
            columns if self.order is None else columns[self.order],
            self.blocks if held_out else [],
        )
        if not held_out:
            return Products(ok, logdet, gram)
        if self.order is None:
            variance = blocks[0].flatten(1).reciprocal()
            return Products(ok, logdet, gram, solved * variance[..., None], variance)

        results = []
        for block, rows in zip(blocks, solved.split([count * size for count, size in self.blocks], 1), strict=True):
            identity = torch.eye(block.shape[-1], dtype=block.dtype, device=block.device)
            factor, info = torch.linalg.cholesky_ex(block)
            ok = ok & (info == 0).all(1)
            root = torch.linalg.solve_triangular(or_else(ok, factor.mT, identity).mT, identity, upper=False)
            white = root @ rows.unflatten(1, block.shape[1:3])
            results.append(((root.mT @ white).flatten(1, 2), root.square().sum(2).flatten(1), white.mT @ white))
        residual, variance, removed = concatenate(results, 1)
        back = self.order.argsort()
        return Products(
            ok, logdet, gram, residual[:, back], variance[:, back], gram[:, None] - removed[:, self.fold_rank]
        )

    def kriger(self, kernel: Kernel, noise_ratio: Tensor, columns: Tensor) -> Kriger:
        diagonal, strips = self._evaluate(kernel, noise_ratio)
        matrices = dense.assemble(diagonal, [(slice(None), strips)])
        if matrices.requires_grad:
            upper = matrices.triu()
            factor = torch.linalg.cholesky(upper + upper.triu(1).mT)
        elif dense.factorise_(matrices).all():
            factor = matrices.mT
        else:  # only on the edge of singularity, where the order of the sites decides
            raise ValueError(f"{kernel} cannot be factorised for prediction; raise its noise_ratio")
        return _ExactKriger(kernel, self.sites.coords, factor, columns)


class _ExactKriger(Kriger):
    def __init__(self, kernel: Kernel, coords: Tensor, factor: Tensor, columns: Tensor) -> None:
        self.kernel, self.coords, self.factor = kernel, coords, factor
        self.white = torch.linalg.solve_triangular(factor, columns, upper=False)
        self.stored_bytes = factor.numel() * factor.element_size()
        self.targets_per_batch = max(batch_size(48 * len(coords), coords.device), 512)

    def _whiten(self, factor: Tensor, targets: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, correlate(self.kernel, targets, self.coords).mT, upper=False).mT

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        cross = self._whiten(self.factor, targets)
        return cross @ self.white, correlate(self.kernel, targets, targets, diag=True) - cross.norm(dim=-1).square()

    def draw_errors(self, member: int, targets: Tensor, count: int, generator: torch.Generator) -> Tensor:
        m = len(targets)
        needed = (6 * m + 3 * len(self.coords)) * m * targets.element_size()
        way_out = "draw at fewer sites, or fit with solver=torchstack.Vecchia()"
        require_memory(needed, targets.device, f"an exact joint draw at {m:,} sites", way_out)
        cross = self._whiten(self.factor[member], targets)
        root = covariance_root(correlate(self.kernel, targets, targets) - cross @ cross.mT)
        return root.new_empty(count, m).normal_(generator=generator) @ root.mT


def covariance_root(covariance: Tensor) -> Tensor:
    """A matrix S with SS' = covariance. Repeated sites and smooth kernels make that singular, which is no fault."""
    root, info = torch.linalg.cholesky_ex(covariance)
    if info == 0:
        return root
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()
