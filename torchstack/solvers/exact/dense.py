"""One in-place factorisation and inversion for each candidate, with a closed-form backward pass.

Matrices hold only their upper triangle, row by row. That is LAPACK's own layout for a lower triangle, so nothing
is copied. A kernel is evaluated in *strips*: rows i:j of columns i:n.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...kernels import Distances
from ...runtime.allocator import large_empty
from ...runtime.batching import batch_size
from ...runtime.derivatives import differentiable_once
from ...runtime.modes import full_precision
from ..base import or_else


def strip_sites(coords: Tensor) -> Iterator[Distances]:
    """The pairs of sites in each strip of the upper triangle."""
    n, start = len(coords), 0
    while start < n:
        rows = min(batch_size(300 * (n - start), coords.device), max(n // 6, 2**16 // (n - start)))
        yield Distances(coords[start : start + rows], coords[start:])
        start += rows


def assemble(diagonal: Tensor, runs: list[tuple[slice, list[Tensor]]]) -> Tensor:
    """The ``[B, n, n]`` matrices, from each run's strips and the ``[B, n]`` diagonals. Below it is not set."""
    count, n = diagonal.shape
    matrices = large_empty(diagonal, count, n, n)
    for members, strips in runs:
        for strip in strips:
            start = n - strip.shape[-1]
            matrices[members, start : start + strip.shape[-2], start:] = strip
    matrices.diagonal(dim1=1, dim2=2).copy_(diagonal)
    return matrices


def factorise_(matrices: Tensor) -> Tensor:
    """Replace each K by the upper triangular U with K = U'U, and return which succeeded."""
    info = matrices.new_empty(len(matrices), dtype=torch.int32)
    torch.linalg.cholesky_ex(matrices.mT, out=(matrices.mT, info))
    return (info == 0) & matrices.diagonal(dim1=1, dim2=2).isfinite().all(1)


