"""Mixtures of whole mixtures, and the batches of several joined in one."""

import copy
from collections.abc import Callable, Sequence
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from .mixtures import Evaluator, Kind, Mixture, rough_mean
from .roots import find_quantile, smaller_tail
from .scaled import ScaledMixture


def blend(shares: Tensor, mixtures: Sequence[Kind]) -> Kind:
    """One mixture of several with one batch shape. If they have one type, it has that type and all their components."""
    if len({type(mixture) for mixture in mixtures}) > 1:
        return cast(Kind, BlendedMixture(shares, mixtures))
    result = copy.copy(mixtures[0])
    for name in result._fields:
        parts = [getattr(mixture, name) for mixture in mixtures]
        parts = [share * part for share, part in zip(shares, parts, strict=True)] if name == "weights" else parts
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = [part.expand(*leading, mixture._size) for part, mixture in zip(parts, mixtures, strict=True)]
        setattr(result, name, torch.cat(parts, -1))
    return result


class BlendedMixture(Mixture):
    """Component k is all of ``parts[k]``. The parts are positive, differ in type, and have one batch shape."""

    support = constraints.nonnegative

    def __init__(self, weights: Tensor, parts: Sequence[Mixture]) -> None:
        self.parts = list(parts)
        positions = torch.arange(len(parts), dtype=weights.dtype, device=weights.device)
        super().__init__(weights=weights, position=positions.expand(*parts[0].batch_shape, -1))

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

    def _solve(self, q: Tensor) -> Tensor:
        """In log y, between the parts' own quantiles, which may be many orders of magnitude apart."""
        with torch.no_grad():
            level = q.masked_fill((q == 0) | (q == 1), 0.5)
            tail, sign = smaller_tail(level)
            limits = torch.finfo(q.dtype)
            logs = torch.stack([part._solve(level) for part in self.parts], -1).clamp(limits.tiny, limits.max).log()
            each = self._evaluator(sign[:, None])

            def evaluate(log_y: Tensor) -> Tensor:
                found, density = self._average(torch.stack(each(log_y.exp()[:, None])))
                return torch.stack([found.clamp(0, 1), density * log_y.exp()])

            y = find_quantile(evaluate, tail, sign, self._average(logs), logs.amin(-1), logs.amax(-1), 1e-9).exp()
        return self._at_fixed_level(y, q).masked_fill(q == 0, 0).masked_fill(q == 1, torch.inf)

    def _draw(self, *parameters: Tensor) -> Tensor:
        shape = parameters[0].shape[: parameters[0].ndim - len(self.batch_shape)]
        draws = torch.stack([part.sample(shape) for part in self.parts], -1)
        return draws.gather(-1, parameters[0].long()[..., None])[..., 0]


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
