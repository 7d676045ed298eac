"""Distances between sites."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime.derivatives import differentiable_once
from ..runtime.modes import full_precision

_MANY = 2**14  # values; with fewer, a call costs more than its arithmetic
_KEPT = 2  # anisotropies at a time: the field's, and that of the other terms


def by_axis(x: Tensor) -> Tensor:
    """The coordinates of ``[..., d]`` first, and not interleaved in memory. The other dimensions keep their order."""
    return x.movedim(-1, 0).contiguous() if x.stride(-1) == 1 else x.movedim(-1, 0)


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    """``x @ matrix``. A batch that is last in memory stays there."""
    if x.ndim != 3 or x.stride(0) != 1:
        return x @ matrix
    return (matrix.mT @ x.permute(2, 1, 0).flatten(1)).unflatten(1, (x.shape[1], len(x))).permute(2, 1, 0)


def squared_distances(x1: Tensor, x2: Tensor) -> Tensor:
    """``[..., n, m]``, from exact differences."""
    first = by_axis(x1)
    second = first if x2 is x1 else by_axis(x2)
    steps = (a - b for a, b in zip(first[..., :, None], second[..., None, :], strict=True))
    square = next(steps).square_()
    for step in steps:
        square.addcmul_(step, step)
    return square


def distances(x1: Tensor, x2: Tensor) -> Tensor:
    """``[..., n, m]``, from exact differences, with gradient 0 at distance 0. Twice as fast as ``cdist``."""
    if torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad):
        return _Distances.apply(x1, x2)
    if x1.shape[-1] == 1:
        return (x1 - x2.mT).abs_()
    if x1.is_cpu and x1.shape[:-1].numel() * x2.shape[-2] > _MANY:
        return squared_distances(x1, x2).rsqrt_().reciprocal_()  # torch's own root takes twice as long there
    if x1.shape[-1] == 2:  # in the fewest calls
        return (x1[..., :1] - x2[..., :1].mT).hypot_(x1[..., 1:] - x2[..., 1:].mT)
    return squared_distances(x1, x2).sqrt_()


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor) -> Tensor:
        distance = distances(x1, x2)
        ctx.save_for_backward(x1, x2, distance)
        return distance

    @staticmethod
    @differentiable_once
    @full_precision()
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        x1, x2, distance = ctx.saved_tensors
        origin = x1[..., :1, :] if x1.shape[-2] else 0
        x1, x2, weight = x1 - origin, x2 - origin, (grad / distance).masked_fill_(distance == 0, 0)
        return x1 * weight.sum(-1)[..., None] - weight @ x2, x2 * weight.sum(-2)[..., None] - weight.mT @ x1


class Distances:
    """Two sets of sites, and the distances between them. The kernels that are evaluated on one share those.

    With `diag`, only matching rows are paired.
    """

    def __init__(self, x1: Tensor, x2: Tensor, diag: bool = False) -> None:
        self.x1, self.x2, self.diag = x1, x2, diag
        self.known: dict[Hashable, Tensor] = {}
        self.parts: dict[tuple[int, int, int], Distances] = {}

    def columns(self, which: slice) -> "Distances":
        """The same sites in some columns. If `x1` has one value there, as a map has one time, it becomes one row."""
        key = which.indices(self.x1.shape[-1])
        if key not in self.parts:
            x1 = self.x1[..., which]
            x2 = x1 if self.x2 is self.x1 else self.x2[..., which]
            if x1.is_cpu and x1 is not x2 and not (self.diag or x1.requires_grad) and (x1 == x1[..., :1, :]).all():
                x1 = x1[..., :1, :]
            self.parts[key] = Distances(x1, x2, self.diag)
        return self.parts[key]

    @cached_property
    def centred(self) -> tuple[Tensor, Tensor]:
        """Both sets less one site, since a far-off origin would cost digits in a product."""
        origin = self.x1[..., :1, :].detach() if self.x1.shape[-2] else 0
        first = self.x1 - origin
        return first, first if self.x2 is self.x1 else self.x2 - origin

    def distance(self, anisotropy: Tensor | None) -> Tensor:
        """The lengths of (s − t)A. They must not be changed."""
        key = _identify(anisotropy)
        if key not in self.known:
            if len(self.known) == _KEPT:
                del self.known[next(iter(self.known))]
            x1, x2 = self.x1, self.x2
            if anisotropy is not None and len(anisotropy) != x1.shape[-1]:
                raise RuntimeError(f"its anisotropy is for {len(anisotropy)} columns, but coords has {x1.shape[-1]}")
            if anisotropy is not None and key is not None:
                first, second = self.centred
                x1 = _times(first, anisotropy.to(x1))
                x2 = x1 if second is first else _times(second, anisotropy.to(x1))
            self.known[key] = (x1 - x2).norm(dim=-1) if self.diag else distances(x1, x2)
        return self.known[key]


def _identify(anisotropy: Tensor | None) -> Hashable:
    """Equal for equal matrices, and None for the identity. One with a graph, or on a GPU, equals only itself."""
    if anisotropy is None or not anisotropy.is_cpu or anisotropy.requires_grad:
        return anisotropy
    values = tuple(map(tuple, anisotropy.tolist()))
    return None if all(x == (i == j) for i, row in enumerate(values) for j, x in enumerate(row)) else values
