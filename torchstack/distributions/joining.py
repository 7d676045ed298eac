"""Join the batches of several mixtures."""

import copy
from collections.abc import Sequence

import torch

from .mixtures import Kind
from .scaled import ScaledMixture


def join(mixtures: Sequence[Kind]) -> Kind:
    """Along the first dimension, for mixtures of one type. Those with fewer components get some without weight."""
    result, size = copy.copy(mixtures[0]), max(mixture._size for mixture in mixtures)
    for name in result._fields:
        parts = []
        for mixture in mixtures:
            part = getattr(mixture, name).expand(*mixture.batch_shape, mixture._size)
            filler = part[..., :1] * (name != "weights")
            parts.append(torch.cat([part, filler.expand(*mixture.batch_shape, size - mixture._size)], -1))
        setattr(result, name, torch.cat(parts))
    result._batch_shape = result.weights.shape[:-1]
    if isinstance(result, ScaledMixture):
        result.base = join([vars(mixture)["base"] for mixture in mixtures])
    return result
