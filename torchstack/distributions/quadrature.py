"""Fixed rules for integrals, in bounded memory."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..runtime.batching import batch_size, in_batches
from ..runtime.derivatives import is_traced
from ..runtime.tensors import broadcast_shapes
from . import student

_STEPS = np.linspace(-4.5, 4.5, 49)  # of u, for z = 2 sinh(u): close in the middle, and out to 90 for heavy tails
_legendre = cache(np.polynomial.legendre.leggauss)


def panels(edges: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights along the last dimension: Gauss's rule with `count` nodes between each two sorted edges."""
    nodes, weights = edges.new_tensor(np.stack(_legendre(count)))
    half = edges.diff()[..., None] / 2
    return (edges[..., :-1, None] + half * (nodes + 1)).flatten(-2), (half * weights).flatten(-2)


def _in_parts(rule: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    return (rule,) if is_traced() else rule.split(batch_size(128 * like.numel(), like.device), 1)


def moments(function: Callable[[Tensor], Tensor], df: Tensor, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a function of a Student t. The function must broadcast over a leading dimension."""
    centre = function(loc + 0 * scale)
    rule = loc.new_tensor(np.stack([2 * np.sinh(_STEPS), np.cosh(_STEPS)])).view(2, -1, *[1] * centre.ndim)
    mass = first = second = centre.new_zeros(())
    for z, width in _in_parts(rule, centre):
        weight = width * (torch.log1p(z.square() / df) * (-0.5 - df / 2)).exp()
        step = function(loc + scale * z) - centre
        weighted = weight * step
        mass, first, second = mass + weight.sum(0), first + weighted.sum(0), second + (weighted * step).sum(0)
    return centre + first / mass, (second / mass - (first / mass).square()).clamp_min(0)


def moments_between(
    function: Callable[[Tensor], Tensor], df: Tensor, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """As `moments`, for a function that is constant below `low` and above `high`. Its corners end the rule."""
    centre, ends = function(loc + 0 * scale), [(end - loc) / scale for end in (low, high)]
    first = second = centre.new_zeros(())
    for end, z, sign in zip((low, high), ends, (1, -1), strict=True):
        step, mass = function(end) - centre, _below(sign * z, df)
        first, second = first + mass * step, second + mass * step.square()
    start, stop = ((z / 2).asinh().clamp(_STEPS[0], _STEPS[-1]) for z in ends)
    rule = loc.new_tensor(np.stack(_legendre(len(_STEPS)))).view(2, -1, *[1] * centre.ndim)
    for node, width in _in_parts(rule, centre):
        u = start + (stop - start) * (node + 1) / 2
        z = 2 * u.sinh()
        step = function(loc + scale * z) - centre
        weighted = width * (stop - start) * u.cosh() * student.log_density(z, df).exp() * step
        first, second = first + weighted.sum(0), second + (weighted * step).sum(0)
    return centre + first, (second - first.square()).clamp_min(0)


def _below(z: Tensor, df: Tensor) -> Tensor:
    """The standard t's distribution function. Its usual form has one derivative, so a traced one is integrated."""
    if not is_traced():
        return student.cdf(z, df)
    ends = (-z.abs() / 2).asinh().clamp_min(_STEPS[0])
    u, weights = panels(torch.stack([torch.full_like(ends, _STEPS[0]), ends], -1), len(_STEPS))
    tail = (2 * weights * u.cosh() * student.log_density(2 * u.sinh(), df[..., None]).exp()).sum(-1)
    return tail.where(z < 0, 1 - tail)


def elementwise(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Apply a function of float64 columns ``[k, 1]``, which returns ``[k, ...]``, to tensors that broadcast."""
    shape = broadcast_shapes(*(x.shape for x in arguments))
    columns = [x.expand(shape).reshape(-1, 1).double() for x in arguments]
    if is_traced():
        result = function(*columns)
    else:
        size = batch_size(2**13, columns[0].device)
        result = torch.cat(in_batches(lambda part: function(*(x[part] for x in columns)), len(columns[0]), size))
    return result.view((*shape, *result.shape[1:])).to(arguments[0])
