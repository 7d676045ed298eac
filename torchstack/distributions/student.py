"""The Student t distribution function, which torch lacks and SciPy offers only on the host, without gradients."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inputs import as_tensor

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


def log_density(z: Tensor, df: Tensor) -> Tensor:
    """The log density of the standard t."""
    df = df[tuple(slice(None if stride else 1) for stride in df.stride())]  # the log-gammas of repeats, once
    half = df / 2
    # For large df the two log-gammas cancel, and their difference needs its own expansion.
    expansion = (-1 / 8 + (1 / 192 - 1 / (640 * half**2)) / half**2) / half
    ratio = torch.where(half > 50, expansion, (half + 0.5).lgamma() - half.lgamma() - half.log() / 2)
    return ratio - math.log(2 * math.pi) / 2 - (half + 0.5) * torch.log1p(z.square() / df)


def cdf(z: Tensor, df: Tensor) -> Tensor:
    """The distribution function of the standard t, differentiable in z."""
    with torch.no_grad():
        tail = _tails(z.abs().clamp_max(math.sqrt(torch.finfo(z.dtype).max) / 4), df) / 2
        value = torch.where(z < 0, tail, 1 - tail)
    if not z.requires_grad:
        return value
    z = z.nan_to_num(math.nan)
    return value + (z - z.detach()) * log_density(z.detach(), df.detach()).exp()


def _tails(z: Tensor, df: Tensor) -> Tensor:
    """P(|T| > z) ∝ ∫ₛ^∞ exp(−(df/2 − ¼) v) (2 sinh(v/2))^(−1/2) dv, with s = log(1 + z²/df), term by term."""
    half, s = df / 2, torch.log1p(z.square() / df)
    total = torch.zeros_like(s)
    if df.numel() and (smallest := half.min().item()) < _HUGE_SHAPE:
        # The incomplete beta function's recurrence raises the shape to where the series holds. Its first few
        # terms also carry the far tail, where the series fails.
        x, term = torch.exp(-s), z * log_density(z, df).exp() / half
        for _ in range(max(math.ceil(_LARGE_SHAPE - smallest), 4)):
            total += term
            term = term * x * ((half + 0.5) / (half + 1))
            half = half + 1
    rate = half - 0.25
    u = (rate * s).clamp_max(745)
    root = u.sqrt()
    upper, step = root.erfc(), root * torch.exp(-u) / math.sqrt(math.pi)  # Γ(j + ½, u) / √π and its increment
    series, whole, gamma = upper.clone(), torch.ones_like(rate), 1.0
    for k, coefficient in enumerate(_SERIES[1:], 1):
        for order in (2 * k - 1.5, 2 * k - 0.5):
            upper, gamma = torch.add(step, upper, alpha=order), gamma * order
            step *= u
        series.addcmul_(upper, coefficient * rate ** (-2 * k))
        whole += coefficient * gamma * rate ** (-2 * k)
    return total + (series / whole).clamp_min(0) * (u < 745)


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