def _block(n: int) -> int:
    return min(max(n // 160 * 16, 64), 384)


def _pivot_size(n: int, device: torch.device) -> int:
    """Large pivots waste operations on their zeros, and small ones cost calls, which matter more on a GPU."""
    if n <= 256:
        return n
    return max(n // 1024 * 16 + 32, 48) if device.type == "cpu" else 384


def _invert_(U: Tensor) -> None:
    """Invert upper triangles by block elimination: n³/3 operations, nearly all in large matrix products."""
    n = U.shape[-1]
    size = _pivot_size(n, U.device)
    identity = torch.eye(size, dtype=U.dtype, device=U.device)
    for start in range(0, n, size):
        stop = min(start + size, n)
        pivot, above, right = U[:, start:stop, start:stop], U[:, :start, start:stop], U[:, start:stop, stop:]
        inverse = torch.linalg.solve_triangular(pivot.mT, identity[: stop - start, : stop - start], upper=False).mT
        if start:
            above.copy_(above @ inverse)
        pivot.copy_(inverse)
        if stop < n:
            rows = right.clone()
            right.zero_()
            U[:, :stop, stop:].baddbmm_(U[:, :stop, start:stop], rows, alpha=-1)


def _times_transpose(V: Tensor) -> Tensor:
    """The upper triangle of VV' for upper triangular V, skipping the zeros. Below it is not set."""
    n = V.shape[-1]
    product, size = torch.empty_like(V), 2 * _block(n)
    for start in range(0, n, size):
        stop = start + size
        product[:, :stop, start:stop].baddbmm_(V[:, :stop, start:], V[:, start:stop, start:].mT, beta=0)
    return product


def products(
    diagonal: Tensor, runs: list[tuple[slice, list[Tensor]]], columns: Tensor, blocks: list[tuple[int, int]]
) -> tuple[Tensor, ...]:
    """Return ok, log |K|, M'K⁻¹M, K⁻¹M, and diagonal blocks of K⁻¹.

    `blocks` lists (count, size) down the diagonal; each gives one ``[B, count, size, size]`` result. The B
    matrices share the columns and each strip, unless those have a first dimension of B.
    """
    layout = [(members, len(strips)) for members, strips in runs]
    return _Products.apply(diagonal, columns, layout, blocks, *(strip for _, strips in runs for strip in strips))


class _Products(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, diagonal: Tensor, columns: Tensor, layout: list, blocks: list[tuple[int, int]], *strips: Tensor
    ) -> tuple[Tensor, ...]:
        remaining = iter(strips)
        runs = [(members, [next(remaining) for _ in range(count)]) for members, count in layout]
        V = assemble(diagonal, runs)
        ok = factorise_(V)
        logdet = 2 * V.diagonal(dim1=1, dim2=2).log().sum(1)
        _invert_(V)  # now K⁻¹ = VV'
        white = torch.bmm(columns.mT.expand(len(V), -1, -1), V)
        solved = (white @ V.mT).mT
        results, start = [], 0
        for count, size in blocks:
            block = V.new_empty(len(V), count, size, size)
            step = max(max(V.shape[1] // 8, 150) // size, 1)  # in pieces, to skip the zeros left of the diagonal
            for first in range(0, count, step):
                top, bottom = start + first * size, start + min(first + step, count) * size
                rows = V[:, top:bottom, top:].unflatten(1, (-1, size))
                block[:, first : first + step] = (
                    rows.norm(dim=-1, keepdim=True).square() if size == 1 else rows @ rows.mT
                )
            results.append(or_else(ok, block, torch.eye(size, dtype=V.dtype, device=V.device)))
            start += count * size
        solved = or_else(ok, solved, 0)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(ok)
        ctx.save_for_backward(V, solved, ok)
        ctx.columns = columns.shape
        ctx.blocks, ctx.strips = blocks, [(members, strip.shape) for members, group in runs for strip in group]
        return ok, or_else(ok, logdet, 0), or_else(ok, white @ white.mT, 0), solved, *results

    @staticmethod
    @differentiable_once
    @full_precision()
    def backward(ctx: Any, _: None, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        """dK = ḡ K⁻¹ − A Ḡ A' − K⁻¹ Ā A' − K⁻¹ B̄ K⁻¹ for A = K⁻¹M, and then symmetrised."""
        V, solved, ok = ctx.saved_tensors
        logdet, gram, solved_grad, *block_grads = grads
        n = V.shape[-1]
        grad_columns = torch.zeros_like(solved) if gram is None else solved @ (gram + gram.mT)
        left = grad_columns / 2
        if solved_grad is not None:
            adjoint = or_else(ok, V @ (V.mT @ solved_grad), 0)
            grad_columns, left = grad_columns + adjoint, left + adjoint
        if not any((ctx.needs_input_grad[0], *ctx.needs_input_grad[4:])):  # as for a network's features: no n³ work
            return None, grad_columns.sum_to_size(ctx.columns), None, None, *[None] * len(ctx.strips)

        twice = _times_transpose(V)  # becomes 2 dK, on and above the diagonal
        weighted = None
        if any(grad is not None for grad in block_grads):
            inverse = twice.triu() + twice.triu(1).mT
            weighted, start = torch.zeros_like(inverse), 0
            for (count, size), grad in zip(ctx.blocks, block_grads, strict=True):
                rows = slice(start, start + count * size)
                if grad is not None:
                    source = inverse[:, rows].unflatten(1, (count, size))
                    weighted[:, rows] = (2 * grad * source if size == 1 else (grad + grad.mT) @ source).flatten(1, 2)
                start = rows.stop
        twice.mul_(0 if logdet is None else 2 * logdet[:, None, None])
        if weighted is not None:
            for start in range(0, n, size := 2 * _block(n)):
                rows = slice(start, start + size)
                twice[:, rows, start:].baddbmm_(inverse[:, rows], weighted[:, :, start:], alpha=-1)
        twice.baddbmm_(torch.cat([left, solved], 2), torch.cat([solved, left], 2).mT, alpha=-1)
        grad_diagonal = or_else(ok, twice.diagonal(dim1=1, dim2=2) / 2, 0)
        grad_strips = []
        for needed, (members, shape) in zip(ctx.needs_input_grad[4:], ctx.strips, strict=True):
            height, width = shape[-2:]
            strip = twice[members, n - width : n - width + height, n - width :]
            grad_strips.append(or_else(ok[members], strip, 0).sum_to_size(shape).triu(1) if needed else None)
        return grad_diagonal, grad_columns.sum_to_size(ctx.columns), None, None, *grad_strips
