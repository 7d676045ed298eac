"""The Matérn correlation R(x) = x^ν K_ν(x) / (2^(ν−1) Γ(ν)) for any ν, on any device, with gradients in x and ν.

Torch has no K_ν, and SciPy's costs fifty factorisations a matrix. So f(u) = log R(eᵘ) + eᵘ, which is smooth and
small, is tabulated as piecewise cubics. Working with the logarithm keeps relative accuracy down to underflow.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy
import torch
from numpy.polynomial import chebyshev, polynomial
from scipy.special import digamma
from torch import Tensor

from ..runtime.derivatives import differentiable_once

_LOG_2 = math.log(2)  # torch's exp takes three times as long as its exp2 on some CPUs
_NODES = 16  # Chebyshev nodes in each unit of u; only there is K_ν integrated
_PIECES = 256  # cubics in each unit of u
_SMALL = -18  # below this u, x² is lost in rounding and 1 − R is a pure power of x


def matern(x: Tensor, nu: float | Tensor) -> Tensor:
    """The correlation at x = decay × distance ≥ 0, elementwise."""
    if isinstance(nu, Tensor):
        return _Lookup.apply(x, nu)
    if nu == 0.5:
        return torch.exp(-x)
    if nu == 1.5:
        return (1 + x) * torch.exp(-x)
    if nu == 2.5:
        return (1 + x * (1 + x / 3)) * torch.exp(-x)
    return _Lookup.apply(x, nu)


def matern_at(distance: Tensor, decay: Tensor, nu: float | Tensor) -> Tensor:
    """`matern` at decay × distance. Without gradients it works in place, which halves the time of a map."""
    if isinstance(nu, Tensor) or nu not in (0.5, 1.5, 2.5) or distance.requires_grad or decay.requires_grad:
        return matern(distance * decay, nu)
    power = distance * (decay / -_LOG_2)  # −x / log 2
    if nu == 0.5:
        return power.exp2_()
    value = power.exp2()
    if nu == 2.5:
        power.addcmul_(power, power, value=-_LOG_2 / 3)
    return value.addcmul_(value, power, value=-_LOG_2)


def matern_and_derivative(distance: Tensor, nu: float, log_rate: float) -> tuple[Tensor, Tensor]:
    """For ν = 0.5, 1.5 or 2.5: R(x) at x = √(2ν) × rate × distance, and x R′(x), its derivative in the log rate.

    The rate is the inverse lengthscale. It works in place, and so has no gradient.
    """
    # Further out, subnormal numbers would slow everything.
    x = (distance * (math.exp(log_rate) * math.sqrt(2 * nu))).clamp_max_(100)
    value = (x * (-1 / _LOG_2)).exp2_()
    derivative = (x * value).neg_()
    if nu == 0.5:
        return value, derivative
    if nu == 1.5:  # (1 + x) e⁻ˣ and −x² e⁻ˣ
        return value.sub_(derivative), derivative.mul_(x)
    third = (derivative * x).mul_(1 / 3)  # (1 + x + x²/3) e⁻ˣ and −x² (1 + x) e⁻ˣ / 3
    return value.sub_(derivative).sub_(third), third.addcmul_(third, x)


@lru_cache(maxsize=2**14)  # each draw of an MCMC fit has its own ν, and a summary goes through them twice
def effective_argument(nu: float) -> float:
    """The x at which the correlation is 0.05."""

    def excess(x: float) -> float:
        return matern(torch.tensor([x], dtype=torch.float64, device="cpu"), nu).item() - 0.05

    return scipy.optimize.brentq(excess, 0, 10 + 4 * math.sqrt(nu), xtol=1e-300, rtol=1e-14, maxiter=2000)


def _bounds(nu: float) -> tuple[int, int]:
    """The range of u outside which R rounds to 1 or underflows."""
    return math.floor(max(-38 / min(2 * nu, 1), -708)), math.ceil(math.log(900 + 60 * math.sqrt(nu)))


@cache
def _interpolation() -> tuple[Tensor, Tensor]:
    """Nodes in [0, 1], and the ``[node, piece × 4]`` map from values there to the cubics' coefficients."""
    nodes, local = chebyshev.chebpts1(_NODES), (chebyshev.chebpts1(4) + 1) / 2
    fine = 2 * (np.arange(_PIECES)[:, None] + local) / _PIECES - 1
    to_fine = chebyshev.chebvander(fine, _NODES - 1) @ np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    to_cubics = np.einsum("ck,pkn->npc", np.linalg.inv(polynomial.polyvander(local, 3)), to_fine)
    return torch.from_numpy((nodes + 1) / 2), torch.from_numpy(to_cubics.reshape(_NODES, -1))


