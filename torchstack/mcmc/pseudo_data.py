"""The pseudo-data about which NUTS writes the latent field. They decide how fast it mixes, and not what it finds."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ..candidates import ConjugateGP
from ..conjugate import Components, none_factorised
from ..families import Family, Iteration, NegativeBinomial, log_score

_SHAPES = 49  # at which a negative binomial's pseudo-data are found


class Expansion(NamedTuple):
    """ỹ and D, with what turns their log likelihood into the counts'; and the slopes of these in any log shape."""

    y: Tensor
    noise: Tensor
    correction: float
    y_slope: Tensor | None = None
    noise_slope: Tensor | None = None
    correction_slope: float = 0.0

    def slope(self, in_y: Tensor, in_noise: Tensor) -> float:
        """A function's derivative in the log shape, from those in ỹ and D."""
        if self.y_slope is None or self.noise_slope is None:
            return 0.0
        return (in_y @ self.y_slope + in_noise @ self.noise_slope).item()


class PseudoCounts:
    """Those of one more sweep of an iteration.

    Gamma noise is part of D, so fixed pseudo-data would tie the shape to the field. They follow it along a spline.
    """

    def __init__(self, iteration: Iteration, model: ConjugateGP) -> None:
        scores = iteration.score(model)
        if not scores.ok:
            raise none_factorised([model])
        self.working, self.held_out = iteration.working, Components(*(field[:, 0] for field in scores.held_out()))
        family = iteration.family
        if isinstance(family, NegativeBinomial):
            logs = np.log(np.geomspace(*family.shapes, _SHAPES))
            table = torch.stack([self._match(replace(family, shape=math.exp(x))) for x in logs])
            self.spline = PchipInterpolator(logs, table.cpu().numpy())
        else:
            y, log_noise, correction = self._split(self._match(family))
            self.fixed = Expansion(y, log_noise.exp(), correction.item())

    def _match(self, family: Family) -> Tensor:
        """ỹ, log D and the correction, in one vector."""
        working, (_, loc, scale, _) = family.refine(self.working, self.held_out), self.held_out
        assert working.known_noise is not None
        exact = log_score(family.outcome(self.held_out.apart(), loc.new_ones(1), working.readings), working.readings)
        pseudo = torch.distributions.Normal(loc, (scale.square() + working.known_noise).sqrt()).log_prob(working.values)
        return torch.cat([working.values, working.known_noise.log(), (exact - pseudo).sum()[None]])

    def _split(self, values: Tensor) -> list[Tensor]:
        return list(values.split(len(self.working)))

    def at(self, shape: float | None) -> Expansion:
        if shape is None:
            return self.fixed
        x = np.clip(math.log(shape), *self.spline.x[[0, -1]])
        values, slopes = self.spline(x), self.spline(x, 1) * (x == math.log(shape))
        (y, log_noise, _), (y_slope, log_noise_slope, _) = (
            self._split(self.working.values.new_tensor(v)) for v in (values, slopes)
        )
        noise = log_noise.exp()
        return Expansion(y, noise, values[-1], y_slope, noise * log_noise_slope, slopes[-1])
