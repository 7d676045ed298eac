"""Dense maps from few sites, a square patch at a time.

Within a patch, all that the far sites contribute is smooth. So it is worked out at Chebyshev nodes and interpolated,
and only the near sites are evaluated at each target. With K = LL', let the columns of L⁻¹ that belong to the near sites
be QR. For a target's correlations j, with j_far their part that has 0 at the near sites:

    w = L⁻¹ j_far        z = Q'w + R j_near        j'K⁻¹j = ‖w − QQ'w‖² + ‖z‖²

and j'K⁻¹M = (w + QR j_near)' L⁻¹M. The smooth parts are Q'w, ‖w − QQ'w‖² and w'L⁻¹M.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.polynomial import chebyshev
from torch import Tensor

from ...kernels import Distances, correlate_between, is_plain_matern, linear_axes
from ...runtime.threads import one_numpy_thread
from ..base import runs_of, whiten
from ..neighbors import take

_ORDER = 12  # nodes along each side
_MARGIN = 1.2  # sites within this many sides of a patch are near
_MOST_SKEW = 0.6  # the cosine between the map's axes, to the kernel; below it, patches follow a raster's rows
_TARGETS = 3000  # in a typical patch
_MOST_COST = 1.1  # in operations, over kriging its targets directly, whose triangular solve runs at half the speed
_TOLERANCE = 3e-9  # for the last Chebyshev coefficients at σ² = 1, which are several times the error
_RELATIVE_TOLERANCE = 1e-5  # likewise, over a target's variance, which is tiny beside a site with no nugget
_SMALL_QR = 15_000  # values; up to here torch's threads make its QR up to five times as slow as NumPy's

_NODES = chebyshev.chebpts1(_ORDER)
_SQUARE = np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), -1).reshape(-1, 2)
_DEGREES = np.indices((_ORDER, _ORDER)).max(0).ravel()  # of each term, along either side
_TO_SERIES = np.linalg.inv(chebyshev.chebvander2d(_SQUARE[:, 0], _SQUARE[:, 1], [_ORDER - 1] * 2))
# How much each term says of the error. The last two orders along a side are judged, since one may be 0 by symmetry.
_JUDGED = np.select([_DEGREES == _ORDER - 1, _DEGREES == _ORDER - 2], [1, 1 / 4])


class Patch(NamedTuple):
    """Some targets, their places in the square from −1 to 1, its nodes as coordinates, and the near sites."""

    rows: Tensor
    places: np.ndarray
    nodes: Tensor
    near: Tensor


def suits_patches(kernels: Sequence[Kernel], coords: Tensor) -> bool:
    """Patches need a plane, kernels that are smooth away from a site, and all of float64's digits. A GPU needs none."""
    is_matern = all(map(is_plain_matern, kernels))
    return is_matern and coords.is_cpu and coords.dtype == torch.float64 and coords.shape[1] == 2


def find_patches(kernel: Kernel, coords: Tensor, targets: Tensor, columns: int) -> Iterator[Patch]:
    """Those that have enough targets, and few enough near sites, to save time. The kernel sees near squares."""
    axes = linear_axes(kernel, coords)
    if len(targets) < 2 * _TARGETS or not torch.linalg.cond(axes) < 1e4:
        return
    lengths = axes.norm(dim=1)
    skew = (axes[0] @ axes[1] / lengths.prod()).abs().item()
    axes, reach = (lengths.diag(), (1 - skew) ** -0.25) if skew < _MOST_SKEW else (axes, 1)
    sites, points = ((axes.mT @ (x - targets[0]).mT).numpy() for x in (coords, targets))
    low, span = points.min(1), np.ptp(points, axis=1)
    share = _TARGETS / len(targets)
    side = max(np.sqrt(span.prod() * share), span.max() * share)  # the second is for a thin strip
    if not side > 0:
        return
    counts = (span / side).round().clip(1)
    sides = (span / counts).clip(side / 100)
    scaled = (points - low[:, None]) / sides[:, None]
    cell = np.minimum(np.floor(scaled), counts[:, None] - 1)
    labels = (cell[0] * counts[1] + cell[1]).astype(np.min_scalar_type(int(counts.prod())))
    places, back = 2 * (scaled - cell) - 1, axes.inverse()
    for rows in np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1]):
        if len(rows) < _TARGETS // 3:
            continue
        centre = low + (cell[:, rows[0]] + 0.5) * sides
        distance = np.hypot(*(np.abs(sites.T - centre) - sides / 2).clip(0).T)
        near = np.flatnonzero(distance < reach * _MARGIN * sides.max())
        if _saves_time(len(rows), len(coords), len(near), columns):
            nodes = targets[0] + torch.from_numpy(centre + _SQUARE * sides / 2) @ back
            yield Patch(torch.from_numpy(rows), places.take(rows, 1), nodes, torch.from_numpy(near))