@lru_cache(maxsize=8)
def _quadrature(largest_nu: int) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes u, and for each the trapezoid rule's points t and log weights, which serve every smaller ν too."""
    u = torch.arange(_SMALL, _bounds(largest_nu)[1], device="cpu")[:, None] + _interpolation()[0]
    steps, x = math.ceil(112 * max(1, math.sqrt(largest_nu / 4))), u.exp()[..., None]
    step = torch.acosh(1 + (45 + 5 * largest_nu) / x) / steps
    t = step * (torch.arange(steps, device="cpu") + 0.5)
    return u, t, step.log() - 2 * x * torch.sinh(t / 2).square()


@lru_cache(maxsize=64)
def _nodes(nu: float) -> tuple[Tensor, Tensor]:
    """f and ∂f/∂ν at the nodes, from eˣ K_ν(x) = ∫₀^∞ exp(−x (cosh t − 1)) cosh(νt) dt."""
    u, t, log_weight = _quadrature(2 * math.ceil(nu / 2))
    exponent = torch.add(log_weight, t, alpha=nu)
    peak = exponent.amax(-1)  # taken out so that no ν overflows
    rising = exponent.sub_(peak[..., None]).clamp_min_(-60).exp_()
    falling = (-2 * nu * t).clamp_min_(-60).exp_().mul_(rising)
    integral = rising.sum(-1) + falling.sum(-1)
    f = integral.log() + peak + nu * (u - math.log(2)) - math.lgamma(nu)
    slope = rising.sub_(falling).mul_(t).sum(-1) / integral + u - math.log(2) - digamma(nu)

    small = torch.arange(_bounds(nu)[0], _SMALL, device="cpu")[:, None] + _interpolation()[0]
    log_anchor, below = f[0, 0] - u[0, 0].exp(), small - u[0, 0]
    power = torch.exp(2 * nu * below)
    deficit = -torch.expm1(log_anchor) * power
    small_slope = (log_anchor.exp() * slope[0, 0] * power - 2 * below * deficit) / (1 - deficit)
    return torch.cat([torch.log1p(-deficit) + small.exp(), f]), torch.cat([small_slope, slope])


@lru_cache(maxsize=64)
def _table(nu: float, derivative: bool, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The ``[pieces, 4]`` coefficients of f or ∂f/∂ν, lowest power first."""
    values = _nodes(nu)[derivative]
    # Interpolating differences keeps the rounding error in proportion to the variation of f, not its size.
    table = ((values - values[:, :1]) @ _interpolation()[1]).unflatten(1, (_PIECES, 4))
    table[..., 0] += values[:, :1]
    table[0, 0] = 0  # R(0) is exactly 1
    return table.flatten(0, 1).to(device, dtype)


def _evaluate(table: Tensor, piece: Tensor, within: Tensor) -> Tensor:
    cubic = table.index_select(0, piece)
    value = torch.addcmul(cubic[:, 2], cubic[:, 3], within)
    for power in (1, 0):
        torch.addcmul(cubic[:, power], value, within, out=value)
    return value


class _Lookup(torch.autograd.Function):
    """exp(f(log x) − x), in place where it can be: this is the inner loop of every fit."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, nu: float | Tensor) -> Tensor:
        ctx.nu, flat = float(nu), x.reshape(-1)
        table, first = _table(ctx.nu, False, x.device, x.dtype), _bounds(ctx.nu)[0] * _PIECES
        # The logarithm of 0 is slow, hence the first clamp. Shifting last keeps the digits of `within`.
        position = flat.clamp_min(torch.finfo(x.dtype).tiny).log_().mul_(_PIECES).clamp_(first, first + len(table) - 1)
        floor = position.floor()
        piece, within = floor.int().sub_(first), position.sub_(floor)
        value = _evaluate(table, piece, within).sub_(flat).div_(_LOG_2).exp2_().view(x.shape)
        ctx.save_for_backward(flat, piece, within, value, nu if isinstance(nu, Tensor) else None)
        return value

    @staticmethod
    @differentiable_once
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        x, piece, within, value, nu = ctx.saved_tensors
        weight = (grad * value).reshape(-1)
        grad_x = grad_nu = None
        if ctx.needs_input_grad[0]:
            cubic = _table(ctx.nu, False, x.device, x.dtype).index_select(0, piece)
            slope = cubic[:, 1].addcmul(cubic[:, 2].addcmul(cubic[:, 3], within, value=1.5), within, value=2)
            grad_x = slope.mul_(_PIECES).div_(x).sub_(1).mul_(weight).masked_fill_(x == 0, 0).view(grad.shape)
        if ctx.needs_input_grad[1]:
            grad_nu = (_evaluate(_table(ctx.nu, True, x.device, x.dtype), piece, within) @ weight).to(nu)
        return grad_x, grad_nu
