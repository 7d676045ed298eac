"""Join the batches of several mixtures."""

import copy
from collections.abc import Sequence
from typing import cast

import torch

from .blended import BlendedMixture
from .mixtures import Kind, Mixture
from .scaled import ScaledMixture


def join(mixtures: Sequence[Kind]) -> Kind:
    """Along the first dimension. Mixtures that have fewer components than the others get some without weight."""
    if len({type(mixture) for mixture in mixtures}) > 1 or isinstance(mixtures[0], BlendedMixture):
        return cast(Kind, _join_blends(mixtures))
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


def _join_blends(mixtures: Sequence[Mixture]) -> BlendedMixture:
    """Join the parts of each type. A mixture that lacks a type borrows a part, and gives it no weight."""
    each: list[dict[type, tuple[Mixture, torch.Tensor]]] = []
    for mixture in mixtures:
        if isinstance(mixture, BlendedMixture):
            each.append({type(part): (part, mixture.weights[..., k]) for k, part in enumerate(mixture.parts)})
        else:
            each.append({type(mixture): (mixture, mixture.weights.new_ones(()))})
    examples = {kind: part for own in each for kind, (part, _) in own.items()}
    parts, weights = [], []
    for kind, example in examples.items():
        borrowed = example[:1], example.weights.new_zeros(())
        found = [(*own.get(kind, borrowed), mixture.batch_shape) for own, mixture in zip(each, mixtures, strict=True)]
        parts.append(join([part.expand(shape) for part, _, shape in found]))
        weights.append(torch.cat([weight.expand(shape) for _, weight, shape in found]))
    return BlendedMixture(torch.stack(weights, -1), parts)
