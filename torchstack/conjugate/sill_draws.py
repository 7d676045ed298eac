"""Draws of the local sill over a map."""

import math

import torch
from torch import Tensor

from ..runtime.tensors import safe_sqrt
from .prediction import Predictor

_WAVES = 16
_WINDOW = 18  # sites; a draw's sill changes over about the distance that holds these


class SillDraws:
    """Each draw's local sill over its global one, as a smooth lognormal field.

    At each site, σ and σ² have the means that the prediction's variants give them together. Over a map the doubt
    averages out, as that of separate windows does. One variant and one quantile for a whole map would make a few
    totals absurd.

    Attributes:
        usual: ``[m, q, candidates]``, the factor for σ̂², which is that of the noise that a response averages over.
    """

    def __init__(self, predictor: Predictor, coords: Tensor, count: int, generator: torch.Generator) -> None:
        local, whole = predictor.local, predictor.posterior
        assert local is not None
        shares = (predictor.owner[:, None] == torch.arange(len(whole.rate), device=coords.device)) * local.weights[
            :, None
        ]
        shares = shares / shares.sum(0)
        shape, rate = predictor.local_sills(coords)
        mean, root = (x @ shares for x in _means(shape, rate))
        whole_mean, whole_root = (x.mT for x in _means(whole.shape, whole.rate))
        # A lognormal with the log variance v has (E σ)² / E σ² = exp(−v / 4).
        self.deviation = safe_sqrt(4 * ((mean / root.square()).log() - (whole_mean / whole_root.square()).log()))
        self.median = mean / whole_mean * (-self.deviation.square() / 2).exp()
        self.usual = rate / shape @ shares / whole_mean

        data, points = ((x.detach() - local.coords[0].detach()) @ local.axes for x in (local.coords, coords))
        length = data.var(0, correction=0).sum().sqrt().clamp_min(1e-30) * math.sqrt(_WINDOW / len(data))
        self.angles = points @ points.new_empty(points.shape[1], _WAVES).normal_(generator=generator) / length
        self.amplitudes = points.new_empty(count, 2 * _WAVES).normal_(generator=generator) / math.sqrt(_WAVES)

    def factors(self, g: int, rows: Tensor, part: slice) -> Tensor:
        """``[rows, sites, q]``, for draws of the candidate at position g."""
        field = self.amplitudes[rows] @ torch.cat([self.angles[part].cos(), self.angles[part].sin()], 1).mT
        return self.median[part, :, g] * (self.deviation[part, :, g] * field[..., None]).exp()


def _means(shape: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Of an inverse gamma σ², and of σ."""
    return rate / (shape - 1), rate.sqrt() * ((shape.double() - 0.5).lgamma() - shape.double().lgamma()).exp().to(rate)
