"""A positive quantity times an independent factor."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .mixtures import Evaluator, Mixture, rough_mean


class ScaledMixture(Mixture):
    """Component k is ``factor[..., k]`` times the `base`, which has the same batch shape. A factor may be 0."""

    factor: Tensor

    def __init__(self, weights: Tensor, factor: Tensor, base: Mixture) -> None:
        self.base = base
        super().__init__(weights=weights, factor=factor.expand(*base.batch_shape, -1))

    @property
    def support(self) -> Any:
        return self.base.support

    def _with(self, batch_shape: torch.Size, change: Callable[[Tensor], Tensor]) -> Self:
        result = super()._with(batch_shape, change)
        result.base = self.base._with(batch_shape, change)
        return result

    def _each(self, value: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The base's function at value / factor, one factor at a time to bound the memory."""
        return torch.stack([function(x) for x in (value / self.factor.where(self.factor > 0, 1)).unbind(-1)], -1)

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.base._summary()
        return self.factor * mean[..., None], self.factor.square() * variance[..., None]

    def _rough_means(self) -> Tensor:
        return self.factor * rough_mean(self.base)[..., None]

    def _log_probs(self, value: Tensor) -> Tensor:
        density = self._each(value, self.base.log_prob) - self.factor.where(self.factor > 0, 1).log()
        return density.where(self.factor > 0, torch.zeros_like(value).masked_fill(value != 0, -math.inf))

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        tail = self._each(value, lambda x: self.base._average(self.base._tail(x[..., None], sign)))
        return tail.where(self.factor > 0, ((value >= 0) == (sign > 0)).to(tail))

    def _evaluator(self, sign: Tensor) -> Evaluator:
        each, factor = self.base._evaluator(sign), self.factor.clamp_min(torch.finfo(self.factor.dtype).tiny)

        def evaluate(value: Tensor) -> tuple[Tensor, Tensor]:
            found = [self.base._average(torch.stack(each(x[..., None]))) for x in (value / factor).unbind(-1)]
            tail, density = torch.stack(found, -1)
            return tail, density / factor

        return evaluate

    def _solve(self, q: Tensor) -> Tensor:
        return self._solve_in_logs(q, lambda level: self.factor * self.base._solve(level)[:, None])

    def _draw(self, *parameters: Tensor) -> Tensor:
        return parameters[0] * self.base.sample(parameters[0].shape[: parameters[0].ndim - len(self.batch_shape)])


class HurdleMixture(ScaledMixture):
    """`size` times the `base` with probability `presence`, and otherwise 0. At 0, `log_prob` is a log probability.

    A base of counts has no size here, and may be 0 too.
    """

    has_rsample = False

    def __init__(self, presence: Tensor, base: Mixture, size: Tensor | None = None) -> None:
        factor = presence.new_tensor([0, 1]) * (1 if size is None else size[..., None])
        super().__init__(torch.stack([1 - presence, presence], -1), factor, base)

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        return super()._below(value, at_most).masked_fill(value == 0, 0)

    def _count_range(self, q: Tensor) -> tuple[Tensor, Tensor]:
        high = self.base._count_range(q)[1]
        return torch.full_like(high, -1), high

    def _greatest(self) -> Tensor:
        return self.base._greatest()

    def _solve(self, q: Tensor) -> Any:
        absence, presence = self.weights.unbind(-1)
        level = ((q - absence) / presence.clamp_min(1e-30)).clamp(0, 1).masked_fill(q == 1, 1)
        return self.factor[..., 1] * self.base._solve(level)
