"""The continuous ranked probability score of a mixture."""

import math

import torch
from torch import Tensor

from ..runtime.batching import batch_size, in_batches
from . import student
from .mixtures import StudentTMixture


def crps_each(mixture: StudentTMixture, y: Tensor) -> Tensor:
    """The score of each element of the flattened batch."""
    flat, size = y.flatten(), batch_size(2**12 * mixture._size, y.device)
    rows = torch.arange(len(flat), device=y.device)
    return torch.cat(in_batches(lambda part: _crps(mixture._rows(rows[part]), flat[part]), len(flat), size))


def _crps(mixture: StudentTMixture, y: Tensor) -> Tensor:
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
