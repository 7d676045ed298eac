"""A distribution that is known only by its draws."""

import torch
from torch import Tensor

from .mixtures import Mixture


class Drawn(Mixture):
    """Equal point masses at the `values`, ``[..., draws]``. It has no density."""

    has_rsample = False
    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__(weights=values.new_full(values.shape[-1:], 1 / values.shape[-1]), values=values)

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.values, torch.zeros_like(self.values)

    def _log_probs(self, value: Tensor) -> Tensor:
        raise ValueError("this distribution is known only by its draws, so it has no density; use cdf or quantiles")

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        return ((self.values <= value) == (sign > 0)).to(self.values)

    def _solve(self, q: Tensor) -> Tensor:
        ranks = ((q * self._size).ceil().long() - 1).clamp_min(0)
        return self.values.expand(len(q), -1).sort().values.gather(1, ranks[:, None])[:, 0]

    def _draw(self, *parameters: Tensor) -> Tensor:
        return parameters[0]
