"""The likelihood from dense matrices, and held-out predictions from the diagonal blocks of K⁻¹."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import Sites
from ...kernels import correlate, correlate_between
from ...runtime import sparse
from ...runtime.batching import batch_size
from ...runtime.tensors import concatenate
from ..base import Kriger, Products, Removed, System, or_else, runs_of
from . import dense
from .kriger import ExactKriger

_SHARED_DISTANCES = 2000  # with more sites, they would cost memory, and little time beside a factorisation


class ExactSystem(System):
    def __init__(self, sites: Sites, folds: Tensor | None) -> None:
        n, device = len(sites), sites.coords.device
        self.candidates_per_batch = batch_size(n * n * sites.coords.element_size(), device)
        self.sites, self.order, self.blocks = sites, None, [(n, 1)]
        if folds is not None:
            # With folds sorted by size, all those of one size are a single batched view of the factor.
            sizes, by_size = folds.bincount().sort(stable=True)
            order = by_size.argsort()[folds].argsort(stable=True)
            self.order, self.sorted_folds = order.to(device), folds[order]
            distinct, counts = sizes.unique_consecutive(return_counts=True)
            self.sites, self.blocks = sites[self.order], list(zip(counts.tolist(), distinct.tolist(), strict=True))
        self.last: tuple[Kernel, Tensor, list[Tensor]] | None = None
        self.strips = list(dense.strip_sites(self.sites.coords)) if n <= _SHARED_DISTANCES else None

    def use_noise(self, relative_noise: Tensor) -> None:
        self.sites = replace(
            self.sites, relative_noise=relative_noise if self.order is None else relative_noise[self.order]
        )

    def _evaluate(self, kernel: Kernel, noise_ratio: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The diagonals of K, and the kernel's strips. A kernel's candidates may span several batches."""
        if self.last is None or self.last[0] is not kernel:
            self.last, coords = None, self.sites.coords  # free the old strips first
            self.last = kernel, correlate(kernel, coords, coords, diag=True), self._strips(kernel)
        return self.last[1] + noise_ratio[:, None] * self.sites.relative_noise, self.last[2]

    def _strips(self, kernel: Kernel) -> list[Tensor]:
        return [correlate_between(kernel, strip) for strip in self.strips or dense.strip_sites(self.sites.coords)]

    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        parts = [(members, *self._evaluate(kernel, noise_ratio[members])) for kernel, members in runs_of(kernels)]
        ok, logdet, gram, solved, *blocks = dense.products(
            torch.cat([diagonal for _, diagonal, _ in parts]),
            [(members, strips) for members, _, strips in parts],
            sparse.dense(columns if self.order is None else columns[self.order]),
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
            results.append(((root.mT @ white).flatten(1, 2), root.square().sum(2).flatten(1), white.flatten(1, 2)))
        residual, variance, white = concatenate(results, 1)
        back = self.order.argsort()
        return Products(ok, logdet, gram, residual[:, back], variance[:, back], Removed.of(white, self.sorted_folds))

    def kriger(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor) -> Kriger:
        runs = runs_of(kernels)
        factors = [_factor(kernel, *self._evaluate(kernel, noise_ratio[members])) for kernel, members in runs]
        factor = factors[0] if len(factors) == 1 else torch.cat([factor.mT for factor in factors]).mT
        return ExactKriger(kernels, self.sites.coords, factor, columns)


def _factor(kernel: Kernel, diagonal: Tensor, strips: list[Tensor]) -> Tensor:
    """The lower Cholesky factors of K."""
    matrices = dense.assemble(diagonal, [(slice(None), strips)])
    if matrices.requires_grad:
        upper = matrices.triu()
        factor = torch.linalg.cholesky(upper + upper.triu(1).mT)
    elif dense.factorise_(matrices).all():
        factor = matrices.mT
    else:  # only on the edge of singularity, where the order of the sites decides
        raise ValueError(f"{kernel} cannot be factorised for prediction; raise its noise_ratio")
    return factor
