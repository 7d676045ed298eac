"""A positive quantity times an independent factor."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from . import student
from .links import Log
from .mixtures import Evaluator, Mixture, StudentTMixture, rough_mean
from .roots import find_quantile, smaller_tail
from .warped import WarpedMixture


class ScaledMixture(Mixture):
    """Component k is ``factor[..., k]`` times the `base`, which has the same batch shape. A factor may be 0."""

    support = constraints.nonnegative
    factor: Tensor

    def __init__(self, weights: Tensor, factor: Tensor, base: Mixture) -> None:
        self.base = base
        super().__init__(weights=weights, factor=factor.expand(*base.batch_shape, -1))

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

    def _bounds(self, tail: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.base._bounds(tail, sign)
        return self.factor * low.amin(-1, keepdim=True), self.factor * high.amax(-1, keepdim=True)

    def _solve(self, q: Tensor) -> Tensor:
        """Under a log link, log y is a mixture of shifted t's, in which Newton's method needs only a few steps."""
        if not (isinstance(self.base, WarpedMixture) and self.base._kind is Log):
            return super()._solve(q)
        with torch.no_grad():
            tail, sign = smaller_tail(q)
            shifts = self.factor.clamp_min(torch.finfo(q.dtype).tiny).log()
            y = _shifted_quantile(self.base._model(), self.weights, shifts, tail, sign).exp()
        return self._at_fixed_level(y, q).masked_fill(q == 0, 0).masked_fill(q == 1, math.inf)

    def _draw(self, *parameters: Tensor) -> Tensor:
        return parameters[0] * self.base.sample(parameters[0].shape[: parameters[0].ndim - len(self.batch_shape)])


def _shifted_quantile(base: StudentTMixture, weights: Tensor, shifts: Tensor, tail: Tensor, sign: Tensor) -> Tensor:
    """That of the base plus one of K ``[m, K]`` shifts, with these weights."""

    def by_row(x: Tensor) -> Tensor:
        """``[C, m]``, since torch is slow to broadcast along a short last dimension."""
        return x.expand(len(tail), -1).mT.contiguous()

    own, loc, scale, shifts, weights = map(by_row, (base.weights, base.loc, base.scale, shifts, weights))
    standard, slope = student.StandardT(by_row(base.df)), sign / scale

    def evaluate(x: Tensor) -> Tensor:
        found, density = standard(((x - shifts)[:, None] - loc).mul_(slope))
        each = torch.stack([found.mul_(own).sum(1), density.mul_(own / scale).sum(1)])
        return (each * weights).sum(1)

    lows, highs = (x.mT for x in base._bounds(tail[:, None], sign[:, None]))
    low, high = lows.amin(0) + shifts.amin(0), highs.amax(0) + shifts.amax(0)
    # The start takes the shifts as a normal.
    shift, middle, offset = (weights * shifts).sum(0), (own * loc).sum(0), (own * ((lows + highs) / 2 - loc)).sum(0)
    spread = (weights * (shifts - shift).square()).sum(0).sqrt() * torch.special.ndtri(tail)
    x = (shift + middle - sign * offset.hypot(spread)).clamp(low, high)
    return find_quantile(evaluate, tail, sign, x, low, high, precision=5e-5)


class HurdleMixture(ScaledMixture):
    """`size` times the `base` with probability `presence`, and otherwise 0. At 0, `log_prob` is a log probability."""

    has_rsample = False

    def __init__(self, presence: Tensor, base: Mixture, size: Tensor | None = None) -> None:
        factor = presence.new_tensor([0, 1]) * (1 if size is None else size[..., None])
        super().__init__(torch.stack([1 - presence, presence], -1), factor, base)

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        return at_most.masked_fill(value == 0, 0)

    def _solve(self, q: Tensor) -> Any:
        absence, presence = self.weights.unbind(-1)
        level = ((q - absence) / presence.clamp_min(1e-30)).clamp(0, 1).masked_fill(q == 1, 1)
        return self.factor[..., 1] * self.base._solve(level)
