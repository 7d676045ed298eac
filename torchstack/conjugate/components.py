"""Predictions on the model's scale, as a family receives them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions import StudentT, StudentTMixture


class Components(NamedTuple):
    """C Student t distributions for each of m sites. The fields broadcast to ``[m, C]``, or ``[m, q, C]``.

    Attributes:
        nugget: The variance of the site's noise, under each component's σ̂². An outcome's `scale` includes it.
    """

    df: Tensor
    loc: Tensor
    scale: Tensor
    nugget: Tensor

    @classmethod
    def of(cls, *fields: Tensor) -> "Components":
        """From fields that broadcast to ``[m, q, C]``, as the algebra has them even for one outcome."""
        return cls(*(field.expand_as(fields[1]).squeeze(1) for field in fields))

    def select(self, which: Tensor | list[int]) -> "Components":
        return Components(*(field[..., which] for field in self))

    def noisy(self) -> "Components":
        """From those of the signal to those with the noise."""
        return self._replace(scale=(self.scale.square() + self.nugget).sqrt())

    def moments(self, weights: Tensor) -> Tensor:
        """The mean and the variance of their mixture, were they normal, along a last dimension."""
        mean = (self.loc * weights).sum(-1)
        variance = ((self.scale.square() + (self.loc - mean[..., None]).square()) * weights).sum(-1)
        return torch.stack([mean, variance], -1)

    def apart(self) -> "Components":
        """``[m, C, 1]``: each component as a mixture of its own."""
        return Components(*(field[..., None] for field in self))

    def each(self) -> StudentT:
        return StudentT(self.df, self.loc, self.scale, validate_args=False)

    def mixture(self, weights: Tensor) -> StudentTMixture:
        return StudentTMixture(weights, self.df, self.loc, self.scale)
