"""Averages under a link. The mean of the responses is not the response at the mean of the signals.

A row's signal is the one whose response is that mean. Near a posterior it is linear in its pieces' signals:

    signal = offset + Σ_j share_j signal_j        share_j ∝ weight_j × the slope of the response at piece j

The offset makes the two means agree under that posterior, with all its doubt. So a map adds up to its readings.
"""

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
    """Sites with their shares, and each component's offset, ``[m, C]`` or ``[m, q, C]``."""

    sites: Sites
    offsets: Tensor
    signal: Components  # with those offsets; it has the rows that are averages only, unless all were asked for


def needs_linearising(family: Family, sites: Sites) -> bool:
    return sites.support is not None and not family.linear and bool((sites.support.sizes > 1).any())


def linearise(
    predictor: Predictor, family: Family, sites: Sites, every_signal: bool = False, keep_shares: bool = False
) -> Linearised:
    """Around the predictor's posterior."""
    support = sites.support
    assert support is not None
    rows = ((support.sizes > 1) | every_signal).nonzero()[:, 0]
    size = max(_PIECES_AT_ONCE * len(rows) // int(support.sizes[rows].sum()), 1)
    parts = in_batches(lambda part: _linearise(predictor, family, sites[rows[part]], keep_shares), len(rows), size)
    shares, offsets, *signal = concatenate(parts)
    return Linearised(
        sites.with_shares(support.shares.index_copy(0, support.pieces_of(rows), shares)),
        offsets.new_zeros(len(sites), *offsets.shape[1:]).index_copy(0, rows, offsets),
        Components(*signal),
    )


def _linearise(predictor: Predictor, family: Family, sites: Sites, keep_shares: bool) -> tuple[Tensor, ...]:
    support, weights = sites.support, predictor.component_weights
    assert support is not None

    def response(signal: Components) -> tuple[WarpedMixture, Tensor]:
        """Also return the mean under each component."""
        found = family.response(signal, weights)
        assert isinstance(found, WarpedMixture)
        return found, found.link.moments(found.df, found.loc, found.scale)[0].clamp_min(torch.finfo(weights.dtype).tiny)

    pieces, means = response(predictor.predict(sites.points, "signal"))
    slopes = (-pieces.link.log_slope((means @ weights)[..., None])).exp().detach().view(len(means), -1)
    slopes = slopes.nan_to_num(0, 0).clamp_min(torch.finfo(weights.dtype).tiny ** 0.5)
    shares = support.weights * (slopes / support.average(slopes, support.weights)[support.owner]).mean(1)
    shares = support.shares if keep_shares else shares
    wanted, linear = support.average(means, support.weights), predictor.predict(sites.with_shares(shares), "signal")
    signal = linear
    for _ in range(_STEPS):
        rows, found = response(signal)
        signal = signal._replace(
            loc=signal.loc + (rows.link.to_model(wanted) - rows.link.to_model(found)).nan_to_num(0, 0, 0)
        )
    return shares, signal.loc - linear.loc, *signal
