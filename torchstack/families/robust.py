"""Outcomes with outliers: the noise is a Student t with 4 degrees of freedom, as a mixture of normals."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components
from ..distributions import Mixture, StudentTMixture
from ..inputs import Observations, Working, trend_residuals
from .base import Efforts, Family, add_noise

_DEGREES = 4
_VARIANCES = 0.16 * 2.5 ** np.arange(44)  # in nuggets; steps of 2.5 give the t's density within 0.5%
_LOG_CHANCES = -_DEGREES / 2 * (np.log(_VARIANCES) + 1 / _VARIANCES)
_PREDICTED = 12  # of those variances; the others hold a probability of 10⁻⁸, and serve only to explain wild values
_ORDINARY = 6  # median absolute deviations


def _noises(like: Tensor, count: int | None = _PREDICTED) -> tuple[Tensor, Tensor]:
    """The variances and their log probabilities."""
    return like.new_tensor(_VARIANCES[:count]), like.new_tensor(_LOG_CHANCES[:count]).log_softmax(0)


@dataclass(frozen=True)
class Student(Family):
    """The pseudo-data are the readings, each with the relative noise that moves its prediction as the t would."""

    name = "student"
    iterated = linear = True

    def check_candidates(self, candidates: Candidates) -> None:
        if any(model.noise_ratio == 0 for model in candidates):
            raise ValueError(
                "family='student' puts outliers down to noise, so every noise_ratio must be greater than 0"
            )

    def start(self, data: Observations) -> Working:
        """Give more noise to the values far from a robust trend, and keep them out of the default prior."""
        y, tail = data.y.detach(), len(data.y) // 20
        tamed = y.clamp(*y.sort().values[[tail, -tail - 1]])
        residual = y - tamed + y.new_tensor(trend_residuals(data, tamed))
        spread = _ORDINARY * (residual - residual.median()).abs().median()
        excess = (residual / spread).abs().clamp_min(1).where(spread > 0, 1)
        return Working(data, data.y, data.sites.relative_noise * excess**2, guess=y - residual * (1 - 1 / excess))

    def refine(self, working: Working, held_out: Components) -> Working:
        """Average the noise's variances v, each weighted by its posterior probability over its total variance."""
        variances, log_chances = _noises(working.values, None)
        _, loc, scale, nugget = held_out.apart()
        total = scale.square() + nugget * (variances - 1)
        log_likelihood = -(total.log() + (working.values[:, None] - loc).square() / total) / 2
        weight = (log_chances + log_likelihood).softmax(1) / total
        noise = working.readings.relative_noise * (weight @ variances) / weight.sum(1)
        return replace(working, relative_noise=noise)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        (variances, log_chances), (df, loc, scale, nugget) = _noises(weights), noisy.apart()
        scale = (scale.square() + nugget * (variances - 1)).clamp_min(torch.finfo(loc.dtype).tiny).sqrt()
        fields = weights[..., None] * log_chances.exp(), df, loc, scale
        return StudentTMixture(*(x.expand(*x.shape[:-1], _PREDICTED).flatten(-2) for x in fields))

    def stored_outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return noisy.mixture(weights)  # it has a component for each variance of the noise already

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        return signal.mixture(weights)

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        variances, log_chances = _noises(signal)
        chosen = torch.bucketize(
            torch.empty_like(signal).uniform_(generator=generator), log_chances.exp().cumsum(0)[:-1]
        )
        return add_noise(signal, nugget * variances[chosen], generator)
