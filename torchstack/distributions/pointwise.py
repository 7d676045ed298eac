"""Pointwise log likelihoods, from which importance sampling recovers a held-out prediction's density."""

import math

import torch
from torch import Tensor

from . import student
from .gamma import draw_gamma
from .mixtures import Mixture, StudentTMixture
from .warped import WarpedMixture


def component_log_likelihoods(held_out: Mixture, y: Tensor) -> Tensor:
    """``[C, *batch_shape]``, log p(y_i | the other folds) under each component."""
    return held_out._log_probs(y[..., None]).movedim(-1, 0)


def draw_log_likelihoods(held_out: Mixture, y: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``[count, *batch_shape]``, log p(y_i | the other folds, a component, its sill), at draws of both given y_i too.

    The harmonic mean of such likelihoods is the mixture's own density.
    """
    value, each = y[..., None], held_out._log_probs(y[..., None])
    chances = (each + held_out.weights.log()).softmax(-1).flatten(0, -2)
    chosen = torch.multinomial(chances, count, replacement=True, generator=generator).view(*y.shape, count)
    if not isinstance(held_out, StudentTMixture | WarpedMixture):  # its components have no sill to draw
        return each.gather(-1, chosen).movedim(-1, 0)
    z = (
        held_out._standardise(value)[0]
        if isinstance(held_out, WarpedMixture)
        else (value - held_out.loc) / held_out.scale
    )
    each, z, df = (x.expand_as(each).gather(-1, chosen) for x in (each, z, held_out.df))
    precision = 2 * draw_gamma((df + 1) / 2, generator) / (df + z.square())  # σ̂² / σ²
    normal = ((precision / math.tau).log() - precision * z.square()) / 2
    return (each - student.log_density(z, df) + normal).movedim(-1, 0)
