"""Predict each row from the other folds, by taking them out of the whole posterior."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.batching import batch_size
from ..runtime.sparse import SparseRows
from ..runtime.tensors import concatenate
from ..solvers import Products, Removed
from .posterior import Posterior
from .regression import Regression


class HeldOut(NamedTuple):
    """Each observation's Student t given the other folds, and the σ̂² behind it. They broadcast to ``[B, n, q]``.

    `mean` is its û, ``[B, n, p, q]``, if that was asked for.
    """

    df: Tensor
    error: Tensor
    scale: Tensor
    sill: Tensor
    mean: Tensor | None


def held_out(
    regression: Regression, products: Products, posterior: Posterior, rate: Tensor, folds: Tensor | None, means: bool
) -> HeldOut:
    """Predict each row from the other folds, without a refit. With `means`, also keep each row's û."""
    residual, variance = products.residual, products.variance
    assert residual is not None and variance is not None
    if folds is None:
        return _leave_one_out(regression, posterior, residual, variance, rate, means)
    assert products.removed is not None
    return _leave_folds_out(regression, posterior, residual, variance, products.removed, rate, folds, means)


def _leave_one_out(
    regression: Regression, posterior: Posterior, residual: Tensor, variance: Tensor, rate: Tensor, means: bool
) -> HeldOut:
    """Removing row i leaves the error α_i / Q_ii, with variance σ² / Q_ii (Dubrule, 1983).

    Q is K⁻¹ less the trend's projection, and α = Qr. The rate of σ² falls by α_i² / 2Q_ii.
    """
    (design, outcomes), variance = regression.split(residual), variance[..., None]
    if isinstance(design, SparseRows):
        explained = (design / variance).squared_lengths(posterior.root[0])[:, None]
    else:
        explained = (leverage := design / variance @ posterior.root).square().sum(-1, keepdim=True)
    precision = variance.reciprocal() - explained
    lost = precision <= 0  # to rounding; the NaN that marks it comes last, so that it spoils no gradient
    precision = precision.masked_fill(lost, 1)
    error = (outcomes - design @ posterior.mean) / (variance * precision)
    shape = (regression.shape + regression.degrees_of_freedom(regression.n - 1) / 2).view(-1, 1, 1)
    sill = (posterior.rate[:, None] / shape).addcmul(error.square(), precision / shape, value=-0.5)
    sill = sill.maximum(rate[:, None] / shape)
    mean = posterior.mean[:, None] - (leverage @ posterior.root.mT)[..., None] * error[:, :, None] if means else None
    df = (2 * shape).expand_as(lost).masked_fill(lost, math.nan)
    return HeldOut(df, error, (sill / precision).sqrt(), sill, mean)


def _leave_folds_out(
    regression: Regression,
    posterior: Posterior,
    residual: Tensor,
    variance: Tensor,
    removed: Removed,
    rate: Tensor,
    folds: Tensor,
    means: bool,
) -> HeldOut:
    """Take each fold's rows out of the whole posterior, in coordinates where that is a standard normal."""

    def standardise(rows: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The design and the errors of some rows. An index of −1 finds zeros."""
        design, outcomes = regression.split(rows[:, index.flatten()] * (index >= 0).view(-1, 1).to(variance))
        fields = design @ posterior.root, outcomes - design @ posterior.mean
        return fields[0].unflatten(1, index.shape), fields[1].unflatten(1, index.shape)

    (count, n), width, device = variance.shape, residual.shape[-1], variance.device
    signs = pad(removed.signs, (0, 1), value=1).to(variance)
    parts: list[Any] = []
    order = []
    for taken, members in _batches_of_folds(removed.folds.numpy(), folds.numpy(), 48 * count * width, device):
        real = torch.from_numpy(np.flatnonzero(members >= 0)).to(device)
        own_rows, own_members = torch.from_numpy(taken).to(device), torch.from_numpy(members).to(device)
        design, error = standardise(residual, own_members)
        shift, spread, lost = _without(*standardise(removed.rows, own_rows), signs[own_rows], design)
        left = n - (own_members >= 0).sum(1).to(variance)
        shape = (regression.shape + regression.degrees_of_freedom(left) / 2).expand_as(left)[:, None]
        misfit = (posterior.misfit[:, None] - lost).clamp_min(0)
        sill = (rate[:, None] + misfit * (0 if regression.fixed else 0.5)) / shape
        fold = real // members.shape[1]
        mean = (posterior.mean[:, None] + posterior.root[:, None] @ shift)[:, fold] if means else None
        error, spread = ((x.flatten(1, 2))[:, real] for x in (error - design @ shift, spread))
        parts.append((2 * shape[fold].expand(count, -1, -1), error, spread, sill[:, fold], mean))
        order.append(members[members >= 0])
    back = torch.from_numpy(np.concatenate(order).argsort()).to(device)
    *fields, mean = concatenate(parts, 1)
    df, error, spread, sill = (field[:, back] for field in fields)
    square = (variance.clamp_min(0) + spread)[..., None] * sill
    df = df.masked_fill(spread[..., None] < 0, math.nan)  # lost to rounding
    return HeldOut(
        df, error, square.clamp_min(torch.finfo(square.dtype).tiny).sqrt(), sill, mean[:, back] if means else None
    )


def _without(Z: Tensor, e: Tensor, signs: Tensor, D: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shift of û, the variance of D û, and the fall in the misfit, as the rows [Z, e] leave.

    With S = diag(signs), the precision becomes I − Z′SZ. If the rows are fewer than the columns, Woodbury's identity
    gives its inverse as I + Z′(S − ZZ′)⁻¹Z.
    """
    if Z.shape[-2] < Z.shape[-1]:
        inverse = torch.linalg.inv_ex(signs.diag_embed() - Z @ Z.mT).inverse
        solved, overlap = inverse @ e, D @ Z.mT
        spread = D.square().sum(-1) + (overlap @ inverse * overlap).sum(-1)
        return -Z.mT @ solved, spread, (e * solved).sum(-2)
    signed = (Z * signs[..., None]).mT
    identity = torch.eye(Z.shape[-1], dtype=Z.dtype, device=Z.device)
    inverse, gradient = torch.linalg.inv_ex(identity - signed @ Z).inverse, signed @ e
    shift = -inverse @ gradient
    return shift, (D @ inverse * D).sum(-1), (e.square() * signs[..., None]).sum(-2) - (gradient * shift).sum(-2)


def _batches_of_folds(
    removed: np.ndarray, members: np.ndarray, row_bytes: int, device: torch.device
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For folds of like size, their positions in each of two lists of labels, as ``[folds, most]`` padded with −1."""
    sizes = np.bincount(removed)
    octaves = np.ceil(np.log2(sizes)).astype(int)
    find_removed, find_members = _finder(removed), _finder(members)
    for octave in np.unique(octaves):
        alike, step = np.flatnonzero(octaves == octave), batch_size(row_bytes * 2 ** int(octave), device)
        for start in range(0, len(alike), step):
            yield find_removed(alike[start : start + step]), find_members(alike[start : start + step])


def _finder(labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from some labels to their positions."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = counts.cumsum() - counts

    def find(wanted: np.ndarray) -> np.ndarray:
        place = np.arange(counts[wanted].max())
        return np.where(place < counts[wanted, None], order.take(starts[wanted, None] + place, mode="clip"), -1)

    return find
