"""An exponential that continues as a straight line above a ceiling.

The mean of exp(f) grows without limit as the doubt about f does, through values far beyond anything that was seen.
The straight line takes that away, and leaves every value possible. `top` is the log of the ceiling.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

NO_TOP = 300.0  # a ceiling that changes nothing, and can still be squared
_OUT_OF_REACH = 30  # standard deviations


def bend(f: Tensor, top: Tensor) -> Tensor:
    """The log of that function."""
    return f.minimum(top) + (f - top).relu().log1p()


def bent_moments(loc: Tensor, scale: Tensor, top: Tensor) -> tuple[Tensor, Tensor]:
    """For a normal f: the log of the mean of exp(bend(f)), and the log of its mean square over its squared mean."""
    dtype, loc, scale, top = loc.dtype, loc.double(), scale.double().clamp_min(1e-12), top.double()
    start = ((top - loc) / scale).minimum(_OUT_OF_REACH + 2 * scale)
    log_above = torch.special.log_ndtr(-start)
    excess = (-start.square() / 2 - log_above).exp() / math.sqrt(math.tau) - start  # its mean, in standard deviations
    on_line = 1 + scale * excess, 1 + 2 * scale * excess + scale.square() * (1 - start * excess)
    first, second = (
        torch.logaddexp(
            (power * scale).square() / 2 + torch.special.log_ndtr(start - power * scale),
            power * (top - loc).minimum(scale * (_OUT_OF_REACH + 2 * scale)) + log_above + own.log(),
        )
        for power, own in enumerate(on_line, 1)
    )
    return (loc + first).to(dtype), (second - 2 * first).clamp_min(0).to(dtype)


class Latent(NamedTuple):
    """A normal that may be bent above `top`; or with a `sign` of −1, below it."""

    loc: Tensor
    scale: Tensor
    top: Tensor | None = None
    sign: int = 1

    def at(self, z: Tensor) -> Tensor:
        """Its value at a standard normal's."""
        f = self.loc + self.scale * z
        return f if self.top is None else self.sign * bend(self.sign * f, self.sign * self.top)

    def standardise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `at`, and the log of how much the bend steepens that."""
        if self.top is None:
            return (value - self.loc) / self.scale, value.new_zeros(())
        excess = (self.sign * (value - self.top)).clamp(0, NO_TOP / 2)
        return (value + self.sign * (excess.expm1() - excess) - self.loc) / self.scale, excess
