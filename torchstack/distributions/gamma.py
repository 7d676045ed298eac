"""Gamma draws from a given generator."""

import torch
from torch import Tensor


def draw_gamma(shape: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Gamma draws with rate 1. ``Gamma.sample`` calls the same function but takes no generator."""
    return torch._standard_gamma(shape, generator=generator)
