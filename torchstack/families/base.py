"""What a family provides. The solvers and the algebra see only a Gaussian problem, on the *model's scale*."""

from abc import ABC, abstractmethod
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

Prediction = TypeVar("Prediction", bound=Distribution)


class Family(ABC):
    """The way from the model's scale to the outcome. Weights, predictions and joint draws all take it."""

    @abstractmethod
    def outcome(self, prediction: Prediction) -> Prediction:
        """The distribution of y, from that of the noisy signal on the model's scale."""

    @abstractmethod
    def draw_outcome(self, signal: Tensor, noise_variance: Tensor, generator: torch.Generator) -> Tensor:
        """One y for each draw of the signal."""
