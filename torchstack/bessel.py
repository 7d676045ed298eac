"""The Matérn correlation R(x) = x^ν K_ν(x) / (2^(ν−1) Γ(ν)) for any ν, on any device, with gradients in x and ν.

Torch has no K_ν, and SciPy's costs fifty factorisations a matrix. So f(u) = log R(eᵘ) + eᵘ, which is smooth and
small, is tabulated as piecewise quartics. Working with the logarithm keeps relative accuracy down to underflow.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor
from torch.autograd.function import once_differentiable

_NODES = 16  # Chebyshev nodes in each unit of u; only there is K_ν integrated
_PIECES = 64  # quartics in each unit of u
_SMALL = -18  # below this u, x² is lost in rounding and 1 − R is a pure power of x


def matern(x: Tensor, nu: float | Tensor) -> Tensor:
    """The correlation at x = decay × distance ≥ 0, elementwise."""
    if isinstance(nu, Tensor):
        return _Lookup.apply(x, _table(nu.cpu().double()).to(x), _bounds(nu.item())[0])
    if nu == 0.5:
        return torch.exp(-x)
    if nu == 1.5:
        return (1 + x) * torch.exp(-x)
    if nu == 2.5:
        return (1 + x * (1 + x / 3)) * torch.exp(-x)
    return _Lookup.apply(x, _cached_table(nu, x.device, x.dtype), _bounds(nu)[0])


@lru_cache(maxsize=256)
def effective_argument(nu: float) -> float:
    """The x at which the correlation is 0.05."""
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return matern(torch.tensor([x], dtype=torch.float64, device="cpu"), nu).item() - 0.05

    return brentq(excess, 0, 10 + 4 * math.sqrt(nu), xtol=1e-300, rtol=1e-14, maxiter=2000)


def _bounds(nu: float) -> tuple[int, int]:
    """The range of u outside which R rounds to 1 or underflows."""
    return math.floor(max(-38 / min(2 * nu, 1), -708)), math.ceil(math.log(900 + 60 * math.sqrt(nu)))


@cache
def _interpolation() -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [0, 1], and the ``[5, piece, node]`` map from values there to the quartics' coefficients."""
    nodes, local = chebyshev.chebpts1(_NODES), (chebyshev.chebpts1(5) + 1) / 2
    fine = 2 * (np.arange(_PIECES)[:, None] + local) / _PIECES - 1
    to_fine = chebyshev.chebvander(fine, _NODES - 1) @ np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    return (nodes + 1) / 2, np.einsum("ck,pkn->cpn", np.linalg.inv(polynomial.polyvander(local, 4)), to_fine)


def _integrate(u: Tensor, nu: Tensor) -> Tensor:
    """f(u), by the trapezoid rule on eˣ K_ν(x) = ∫₀^∞ exp(−x (cosh t − 1)) cosh(νt) dt."""
    value = nu.item()
    steps = math.ceil(112 * max(1, math.sqrt(value / 4)))
    x = u.exp()[..., None]
    step = torch.acosh(1 + (45 + 5 * value) / x) / steps
    t = step * (torch.arange(steps, dtype=u.dtype, device=u.device) + 0.5)
    # 2 cosh(νt) = exp(νt) (1 + exp(−2νt)); the peak is taken out so that no ν overflows.
    exponent = nu * t - 2 * x * torch.sinh(t / 2).square()
    peak = exponent.detach().amax(-1, keepdim=True)
    terms = (exponent - peak).clamp_min(-60).exp() * (1 + (-2 * nu * t).clamp_min(-60).exp())
    return (terms.sum(-1) * step[..., 0]).log() + peak[..., 0] + nu * (u - math.log(2)) - nu.lgamma()


def _table(nu: Tensor) -> Tensor:
    """The ``[5, pieces]`` coefficients of f, lowest power first."""
    low, high = _bounds(nu.item())
    nodes, to_quartics = map(torch.from_numpy, _interpolation())
    u = torch.arange(low, high, device=nu.device)[:, None] + nodes
    small, large = u[: _SMALL - low], _integrate(u[_SMALL - low :], nu)
    anchor = u[_SMALL - low, 0]
    deficit = -torch.expm1(large[0, 0] - anchor.exp()) * torch.exp(2 * nu * (small - anchor))
    values = torch.cat([torch.log1p(-deficit) + small.exp(), large])
    # Interpolating differences keeps the rounding error in proportion to the variation of f, not its size.
    table = torch.einsum("cpn,un->cup", to_quartics, values - values[:, :1])
    table = torch.cat([table[:1] + values[:, :1], table[1:]]).flatten(1)
    return torch.nn.functional.pad(table[:, 1:], (1, 0))  # R(0) is exactly 1


@lru_cache(maxsize=256)
def _cached_table(nu: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        return _table(torch.tensor(nu, dtype=torch.float64, device="cpu")).to(device, dtype)


class _Lookup(torch.autograd.Function):
    """exp(f(log x) − x), in place where it can be: this is the inner loop of every fit."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, table: Tensor, low: int) -> Tensor:
        flat = x.reshape(-1)
        # The logarithm of 0 is slow, hence the first clamp. Scaling before the shift keeps the digits of `within`.
        position = flat.clamp_min(torch.finfo(x.dtype).tiny).log_().mul_(_PIECES)
        position.clamp_(low * _PIECES, low * _PIECES + table.shape[1] - 1)
        floor = position.floor()
        piece, within = floor.int().sub_(low * _PIECES), position.sub_(floor)
        value = table[4].index_select(0, piece)
        for power in (3, 2, 1, 0):
            torch.addcmul(torch.index_select(table[power], 0, piece, out=floor), value, within, out=value)
        value = value.sub_(flat).exp_().view(x.shape)
        ctx.save_for_backward(flat, table, piece, within, value)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        x, table, piece, within, value = ctx.saved_tensors
        weight = (grad * value).reshape(-1)
        grad_x = grad_table = None
        if ctx.needs_input_grad[0]:
            slope = (4 * table[4]).index_select(0, piece)
            for power in (3, 2, 1):
                slope = (power * table[power]).index_select(0, piece).addcmul_(slope, within)
            grad_x = slope.mul_(_PIECES).div_(x).sub_(1).mul_(weight).masked_fill_(x == 0, 0).view(grad.shape)
        if ctx.needs_input_grad[1]:
            grad_table = torch.zeros_like(table)
            index = piece.long()
            for row in grad_table:
                row.scatter_add_(0, index, weight)
                weight = weight * within
        return grad_x, grad_table, None
