"""Mixtures of whole mixtures, and the batches of several joined in one."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor
from torch.distributions import constraints

from ..runtime.tensors import broadcast_shapes
from .mixtures import Evaluator, Kind, Mixture, rough_mean
from .scaled import ScaledMixture


def blend(shares: Tensor, mixtures: Sequence[Kind]) -> Kind:
    """One mixture of several with one batch shape. If they have one type, it has that type and all their components."""
    if len(mixtures) == 1:
        return mixtures[0]
    if _differ(mixtures):
        return cast(Kind, _flat_blend(shares, mixtures))
    result = copy.copy(mixtures[0])
    for name in result._fields:
        parts = [getattr(mixture, name) for mixture in mixtures]
        parts = [share * part for share, part in zip(shares, parts, strict=True)] if name == "weights" else parts
        leading = broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = [part.expand(*leading, mixture._size) for part, mixture in zip(parts, mixtures, strict=True)]
        setattr(result, name, torch.cat(parts, -1))
    return result


def _differ(mixtures: Sequence[Mixture]) -> bool:
    return len({mixture._form for mixture in mixtures}) > 1 or isinstance(mixtures[0], BlendedMixture | ScaledMixture)


def _parts_of(mixture: Mixture) -> list[tuple[Mixture, Tensor]]:
    """Each with its weight. Any other mixture than a blend is its own one part."""
    if isinstance(mixture, BlendedMixture):
        return [(part, mixture.weights[..., k]) for k, part in enumerate(mixture.parts)]
    return [(mixture, mixture.weights.new_ones(()))]


def _flat_blend(shares: Tensor, mixtures: Sequence[Mixture]) -> "BlendedMixture":
    each = [
        (part, share * weight) for share, own in zip(shares, mixtures, strict=True) for part, weight in _parts_of(own)
    ]
    return BlendedMixture(
        torch.stack(torch.broadcast_tensors(*(weight for _, weight in each)), -1), [x for x, _ in each]
    )


class BlendedMixture(Mixture):
    """Component k is all of ``parts[k]``. The parts differ in form, and have one batch shape."""

    def __init__(self, weights: Tensor, parts: Sequence[Mixture]) -> None:
        self.parts = list(parts)
        self.has_rsample = all(part.has_rsample for part in parts)
        positions = torch.arange(len(parts), dtype=weights.dtype, device=weights.device)
        super().__init__(weights=weights, position=positions.expand(*parts[0].batch_shape, -1))

    @property
    def support(self) -> Any:
        if all(part.is_count for part in self.parts):
            return constraints.nonnegative_integer
        return (
            constraints.real
            if any(part.support is constraints.real for part in self.parts)
            else constraints.nonnegative
        )

    def _with(self, batch_shape: torch.Size, change: Callable[[Tensor], Tensor]) -> Self:
        result = super()._with(batch_shape, change)
        result.parts = [part._with(batch_shape, change) for part in self.parts]
        return result

    def _moments(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(part._summary() for part in self.parts), strict=True)
        return torch.stack(means, -1), torch.stack(variances, -1)

    def _rough_means(self) -> Tensor:
        return torch.stack([rough_mean(part) for part in self.parts], -1)

    def _log_probs(self, value: Tensor) -> Tensor:
        return torch.stack([part.log_prob(value[..., 0]) for part in self.parts], -1)

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        return torch.stack([part._average(part._tail(value, sign)) for part in self.parts], -1)

    def _evaluator(self, sign: Tensor) -> Evaluator:
        each = [(part, part._evaluator(sign)) for part in self.parts]

        def evaluate(value: Tensor) -> tuple[Tensor, Tensor]:
            tail, density = torch.stack([part._average(torch.stack(own(value))) for part, own in each], -1)
            return tail, density

        return evaluate

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        return self._average(torch.stack([part._below(value, part.cdf(value)) for part in self.parts], -1))

    def _count_range(self, q: Tensor) -> tuple[Tensor, Tensor]:
        lows, highs = zip(*(part._count_range(q) for part in self.parts), strict=True)
        return torch.stack(lows).amin(0), torch.stack(highs).amax(0)

    def _greatest(self) -> Tensor:
        return self.parts[0]._greatest()

    def _quantiles_of_parts(self, q: Tensor) -> Tensor:
        return torch.stack([part._solve(q) for part in self.parts], -1)

    def _bounds(self, tail: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
        own = self._quantiles_of_parts(tail.where(sign > 0, 1 - tail)[:, 0])
        return own, own

    def _solve(self, q: Tensor) -> Tensor:
        is_positive = self.support is constraints.nonnegative
        return self._solve_in_logs(q, self._quantiles_of_parts) if is_positive else super()._solve(q)

    def _draw(self, *parameters: Tensor) -> Tensor:
        shape = parameters[0].shape[: parameters[0].ndim - len(self.batch_shape)]
        draws = torch.stack([part.sample(shape) for part in self.parts], -1)
        return draws.gather(-1, parameters[0].long()[..., None])[..., 0]


def join(mixtures: Sequence[Kind]) -> Kind:
    """Along the first dimension. Mixtures that have fewer components than the others get some without weight."""
    if len({mixture._form for mixture in mixtures}) > 1 or isinstance(mixtures[0], BlendedMixture):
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
    each: list[dict[Any, tuple[Mixture, Tensor]]] = []
    for mixture in mixtures:
        each.append({})
        for part, weight in _parts_of(mixture):
            each[-1][part._form, sum(form == part._form for form, _ in each[-1])] = part, weight
    examples = {kind: part for own in each for kind, (part, _) in own.items()}
    parts, weights = [], []
    for kind, example in examples.items():
        borrowed = example[:1], example.weights.new_zeros(())
        found = [(*own.get(kind, borrowed), mixture.batch_shape) for own, mixture in zip(each, mixtures, strict=True)]
        parts.append(join([part.expand(shape) for part, _, shape in found]))
        weights.append(torch.cat([weight.expand(shape) for _, weight, shape in found]))
    return BlendedMixture(torch.stack(weights, -1), parts)
