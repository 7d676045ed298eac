"""Draws of the local sill over a map."""

import math

import torch
from torch import Tensor

from ..inputs import Place
from .prediction import Predictor

_WAVES = 16
_WINDOW = 18  # sites; a draw's level changes over about the distance that holds these
_NODES = -4, -2.7, -1.7, -0.8, 0, 0.9, 2, 3.5, 6, 9  # of a variant's log sill, in about its standard deviations


class SillDraws:
    """At each site, a draw takes a quantile of the sill that its candidate's variants give together.

    So each site has the prediction's own distribution. The quantile's level is a smooth random field over space, and
    so the doubt averages out over a map, as that of separate windows does. One level for a whole map would make a few
    totals absurd.
    """

    def __init__(self, predictor: Predictor, coords: Tensor, count: int, generator: torch.Generator) -> None:
        assert predictor.local is not None
        self.owner, self.weights = predictor.owner, predictor.local.weights.detach()
        self.shape, self.rate = predictor.local_sills(coords)
        local, space = predictor.local, predictor.problem.working.schema.columns[Place.SPACE]
        data, points = ((x - local.coords[0])[:, space] @ local.axes[space] for x in (local.coords, coords))
        length = (data.var(0, correction=0).sum() * _WINDOW / len(data)).clamp_min(1e-30).sqrt()
        self.angles = points @ points.new_empty(points.shape[1], _WAVES).normal_(generator=generator) / length
        self.amplitudes = points.new_empty(count, 2 * _WAVES).normal_(generator=generator) / math.sqrt(_WAVES)

    def _variants(self, g: int, part: slice) -> tuple[Tensor, Tensor, Tensor]:
        own = (self.owner == g).nonzero()[:, 0]
        return self.shape[part][..., own], self.rate[part][..., own], self.weights[own] / self.weights[own].sum()

    def usual(self, g: int, part: slice) -> Tensor:
        """``[sites, q]``, the mean σ² under the candidate at position g. A response averages over such noise."""
        shape, rate, weights = self._variants(g, part)
        return rate / (shape - 1) @ weights

    def at(self, g: int, rows: Tensor, part: slice) -> Tensor:
        """``[rows, sites, q]``. The log sill is nearly straight in the normal score, and so is interpolated."""
        shape, rate, weights = (x.double() for x in self._variants(g, part))
        centre = (rate / shape).log()
        logs = (centre[..., None] + shape.rsqrt()[..., None] * shape.new_tensor(_NODES)).flatten(-2).sort().values
        below = (
            torch.special.ndtr(-_normal_score(centre[..., None, :] - logs[..., None], shape[..., None, :])) @ weights
        )
        scores, logs = torch.special.ndtri(below.clamp(1e-12, 1 - 1e-12)).to(self.rate), logs.to(self.rate)

        waves = torch.cat([self.angles[part].cos(), self.angles[part].sin()], 1)
        field = (waves @ self.amplitudes[rows].mT)[:, None].expand(*logs.shape[:2], -1).contiguous()
        right = torch.searchsorted(scores.detach(), field.detach()).clamp(1, logs.shape[-1] - 1)
        low, high = scores.gather(-1, right - 1), scores.gather(-1, right)
        share = ((field - low) / (high - low).clamp_min(1e-6)).clamp(0, 1)
        return logs.gather(-1, right - 1).lerp(logs.gather(-1, right), share).exp().movedim(-1, 0)


def _normal_score(log_ratio: Tensor, shape: Tensor) -> Tensor:
    """Of a gamma variable, from the log of it over its mean (Barndorff-Nielsen, 1986). It has all gradients."""
    is_central = log_ratio.abs() < 1e-4
    x = log_ratio.clamp(-100, 100).masked_fill(is_central, 1)
    root = x.sign() * (2 * shape * (x.expm1() - x)).sqrt()
    score = root + (x.expm1() * shape.sqrt() / root).log() / root
    return score.where(~is_central, log_ratio * shape.sqrt() + shape.rsqrt() / 3)
