"""Dense maps from few sites, a square patch at a time.

Within a patch, all that the far sites contribute is smooth. So it is worked out at Chebyshev nodes and interpolated,
and only the near sites are evaluated at each target. With K = LL', let the columns of L⁻¹ that belong to the near sites
be QR. For a target's correlations j, with j_far their part that has 0 at the near sites:

    w = L⁻¹ j_far        z = Q'w + R j_near        j'K⁻¹j = ‖w − QQ'w‖² + ‖z‖²

and likewise for j'K⁻¹M. The smooth parts are Q'w, and the products of w − QQ'w with itself and with L⁻¹M.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.polynomial import chebyshev
from torch import Tensor

from ...kernels import Between, correlate_between, is_plain_matern, linear_axes
from ..base import runs_of, whiten
from ..neighbors import take

_ORDER = 12  # nodes along each side
_MARGIN = 1.2  # sites within this many sides of a patch are near
_TARGETS = 3000  # in a typical patch
_MOST_COST = 1.1  # in operations, over kriging its targets directly, whose triangular solve runs at half the speed
_TOLERANCE = 3e-9  # for the last Chebyshev coefficients at σ² = 1, which are several times the error
_RELATIVE_TOLERANCE = 1e-5  # likewise, over a target's variance, which is tiny beside a site with no nugget

_NODES = chebyshev.chebpts1(_ORDER)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))


class Patch(NamedTuple):
    """Some targets, their places in the square from −1 to 1, its nodes as coordinates, and the near sites."""

    rows: Tensor
    places: Tensor
    nodes: Tensor
    near: Tensor


def suits_patches(kernels: Sequence[Kernel], coords: Tensor) -> bool:
    """Patches need a plane, kernels that are smooth away from a site, and all of float64's digits. A GPU needs none."""
    is_matern = all(map(is_plain_matern, kernels))
    return is_matern and coords.is_cpu and coords.dtype == torch.float64 and coords.shape[1] == 2


def find_patches(kernel: Kernel, coords: Tensor, targets: Tensor, columns: int) -> Iterator[Patch]:
    """Those that have enough targets, and few enough near sites, to save time. They are squares to the kernel."""
    axes = linear_axes(kernel, coords)
    if len(targets) < 2 * _TARGETS or not torch.linalg.cond(axes) < 1e4:
        return
    sites, points = ((x - targets[0]) @ axes for x in (coords, targets))
    points = points.mT.contiguous()
    low, span = points.amin(1), points.amax(1) - points.amin(1)
    share = _TARGETS / len(targets)
    side = max((span.prod() * share).sqrt(), span.max() * share)  # the second is for a thin strip
    if not side > 0:
        return
    counts = (span / side).round().clamp_min(1)
    sides = (span / counts).clamp_min(side / 100)
    scaled = (points - low[:, None]) / sides[:, None]
    cell = scaled.floor().minimum(counts[:, None] - 1)
    labels = (cell[0] * counts[1] + cell[1]).numpy().astype(np.min_scalar_type(int(counts.prod())))
    places, back = 2 * (scaled - cell) - 1, axes.inverse()
    square = torch.cartesian_prod(*[sides.new_tensor(_NODES)] * 2) * sides / 2
    for rows in torch.from_numpy(np.argsort(labels, kind="stable")).split(np.bincount(labels).tolist()):
        if len(rows) < _TARGETS // 3:
            continue
        centre = low + (cell[:, rows[0]] + 0.5) * sides
        distance = ((sites - centre).abs() - sides / 2).clamp_min(0).norm(dim=1)
        near = (distance < _MARGIN * sides.max()).nonzero()[:, 0]
        if _saves_time(len(rows), len(sites), len(near), columns):
            yield Patch(rows, places.index_select(1, rows), targets[0] + (centre + square) @ back, near)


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

    def correlations(sites: Between) -> Tensor:
        each = ((correlate_between(kernel, sites), own.stop - own.start) for kernel, own in runs_of(kernels))
        return torch.cat([values.expand(count, -1, -1) for values, count in each])

    near, unit = patch.near, factor.new_zeros(len(patch.near), len(coords))
    Q, R = torch.linalg.qr(whiten(factor, unit.scatter_(1, near[:, None], 1)).mT)
    w = whiten(factor, correlations(Between(patch.nodes, coords)).index_fill_(2, near, 0))
    along = w @ Q
    rest = w - along @ Q.mT
    smooth = torch.cat([rest @ white, rest.square().sum(-1, keepdim=True), along], -1)
    to_series = smooth.new_tensor(_TO_SERIES)
    series = to_series @ smooth.mT.unflatten(-1, (_ORDER, _ORDER)) @ to_series.mT

    sizes = torch.nn.functional.pad(white.square().mean(1).sqrt(), (0, 1 + len(near)), value=1)
    last = torch.cat([series[..., -2:, :], series[..., -2:].mT], -1).abs().amax(-1)
    # The last two orders are judged, since one may be 0 by symmetry.
    remainder = (last[..., 1].maximum(last[..., 0] / 4) / sizes.clamp_min(1e-300)).amax(1, keepdim=True)

    first, second = (patch.places.clamp(-1, 1).acos()[:, None] * torch.arange(_ORDER).to(w)[:, None]).cos_()
    values = series.flatten(0, 1).flatten(1) @ (first[:, None] * second).flatten(0, 1)
    kriged, explained, z = values.unflatten(0, (len(factor), -1)).split([white.shape[-1], 1, len(near)], 1)
    z = z.baddbmm(R, correlations(Between(take(coords, near), take(targets, patch.rows))))
    variance = 1 - explained - z.square().sum(1, keepdim=True)
    accurate = remainder <= (_RELATIVE_TOLERANCE * variance[:, 0]).clamp_max(_TOLERANCE)
    return torch.cat([kriged.baddbmm(white.mT @ Q, z), variance], 1), accurate.all(0)
