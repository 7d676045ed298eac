"""The continuous ranked probability score of a mixture."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.batching import batch_size, in_batches
from . import student
from .mixtures import Mixture, StudentTMixture
from .quadrature import panels

_TAIL = 1e-6  # the probability beyond which the square of a tail adds nothing
_FAR = 100  # standard deviations; beyond, only a tail that has no mean adds anything
_COUNTS = 300  # at which a count's distribution function is evaluated


def crps_each(mixture: Mixture, y: Tensor, ends: Tensor | None = None) -> Tensor:
    """The score of each element of the flattened batch. What lies beyond any ``[2, ...]`` `ends` counts as on them."""
    flat, size = y.flatten(), batch_size(2**12 * mixture._size, y.device)
    rows, rule = torch.arange(len(flat), device=y.device), _of_counts if mixture.is_count else _of_any
    score: Callable[..., Tensor] = _of_student if isinstance(mixture, StudentTMixture) else rule

    def score_part(part: slice) -> Tensor:
        own = mixture._rows(rows[part]), flat[part]
        return score(*own) if ends is None else _of_any(*own, ends.reshape(2, -1)[:, part])

    return torch.cat(in_batches(score_part, len(flat), size))


def _of_any(mixture: Mixture, y: Tensor, ends: Tensor | None = None) -> Tensor:
    """∫ (F − 1[y ≤ x])², by Gauss's rule between y and some quantiles."""
    with torch.no_grad():
        quantiles = mixture.quantiles(torch.special.ndtr(torch.linspace(-5, 5, 21, dtype=y.dtype, device=y.device)))
        mean, variance = mixture._summary()
        quantiles = quantiles.minimum(mean + _FAR * variance.sqrt())
        quantiles = quantiles if ends is None else quantiles.clamp(*ends)
    x, weights = panels(torch.cat([quantiles, y[None]]).mT.sort().values, 5)
    return (weights * (mixture.cdf(x.mT).mT - (x >= y[:, None]).to(x)).square()).sum(1)


def _of_counts(mixture: Mixture, y: Tensor) -> Tensor:
    """Σ (F(k) − 1[y ≤ k])². The terms are exact for small counts, and interpolated between large ones."""
    low, high = mixture.quantiles([_TAIL, 1 - _TAIL]).log1p()
    spread = torch.linspace(0, 1, _COUNTS, dtype=y.dtype, device=y.device)[:, None]
    k = torch.cat([low.lerp(high, spread).expm1().round(), y.ceil()[None] - y.new_tensor([[1], [0]])]).mT.sort().values
    new = k.diff(prepend=k[:, :1] - 1) > 0  # most of the small counts are repeats
    below = mixture[new.nonzero()[:, 0]].cdf(k[new])[new.flatten().cumsum(0) - 1].view(k.shape)
    terms, steps = (below - (k >= y[:, None]).to(k)).square(), k.diff()
    return (steps * (terms[:, :-1] + terms[:, 1:]) - terms.diff() * (steps > 0)).sum(1) / 2 + terms[:, -1]


def _of_student(mixture: StudentTMixture, y: Tensor) -> Tensor:
    """The first term is closed form. The second is ∫ F (1 − F), by a trapezoid rule halved until it settles."""
    df, scale = mixture.df, mixture.scale
    z = ((y[:, None] - mixture.loc) / scale).clamp(-1e18, 1e18)
    bulk = 2 * student.log_density(z, df).exp() * (df + z.square()) / (df - 1)
    miss = mixture._average((y[:, None] - mixture.loc) * (2 * student.cdf(z, df) - 1) + scale * bulk)
    centre = mixture.mean.detach()
    width = mixture._average(scale + (mixture.loc - centre[:, None]).abs()).detach()
    reach = min(4 + 25 / (df.min().item() - 1), 40)  # x = sinh(t), so heavy tails need only a longer range of t

    def total(t: Tensor) -> Tensor:
        result = torch.zeros_like(centre)
        for nodes in t[:, None].split(16):
            below = mixture.cdf(centre + width * nodes.sinh())
            result = result + (below * (1 - below) * nodes.cosh()).sum(0)
        return result * width

    step = 0.5
    t = torch.arange(-math.ceil(reach), math.ceil(reach), step, dtype=y.dtype, device=y.device)
    spread = step * total(t)
    for _ in range(10):
        previous, spread = spread, (spread + step * total(t + step / 2)) / 2
        t, step = torch.cat([t, t + step / 2]), step / 2
        # The rule converges geometrically, so the error left is far below the last change.
        if ((spread - previous).abs() <= 1e-4 * spread + 4 * torch.finfo(y.dtype).eps * centre.abs()).all():
            break
    return miss - spread
