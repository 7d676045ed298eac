"""Values below or above a limit. Each gets a normal pseudo-observation that moves its prediction as much."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..conjugate import Components
from ..inputs import Working

_RANGE = -30, 5  # standard deviations from prediction to limit; below, digits are lost, and above, it says nothing


def start(working: Working) -> Working:
    """From a problem whose values hold the limits on the model's scale."""
    values, censored = working.values, working.readings.censored
    assert censored is not None
    variance = values.detach().var().clamp_min(1e-24) / 4 * censored.abs()
    return Working.of(working.observations, values + censored * variance.sqrt(), variance, guess=values)


def refine(working: Working, held_out: Components) -> Working:
    limit, censored = working.guess, working.readings.censored
    assert limit is not None and censored is not None
    return cut_off(working, held_out, limit, censored.to(limit))


def cut_off(working: Working, held_out: Components, limit: Tensor, side: Tensor) -> Working:
    """Match the mean and variance of a normal that lies below (`side` −1) or above (1) the limit. 0 is a reading.

    With z the limit in standard deviations s, and h = φ(z) / Φ(z), those below are loc − s h and s² (1 − h (z + h)).
    """
    sign, scale = -side, held_out.scale
    loc, limit = sign * held_out.loc, sign * limit  # mirrored, so that every value lies below
    z = ((limit - loc) / scale).clamp(*_RANGE)
    hazard = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(math.tau)
    value = limit.minimum(loc + _RANGE[1] * scale) - scale * (z + 1 / (z + hazard))
    variance = scale.square() * (1 / (hazard * (z + hazard)) - 1)
    return replace(working, values=(sign * value).where(side != 0, working.values), known_noise=variance * side.abs())
