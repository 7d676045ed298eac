"""Classes: each has a signal, and a row is of the class whose noisy signal is the highest.

This is the multinomial probit. The classes share a kernel, and each has pseudo-data of its own. For independent normal
signals, every chance is one integral over the height u of the winner:

    P(class k) = ∫ density_k(u) Π_{j ≠ k} cdf_j(u) du
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from ..conjugate import Components
from ..inputs import Observations, Working
from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import concatenate
from .classes import Classifying
from .counts import matched

_REACH = 5.5  # standard deviations; how far the winner may lie from a signal's mean
_NODES, _NODES_FOR_DRAWS, _NODES_TO_FIT = 32, 18, 48
_MOST_EXPLAINED = 0.99


def _heights(loc: Tensor, scale: Tensor, below: Tensor | float, top: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``[n, count]`` nodes for u, and weights in proportion to the trapezoid rule's.

    They start where every signal may be `below`. A signal matters within some of its own deviations of that, so they
    spread out from there.
    """
    floors = loc - below * scale
    start = floors.amax(1, keepdim=True)
    unit = 2 * _REACH * (scale + (start - floors) / (4 * _REACH)).amin(1, keepdim=True)
    steps = ((top - start) / unit).asinh() * torch.linspace(0, 1, count, dtype=loc.dtype, device=loc.device)
    return start + unit * steps.sinh(), steps.cosh()


def _chances(loc: Tensor, scale: Tensor, count: int) -> Tensor:
    """For ``[n, k]``."""
    with torch.no_grad():
        u, weights = _heights(loc, scale, _REACH, (loc + _REACH * scale).amax(1, keepdim=True), count)
    # Beyond this, the density is too small to matter, and would make slow subnormal numbers.
    z = ((loc[..., None] - u[:, None]) * (math.sqrt(0.5) / scale[..., None])).clamp_min(-7)
    below = z.erfc() / 2
    found = ((-z * z).exp() / below @ (below.prod(1) * weights)[..., None])[..., 0] / scale
    return found / found.sum(1, keepdim=True)


def _tilt(loc: Tensor, scale: Tensor, is_own: Tensor) -> tuple[Tensor, Tensor]:
    """Each signal's mean given the row's class, and the share of its variance that the row explains.

    A row tells only of differences, which signals that are kept independent cannot hold. So each signal gets the share
    that is explained of its own difference from its rivals. Two classes then have the exact posterior of theirs.
    """
    own_loc, own_scale = (x[is_own][:, None] for x in (loc, scale))
    surprise = (loc - own_loc).relu() / (scale.square() + own_scale.square())
    top = own_loc + own_scale * (_REACH + 1 + own_scale * surprise.amax(1, keepdim=True))
    u, weights = _heights(loc, scale, _REACH + scale * surprise, top, _NODES_TO_FIT)
    z, is_own = (u[:, None] - loc[..., None]) / scale[..., None], is_own[..., None]
    log_below, log_density = log_ndtr(z), -z.square() / 2 - math.log(math.tau) / 2
    share = (log_density.where(is_own, log_below).sum(1) + weights.log()).softmax(1)[:, None]
    slopes = z.where(is_own, -(log_density - log_below).exp()) / scale[..., None]  # of the log integrand, in `loc`
    gradient = (share * slopes).sum(2)
    slopes = (slopes - gradient[..., None]) * share.sqrt()
    # This is the Hessian of the log chance, off its diagonal. Its rows sum to 0, since a common shift changes nothing.
    between = (slopes @ slopes.mT).diagonal_scatter(torch.zeros_like(loc), 0, 1, 2).relu()
    curvature, square = between.sum(2).clamp_min(1e-300), scale.square()
    explained = square * curvature + (between.square() @ square[..., None])[..., 0] / curvature
    return loc + square * gradient, explained.clamp_max(_MOST_EXPLAINED)


@dataclass(frozen=True)
class Categorical(Classifying):
    """Rows say nothing of what all the signals share. So pseudo-data shows only the share `seen` of their variance:
    half for two classes, and 1 − 1 / k for k that are equally likely.
    """

    name = "categorical"
    scale = "a normal score for each class, of which the highest wins"
    ordered = False
    seen: float = 1.0

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"seen": self.seen}

    def refit(self, working: Working, held_out: Components) -> Self:
        """Scaling all the signals changes no class. `seen` is the share at which the likelihood agrees with that."""
        (_, loc, scale, _), noise = held_out, working.known_noise
        assert noise is not None
        solved = (working.values - loc) / (scale.square() + noise)
        fitted, explained = loc + scale.square() * solved, scale.square() / (scale.square() + noise)
        seen = (solved * (fitted - fitted.mean(0))).sum() / (explained.sum() - len(self.classes)).clamp_min(1)
        return replace(self, seen=seen.clamp(0.5, 1).item())

    def for_search(self, working: Working) -> tuple[list[Working], float]:
        assert working.known_noise is not None
        each = replace(working, values=working.values / self.seen**0.5).apart()
        return [each[k] for k in working.known_noise.reciprocal().sum(0).argsort(descending=True).tolist()], self.seen

    def start(self, data: Observations) -> Working:
        usual = ndtri(self.frequencies(data.y)) / math.sqrt(2)
        centre = (usual - usual.mean()).expand(len(data.y), -1)
        plain = Working.of(data, centre, guess=centre)
        return self.refine(plain, Components(centre, centre, torch.ones_like(centre), centre))

    def refine(self, working: Working, held_out: Components) -> Working:
        (_, loc, scale, _), own = held_out, self.classes.positions(working.readings.y)
        is_own = own[:, None] == torch.arange(len(self.classes), device=own.device)
        size = batch_size(64 * _NODES_TO_FIT * len(self.classes), loc.device)
        mean, explained = concatenate(in_batches(lambda x: _tilt(loc[x], scale[x], is_own[x]), len(loc), size))
        found = matched(working, held_out, mean, scale.square() * (1 - explained))
        # The signals' posterior means sum to 0, as their priors' do. No row holds that sum, so it could drift.
        return replace(found, values=found.values - mean.mean())

    def chances(self, loc: Tensor, scale: Tensor, count: int = _NODES) -> Tensor:
        locs, scales = (x.expand_as(loc).reshape(-1, len(self.classes)) for x in (loc, scale))
        size = batch_size(256 * count * len(self.classes), loc.device)
        return torch.cat(in_batches(lambda x: _chances(locs[x], scales[x], count), len(locs), size)).view(loc.shape)

    def each_chances(self, noisy: Components) -> Tensor:
        return self.chances(noisy.loc.mT, noisy.scale.mT)

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        """The signals have one noise, so fewer nodes and digits serve."""
        z = (signal - signal.amax(-1, keepdim=True)) / nugget.sqrt().clamp_min(1e-6)
        found = self.chances(z.float(), z.new_ones((), dtype=torch.float32), _NODES_FOR_DRAWS).to(signal)
        return found / found.sum(-1, keepdim=True)

    def position(self, noisy: Tensor) -> Tensor:
        return noisy.argmax(-1)
