"""A space in which near means well correlated, for any kernel."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gpytorch.kernels as gk
import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from ..runtime.tensors import constant
from .evaluation import correlate
from .matern import Matern, TwoScale, is_plain_matern

Features = Callable[[Tensor], Tensor]

_KNOWN = {Matern, TwoScale, gk.RBFKernel, gk.MaternKernel, gk.RQKernel, gk.PeriodicKernel}
_KNOWN |= {gk.ScaleKernel, gk.ProductKernel, gk.AdditiveKernel}
_ROWS = 2048  # at once
_LANDMARKS = 300
_COMPONENTS = 16  # a k-d tree is slow in more
_PROBED_SITES, _PROBED_NEIGHBORS = 200, 10
_CLEARLY_BETTER = 0.7  # the landmarks' neighbours must lack at most this share of the correlation that the others lack


@torch.no_grad()
def features(kernel: Kernel, coords: Tensor) -> Tensor | Features:
    """A ``[d, d]`` matrix A if coords @ A is such a space, as for most kernels, and otherwise a function into one."""
    if is_plain_matern(kernel):
        return _scaled(kernel, torch.eye(coords.shape[1], dtype=torch.float64, device=coords.device))
    if hasattr(kernel, "neighbor_features"):  # a sum of terms asks each of them
        return kernel.neighbor_features(coords)
    kernel, coords = constant(kernel), coords.detach()  # what it caches here has no graph
    sample = coords[np.random.default_rng(0).permutation(len(coords))[:_ROWS]]
    found = partial(_in_pieces, partial(_leaf_features, kernel, coords[:1]))
    if not all(type(part) in _KNOWN for part in kernel.modules() if isinstance(part, Kernel)):
        other = partial(_in_pieces, _principal_components(kernel, sample[:_LANDMARKS]))
        if _lack(kernel, other, coords) < _CLEARLY_BETTER * _lack(kernel, found, coords):
            return other
    # A step along each axis shows what the map would be if it were linear.
    spans = coords.amax(0) - coords.amin(0)
    moved = coords[:1] + spans.diag()
    axes = found(moved) / (moved - coords[0]).diagonal().where(spans > 0, 1)[:, None]
    values = found(sample)
    if not (values - (sample - coords[0]).double() @ axes).abs().max() <= 1e-4 * values.abs().max():
        return found
    triangle = torch.linalg.qr(axes.mT).R
    return torch.nn.functional.pad(triangle.mT, (0, len(axes) - len(triangle)))


def linear_axes(kernel: Kernel, coords: Tensor) -> Tensor:
    """The matrix of `features`; if there is none, one that gives each axis the same spread."""
    found, spread = features(kernel, coords), coords.detach().double().std(0)
    return found if isinstance(found, Tensor) else spread.where(spread > 0, math.inf).reciprocal().diag()


def _scaled(kernel: Any, x: Tensor) -> Tensor:
    short = kernel.short if isinstance(kernel, TwoScale) else kernel
    return (x if short.anisotropy is None else x @ short.anisotropy.to(x)) / short.lengthscale.to(x)


@torch.no_grad()
def _in_pieces(function: Features, x: Tensor) -> Tensor:
    return torch.cat([function(piece).double() for piece in x.split(_ROWS)])


def _leaves(module: torch.nn.Module) -> Iterator[Any]:
    inner = any(isinstance(part, Kernel) and part is not module for part in module.modules())
    if isinstance(module, TwoScale) or (isinstance(module, Kernel) and not inner):
        yield module
    elif inner:
        for child in module.children():
            yield from _leaves(child)


def _leaf_features(kernel: Kernel, origin: Tensor, x: Tensor) -> Tensor:
    """What each innermost kernel sees of x, in its own lengthscales, found by watching a copy evaluate itself.

    So selected columns, networks and other transforms need not be understood.
    """
    kernel, x, seen = constant(kernel), torch.cat([origin, x]), list[Tensor]()

    def forward(leaf: Any, own: Callable[..., Any], x1: Tensor, x2: Tensor, *more: Any, **options: Any) -> Any:
        before, result = len(seen), own(x1, x2, *more, **options)
        if isinstance(leaf, Matern | TwoScale):
            seen.append(_scaled(leaf, x1 - x1[0]))
        elif isinstance(leaf, gk.PeriodicKernel):
            angle = math.tau * x1 / leaf.period_length
            seen[before:] = [wave / leaf.lengthscale.sqrt() for wave in (angle.cos(), angle.sin())]
        elif len(seen) == before and leaf.has_lengthscale and leaf.lengthscale.shape[-1] in (1, x1.shape[-1]):
            seen.append(x1 / leaf.lengthscale)
        return result

    def distance(own: Callable[..., Any], x1: Tensor, x2: Tensor, *more: Any, **options: Any) -> Any:
        seen.append(x1)
        return own(x1, x2, *more, **options)

    for leaf in set(_leaves(kernel)):
        leaf.forward, leaf.covar_dist = partial(forward, leaf, leaf.forward), partial(distance, leaf.covar_dist)
    kernel(x, x.clone(), diag=True).to_dense()
    table = torch.cat([part for part in seen if part.shape[:-1] == x.shape[:1]] or [x], 1)
    return table[1:] - table[0]


def _principal_components(kernel: Kernel, landmarks: Tensor) -> Features:
    """From the kernel's values alone. They resolve no scale below the landmarks' spacing."""
    values, vectors = torch.linalg.eigh(correlate(kernel, landmarks, landmarks).double())
    projection = (vectors / values.clamp_min(1e-9 * values[-1] + 1e-300).sqrt())[:, -_COMPONENTS:]
    return lambda x: correlate(kernel, x, landmarks).double() @ projection


def _lack(kernel: Kernel, embed: Features, coords: Tensor) -> float:
    """The mean semivariance between some sites and their nearest neighbours in a space."""
    points, rows = embed(coords).cpu().numpy(), np.arange(len(coords))[:: -(-len(coords) // _PROBED_SITES)]
    index = KDTree(points, balanced_tree=False).query(points[rows], min(_PROBED_NEIGHBORS, len(coords)))[1]
    a, b = coords[rows.repeat(index.size // len(rows))], coords[index.ravel()]
    first, second, cross = (correlate(kernel, s, t, diag=True) for s, t in ((a, a), (b, b), (a, b)))
    return ((first + second) / 2 - cross).mean().item()