def _saves_time(targets: int, n: int, near: int, columns: int) -> bool:
    """By counting operations."""
    nodes = _ORDER**2
    setting_up = (near + nodes) * n * (n + 8 * near)
    each = 2 * (nodes + near) * (near + columns)
    return setting_up + targets * each < _MOST_COST * targets * n * (n + 2 * columns)


def krige_patch(
    patch: Patch, kernels: Sequence[Kernel], coords: Tensor, factor: Tensor, white: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """From L and L⁻¹M: j'K⁻¹M and then 1 − j'K⁻¹j as ``[B, q + 1, rows]``, and a mask of the rows that are accurate."""
    near, q = patch.near, white.shape[-1]
    unit = factor.new_zeros(len(near), len(coords)).scatter_(1, near[:, None], 1)
    Q, R = _qr(whiten(factor, unit).mT)
    far = torch.stack(list(_correlations(kernels, Distances(patch.nodes, coords)))).index_fill_(2, near, 0)
    w = whiten(factor, far)
    along = w @ Q
    rest = w.baddbmm(along, Q.mT, alpha=-1)
    smooth = torch.cat([w @ white, rest.square().sum(-1, keepdim=True), along], -1)
    series = smooth.mT @ torch.from_numpy(_TO_SERIES.T)
    from_near = torch.cat([white.mT @ Q @ R, R.new_zeros(len(R), 1, len(near)), R], 1)

    sizes = torch.nn.functional.pad(white.square().mean(1).sqrt(), (0, 1 + len(near)), value=1)
    remainders = ((series.abs() * torch.from_numpy(_JUDGED)).amax(-1) / sizes.clamp_min(1e-300)).amax(1, keepdim=True)

    # A candidate at a time, so that its values stay in the cache.
    found, evaluate = factor.new_empty(len(factor), q + 1, len(patch.rows)), _evaluator(patch.places)
    to_near = _correlations(kernels, Distances(take(coords, near), take(targets, patch.rows)))
    for b, own in enumerate(series):
        kriged, explained, z = evaluate(own).addmm_(from_near[b], next(to_near)).split([q, 1, len(near)])
        found[b, :q], found[b, q] = kriged, 1 - explained[0] - z.square_().sum(0)
    return found, (remainders <= (_RELATIVE_TOLERANCE * found[:, q]).clamp_max(_TOLERANCE)).all(0)


def _qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if matrices[0].numel() > _SMALL_QR:
        return torch.linalg.qr(matrices)
    with one_numpy_thread():
        Q, R = np.linalg.qr(matrices.numpy())
    return torch.from_numpy(Q), torch.from_numpy(R)


def _correlations(kernels: Sequence[Kernel], sites: Distances) -> Iterator[Tensor]:
    """For each candidate in turn."""
    for kernel, own in runs_of(kernels):
        yield from repeat(correlate_between(kernel, sites), own.stop - own.start)


def _evaluator(places: np.ndarray) -> Callable[[Tensor], Tensor]:
    """The function from ``[r, terms]`` series to their ``[r, m]`` values at ``[2, m]`` places."""
    (xs, column), (ys, row) = (np.unique(along, return_inverse=True) for along in places)
    if len(xs) * len(ys) > 2 * len(row):
        first, second = map(_polynomials, places)
        terms = (first[:, None] * second).flatten(0, 1)
        return lambda series: series @ terms

    # On a raster, the series is summed along one side and then the other, for a tenth of the operations.
    first, second, cells = _polynomials(xs), _polynomials(ys), torch.from_numpy(column * len(ys) + row)

    def on_raster(series: Tensor) -> Tensor:
        values = (first.mT @ series.unflatten(1, (_ORDER, _ORDER))) @ second
        return values.flatten(1).gather(1, cells.expand(len(series), -1))

    return on_raster


def _polynomials(x: np.ndarray) -> Tensor:
    return torch.from_numpy(chebyshev.chebvander(x, _ORDER - 1).T)
