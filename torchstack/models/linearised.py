"""Averages under a link. The mean of the responses is not the response at the mean of the signals.

A row's signal is the one whose response is that mean. Near a posterior it is linear in its pieces' signals:

    signal = offset + Σ_j share_j signal_j        share_j ∝ weight_j × the slope of the response at piece j

The offset makes the two means agree under that posterior, with all its doubt. So a map adds up to its readings.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..conjugate import Components, Predictor
from ..distributions import WarpedMixture
from ..families import Family
from ..inputs import Sites
from ..runtime.batching import in_batches
from ..runtime.tensors import concatenate

_PIECES_AT_ONCE = 2**17
_STEPS = 3  # a response's link is its signal, but for a slope near 1


class Linearised(NamedTuple):
    """For m sites. All but the shares are for each component, ``[m, C]`` or ``[m, q, C]``.

    Attributes:
        shares: The pieces' new ones.
        offsets: Those that go with them.
        old_offsets: Those that go with the shares which the sites have.
    """

    shares: Tensor
    offsets: Tensor
    old_offsets: Tensor
    signal: Components


def needs_linearising(family: Family, sites: Sites) -> bool:
    return sites.support is not None and not family.linear and bool((sites.support.sizes > 1).any())


def linearise(predictor: Predictor, family: Family, sites: Sites, is_near: bool = False) -> Linearised:
    """Around the predictor's posterior. If the sites' shares are near the new ones, one kriging serves for both."""
    assert sites.support is not None
    size = max(_PIECES_AT_ONCE * len(sites) // len(sites.support.weights), 1)
    parts = in_batches(lambda part: _linearise(predictor, family, sites[part], is_near), len(sites), size)
    shares, offsets, old_offsets, *signal = concatenate(parts)
    return Linearised(shares, offsets, old_offsets, Components(*signal))


def _linearise(predictor: Predictor, family: Family, sites: Sites, is_near: bool) -> tuple[Tensor, ...]:
    support, weights, points = sites.support, predictor.component_weights, sites.points
    assert support is not None
    tiny, usual = torch.finfo(weights.dtype).tiny, predictor.problem.working.readings.relative_noise.median()
    points = replace(points, relative_noise=usual.expand(len(points)))  # as a map has

    def response(signal: Components) -> tuple[WarpedMixture, Tensor]:
        """Also return the mean under each component."""
        found = family.response(signal, weights)
        assert isinstance(found, WarpedMixture)
        return found, found.component_means().clamp_min(tiny)

    kriged = predictor.predict(sites.after(points) if is_near else points, "signal")
    pieces, rows = (Components(*(x[own] for x in kriged)) for own in (slice(len(points)), slice(len(points), None)))
    each, means = response(pieces)
    slopes = (-each.link.log_slope((means @ weights)[..., None])).exp().detach().view(len(means), -1)
    slopes = slopes.nan_to_num(0, 0).clamp_min(tiny**0.5)
    shares = support.weights * (slopes / support.average(slopes, support.weights)[support.owner]).mean(1)
    shift = support.average(pieces.loc, shares) - support.average(pieces.loc)
    rows = rows._replace(loc=rows.loc + shift) if is_near else predictor.predict(sites.with_shares(shares), "signal")

    wanted, signal = support.average(means, support.weights), rows
    for _ in range(_STEPS):
        whole, found = response(signal)
        step = family.straighten(wanted, whole.link) - family.straighten(found, whole.link)
        signal = signal._replace(loc=signal.loc + step.nan_to_num(0, 0, 0))
    return shares, signal.loc - rows.loc, signal.loc - rows.loc + shift, *signal
