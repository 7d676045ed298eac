"""The Student t distribution function, which torch lacks and SciPy offers only on the host, without gradients."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.special import gamma
from torch import Tensor

from ..inputs import as_tensor
from ..runtime.batching import batch_size, in_batches
from ..runtime.derivatives import change_in, require_reverse_mode

CERTAIN = 1e12  # the shape of a σ² that is known; as degrees of freedom, it makes a t a normal

# (sinh(s/2) / (s/2))^(−1/2), in powers of s²
_SERIES = (
    1.0,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
    -16820653 / 8227175748599808000,
)
_LARGE_SHAPE = 20  # from this df/2 on, the series is exact to rounding for s below 1.5
_HUGE_SHAPE = 500  # from this df/2 on, any larger s underflows
_GAMMAS = gamma(np.arange(2 * len(_SERIES) - 1) + 0.5) / math.sqrt(math.pi)
_LOG2_E = 1 / math.log(2)  # exp2 is the faster
_BYTES = 800  # that a distribution function takes for each distinct df


def _unrepeated(df: Tensor) -> Tensor:
    return df[tuple(slice(None if stride else 1) for stride in df.stride())]


def _log_peak(half: Tensor) -> Tensor:
    """The log density at 0. For large df its two log-gammas cancel, and their difference needs its own expansion."""
    inverse = half.pow(-2)
    expansion = (-1 / 8 + (1 / 192 - inverse / 640) * inverse) / half
    ratio = torch.where(half > 50, expansion, (half + 0.5).lgamma().sub(half.lgamma()).sub(half.log(), alpha=0.5))
    return ratio - math.log(math.tau) / 2


def log_density(z: Tensor, df: Tensor) -> Tensor:
    """The log density of the standard t."""
    df = _unrepeated(df)
    return _log_peak(df / 2) - (df + 1) / 2 * torch.log1p(z.square() / df)


def cdf(z: Tensor, df: Tensor) -> Tensor:
    """The distribution function of the standard t, differentiable in z."""
    require_reverse_mode(z, "the argument of a distribution function")
    df, size = _unrepeated(df.detach()), batch_size(_BYTES, z.device)
    if df.numel() > size:
        shape = np.broadcast_shapes(z.shape, df.shape)
        z, df = (x.expand(shape).flatten() for x in (z, df))
        return torch.cat(in_batches(lambda part: cdf(z[part], df[part]), len(z), size)).view(shape)
    value, density = StandardT(df)(z.detach())
    if not z.requires_grad:
        return value
    z = z.nan_to_num(math.nan)
    return value + change_in(z) * density


class StandardT:
    """The standard t, with all that depends on df alone worked out once, for the many evaluations of a quantile.

    P(|T| > z) ∝ ∫ₛ^∞ exp(−(df/2 − ¼) v) (2 sinh(v/2))^(−1/2) dv, with s = log(1 + z²/df). Term by term, that is erfc
    plus a polynomial. The incomplete beta function's recurrence, a polynomial in exp(−s), first raises the shape to
    where the series holds. Its first few terms also carry the far tail, where the series fails.
    """

    def __init__(self, df: Tensor) -> None:
        self.df = _unrepeated(df.detach())
        half = self.df / 2
        smallest = half.min().item() if half.numel() else math.inf
        count = max(math.ceil(_LARGE_SHAPE - smallest), 4) if smallest < _HUGE_SHAPE else 0
        self.log_peak, self.power, self.rate = _log_peak(half), -0.5 - half, half + (count - 0.25)

        def column(values: Any) -> Tensor:
            return half.new_tensor(values).view(-1, *[1] * half.ndim)

        self.recurrence = None
        if count:
            ratios = (half + column(np.arange(count))).reciprocal_()
            ratios[1:].mul_(-0.5).add_(1)
            self.recurrence = _running(ratios, Tensor.mul_, Tensor.cumprod_)
        k = np.arange(len(_SERIES))[::-1]
        terms = (self.rate.log() * column(-2 * k)).exp_().mul_(column(np.array(_SERIES)[k] * _GAMMAS[2 * k]))
        sums = _running(terms, Tensor.add_, Tensor.cumsum_)
        self.series = (sums[:-1] / sums[-1]).flip(0).repeat_interleave(2, 0)
        self.series /= column(_GAMMAS[1:] * math.sqrt(math.pi))

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The distribution function and the density, without gradients."""
        size = z.abs().clamp_max_(math.sqrt(torch.finfo(z.dtype).max) / 4)
        s = (size.square() / self.df).log1p_()
        density, u = torch.addcmul(self.log_peak, self.power, s).exp_(), (self.rate * s).clamp_max_(746)
        root = u.sqrt()
        tails = root.erfc().addcmul_((u * -_LOG2_E).exp2_().mul_(root), _polynomial(self.series, u)).clamp_min_(0)
        if self.recurrence is not None:
            tails.addcmul_(size * density, _polynomial(self.recurrence, s.mul_(-_LOG2_E).exp2_()))
        tail = tails.mul_(0.5)
        return tail.where(z < 0, 1 - tail), density


def _running(table: Tensor, step_: Callable[..., Tensor], scan_: Callable[..., Tensor]) -> Tensor:
    """Running sums or products down a table. A CPU is fastest row by row, and a GPU with few launches."""
    if table.device.type != "cpu":
        return scan_(table, 0)
    for above, row in pairwise(table):
        step_(row, above)
    return table


def _polynomial(coefficients: Tensor, x: Tensor) -> Tensor:
    """For ``[k, ...]`` coefficients, lowest power first: by Horner's rule on a CPU, and at once on a GPU."""
    if x.device.type != "cpu":
        powers = x[..., None].expand(*x.shape, len(coefficients) - 1).cumprod(-1)
        return coefficients[0] + powers.mul_(coefficients[1:].movedim(0, -1)).sum(-1)
    *rest, second, last = coefficients
    value = torch.addcmul(second, last, x)
    for coefficient in reversed(rest):
        torch.addcmul(coefficient, value, x, out=value)
    return value


def quantile_bounds(q: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """Numbers below and above the standard t's quantile: Wallace's inequalities, for df > ½."""
    z = torch.special.ndtri(q)
    first, second = (z.sign() * (df * torch.expm1(z.square() / d)).sqrt() for d in (df, df - 0.5))
    return torch.minimum(first, second), torch.maximum(first, second)


def read_value(value: Any, like: Tensor) -> Tensor:
    """A distribution's argument, which may be an array, a list or a series."""
    return (value if isinstance(value, Tensor) else as_tensor(value, "value", finite=False)).to(like)


class StudentT(torch.distributions.StudentT):
    """Torch's Student t, with `cdf`, and a density that stays accurate for huge df."""

    def log_prob(self, value: Any) -> Tensor:
        return log_density((read_value(value, self.loc) - self.loc) / self.scale, self.df) - self.scale.log()

    def cdf(self, value: Any) -> Tensor:
        return cdf((read_value(value, self.loc) - self.loc) / self.scale, self.df)
