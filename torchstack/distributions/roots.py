"""Quantiles of any continuous distribution, to rounding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MOST_STEPS = 2200  # enough to bisect the whole range of float64


def smaller_tail(q: Tensor) -> tuple[Tensor, Tensor]:
    """`find_quantile`'s tail and sign for these levels. One half stands in for a tail of 0."""
    tail = q.minimum(1 - q)
    return tail.masked_fill(tail == 0, 0.5), torch.ones_like(q).masked_fill_(q > 0.5, -1)


def find_quantile(
    evaluate: Callable[[Tensor], Tensor],
    tail: Tensor,
    sign: Tensor,
    x: Tensor,
    low: Tensor,
    high: Tensor,
    precision: float = 0,
) -> Tensor:
    """Newton's method from x on the probit scale, where the problem is nearly linear, kept between `low` and `high`.

    Args:
        evaluate: Gives ``[2, m]``: the probability below (sign 1) or above (sign −1) each value, and its density.
        tail: ``[m]``, the probability that is wanted.
        precision: If above 0, a last step is taken unchecked once less than this share of it is missed. That about
            squares the share.
    """
    eps, goal, rising = torch.finfo(x.dtype).eps, torch.special.ndtri(tail), sign > 0
    close, direction = max(64 * eps, precision) * tail, sign / math.sqrt(math.tau)
    done, longest = torch.zeros_like(rising), high - low
    for _ in range(_MOST_STEPS):
        found, density = evaluate(x)
        excess, probit = found - tail, torch.special.ndtri(found)
        above = (excess > 0) == rising
        low, high = low.where(above, x), x.where(above, high)
        step = (goal - probit).mul_(direction).mul_(probit.square_().mul_(-0.5).exp_()).div_(density)
        trial = x + step
        done |= (excess.abs_() <= close) | (trial == x) | (high - low <= x.abs().mul_(4 * eps))
        if done.all():
            return trial.where(trial.clamp(low, high) == trial, x) if precision else x
        good = (trial.clamp(low, high) == trial) & (step.abs_() < longest)
        trial = x.where(done, trial.where(good, low.lerp(high, 0.5)))
        x, longest = trial, (trial - x).abs_().mul_(0.5)
    return x
