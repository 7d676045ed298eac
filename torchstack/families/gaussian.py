"""Outcomes that are the signal plus normal noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Family, Prediction


@dataclass(frozen=True)
class Gaussian(Family):
    """The model's scale is that of y."""

    def outcome(self, prediction: Prediction) -> Prediction:
        return prediction

    def draw_outcome(self, signal: Tensor, noise_variance: Tensor, generator: torch.Generator) -> Tensor:
        return signal + noise_variance.sqrt() * torch.empty_like(signal).normal_(generator=generator)
