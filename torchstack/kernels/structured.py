"""Kernels over space and time, and for coefficients that vary."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..inputs import as_number, as_tensor
from .distance import squared_distances
from .evaluation import correlate
from .matern import UNUSED_CONSTRAINT, Matern, TwoScale, register


class SpaceTime(Kernel):
    """``space × time + a region + b lasting + c [same station]``, with time as the last column.

    Args:
        space: Over space, for what changes from one time to the next.
        time: Over time, for the same.
        region: Over time, for what the whole region shares.
        lasting: Over space, for what persists.
        shares: a, b and c.
        pace: The lengthscales of `space` that a unit of time counts as, when neighbours are chosen.
    """

    dense = True
    raw_shares: Tensor
    pace: Tensor

    def __init__(
        self,
        space: Matern | TwoScale,
        time: Matern,
        region: Matern,
        lasting: Matern,
        shares: Sequence[float],
        pace: float,
    ) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.space, self.time, self.region, self.lasting = space, time, region, lasting
        register(self, "raw_shares", as_tensor(shares, "shares").log())
        self.register_buffer("pace", as_number(pace, "pace"))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: bool) -> Tensor:
        places, times = (x1[..., :-1], x2[..., :-1]), (x1[..., -1:], x2[..., -1:])
        a, b, c = self.raw_shares.exp().to(x1)
        apart = (places[0] - places[1]).square().sum(-1) if diag else squared_distances(*(x.detach() for x in places))
        total = self.space.forward(*places, diag) * self.time.forward(*times, diag)
        total = total.addcmul_(self.region.forward(*times, diag), a).addcmul_(self.lasting.forward(*places, diag), b)
        return total.add_((apart == 0) * c)

    def __repr__(self) -> str:
        a, b, c = self.raw_shares.exp().tolist()
        return (
            f"({self.space}) × {self.time} in time + {a:.2g} {self.region} in time + {b:.2g} {self.lasting}"
            f" + {c:.2g} at the same station"
        )


class Varying(Kernel):
    """``w w′ base + Σ λ_j x_j x_j′ slopes[j]``. The columns are the places, then w, then each x_j.

    At data w is 1. A site with w = 0 and one x_j has that coefficient's field alone.
    """

    dense = True
    raw_variances: Tensor

    def __init__(self, base: Kernel, slopes: Sequence[Kernel], variances: Sequence[float]) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.base, self.slopes = base, nn.ModuleList(slopes)
        register(self, "raw_variances", as_tensor(variances, "variances").log())

    def places(self, x: Tensor) -> Tensor:
        return x[..., : -len(self.slopes) - 1]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: bool) -> Tensor:
        first, second = self.places(x1), self.places(x2)
        variances = torch.nn.functional.pad(self.raw_variances, (1, 0)).exp().to(x1)
        left, right = x1[..., first.shape[-1] :] * variances, x2[..., first.shape[-1] :]
        kernels, total = [self.base, *self.slopes], x1.new_zeros(())
        for kernel in dict.fromkeys(kernels):
            own = [j for j, other in enumerate(kernels) if other is kernel]
            loading = (left[..., own] * right[..., own]).sum(-1) if diag else left[..., own] @ right[..., own].mT
            total = total + loading * correlate(kernel, first, second, diag)
        return total

    def __repr__(self) -> str:
        terms = zip(self.raw_variances.exp().tolist(), self.slopes, strict=True)
        slopes = [f"{x:.2g} slope{j} {brief(kernel)}" for j, (x, kernel) in enumerate(terms)]
        return " + ".join([brief(self.base), *slopes])


def brief(kernel: nn.Module) -> str:
    """A kernel in one line. GPyTorch's own print as trees without values, so they are only named."""
    return type(kernel).__name__ if "\n" in repr(kernel) else repr(kernel)
