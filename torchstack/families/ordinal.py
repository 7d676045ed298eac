"""Grades: the noisy signal, cut at fitted points. This is the ordered probit (McKelvey and Zavoina, 1975)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr, ndtri

from ..conjugate import Components, Scores
from ..findings import Finding
from ..inputs import Observations, Working, codes_in_outcomes
from .classes import Classifying
from .counts import matched

_FAR = 1e4  # stands for the outer ends of the first and the last grade
_MADE_UP = 0.5  # rows in each inner grade, which keep its width above 0, and in an empty outer one


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """The log of a standard normal's chance of lying between them, from its nearer tail."""
    is_upper = low + high > 0
    near, far = log_ndtr((-low).where(is_upper, high)), log_ndtr((-high).where(is_upper, low))
    return near + (-(far - near).expm1()).log()


@dataclass(frozen=True)
class Ordinal(Classifying):
    """The cut points have a mean of 0.

    Attributes:
        widths: The distances between them.
        curvature: The inverse of their covariance.
        bends: For each, the second derivative of the share below it, over the first.
        moves: ``[draws, 1, k − 1]``, from them to those of some draws.
    """

    name = "ordinal"
    scale = "a normal score that the cut points divide into grades"
    ordered = True
    widths: Any = ()
    curvature: Any = ()
    bends: Any = ()
    moves: Any = 0

    @classmethod
    def for_data(cls, data: Observations) -> Self:
        plain = super().for_data(data)
        return replace(plain, widths=tuple(plain._usual_cuts(data.y).diff().tolist()))

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"widths": self.widths, "curvature": self.curvature, "bends": self.bends}

    @property
    def cuts(self) -> np.ndarray:
        cuts = np.cumsum([0, *self.widths])
        return cuts - cuts.mean()

    def describe_settings(self) -> str:
        return f"{super().describe_settings()}, cut at {', '.join(f'{x:.3g}' for x in self.cuts)}"

    def findings(self, working: Working, covariates: bool = True) -> list[Finding]:
        return codes_in_outcomes(working.observations) + super().findings(working, covariates)

    def _usual_cuts(self, y: Tensor) -> Tensor:
        """Those that give a standard normal the grades' frequencies."""
        return ndtri(self.frequencies(y).cumsum(0)[:-1])

    def start(self, data: Observations) -> Working:
        centre = -self._usual_cuts(data.y).mean().expand_as(data.y)
        plain = Working.of(data, centre, guess=centre)
        return self.refine(plain, Components(centre, centre, torch.ones_like(centre), centre))

    def _ends(self, working: Working, held_out: Components) -> tuple[Tensor, Tensor]:
        """``[2, n]``: each grade's ends in standard deviations, and the density at them over the chance between."""
        grade = self.classes.positions(working.readings.y)
        z = (
            held_out.loc.new_tensor([-_FAR, *self.cuts, _FAR])[torch.stack([grade, grade + 1])] - held_out.loc
        ) / held_out.scale
        return z, (-z.square() / 2 - _log_between(*z)).exp() / math.sqrt(math.tau)

    def refine(self, working: Working, held_out: Components) -> Working:
        (low, high), (at_low, at_high) = self._ends(working, held_out)
        shift = at_low - at_high
        left = (1 + low * at_low - high * at_high - shift.square()).clamp_min(1e-9)
        return matched(working, held_out, held_out.loc + held_out.scale * shift, held_out.scale.square() * left)

    def _derivatives(self, working: Working, held_out: Components) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the held-out scores in the cut points, and minus their Hessian."""
        (low, high), (at_low, at_high) = self._ends(working, held_out)
        terms = at_low, at_high, at_low * (at_low - low), at_high * (at_high + high), at_low * at_high
        grade = self.classes.positions(working.readings.y).cpu().numpy()
        each = ((x / held_out.scale ** (1 if j < 2 else 2)).detach().cpu().numpy() for j, x in enumerate(terms))
        down, up, lower, upper, both = (np.bincount(grade, x, len(self.classes)) for x in each)
        widths, steps = np.array(self.widths), self._steps
        gradient = up[:-1] - down[1:] + _MADE_UP / widths @ steps
        curvature = np.diag(upper[:-1] + lower[1:]) - np.diag(both[1:-1], 1) - np.diag(both[1:-1], -1)
        # An outer grade with no rows would let its cut point run off, so it gets a made-up row that may be any site's.
        for end, sign in ((0, 1), (-1, -1)):
            if not (grade == end % len(self.classes)).any():
                share, slope, bend = (x[end] for x in self._shares(held_out, sign))
                gradient[end] += _MADE_UP * slope / share
                curvature[end, end] += _MADE_UP * max((slope / share) ** 2 - bend / share, 0)
        return gradient, curvature + steps.T * (_MADE_UP / widths**2) @ steps

    def _shares(self, held_out: Components, sign: int = 1) -> np.ndarray:
        """``[3, k − 1]``: the rows' mean chance below each cut point, or above it, and its two derivatives."""
        scale = held_out.scale.detach()[:, None]
        z = self._cuts_from(held_out.loc.detach()) / scale
        density = sign * (-z.square() / 2).exp() / (math.sqrt(math.tau) * scale)
        each = torch.stack([log_ndtr(sign * z).exp() + 1e-300, density + sign * 1e-300, -z / scale * density])
        return each.mean(1).cpu().numpy()

    @property
    def _steps(self) -> np.ndarray:
        """From the cut points to the widths."""
        return np.diff(np.eye(len(self.classes) - 1), axis=0)

    def refit(self, working: Working, held_out: Components) -> Self:
        """One Newton step, since the scores are concave."""
        (gradient, curvature), widths = self._derivatives(working, held_out), np.array(self.widths)
        change = self._steps @ np.linalg.lstsq(curvature, gradient)[0]
        return replace(self, widths=tuple((widths + change).clip(widths / 2, 2 * widths).tolist()))

    def after_scoring(self, working: Working, scores: Scores) -> Self:
        held_out = Components(*(field[..., scores.log_marginal.argmax()] for field in scores.held_out()))
        curvature, (_, slopes, bends) = self._derivatives(working, held_out)[1], self._shares(held_out)
        return replace(self, curvature=tuple(map(tuple, curvature.tolist())), bends=tuple((bends / slopes).tolist()))

    def for_draws(self, like: Tensor, count: int, generator: torch.Generator) -> Callable[[Any], Self]:
        """Each draw has widths of its own. A shift of all the cut points is in the intercept's doubt already.

        A rare grade's share is convex in its cut point. The draws are centred so that its mean stays the prediction's.
        """
        curvature, widths = np.array(self.curvature), np.array(self.widths)
        doubt = np.linalg.inv(curvature) - 1 / curvature.sum()
        centre = np.log1p((self._steps @ (-doubt.diagonal() * self.bends / 2) / widths).clip(-0.5))
        root = self._steps @ np.linalg.cholesky(np.linalg.inv(curvature)) / (widths * np.exp(centre))[:, None]
        normals = like.new_empty(count, len(curvature)).normal_(generator=generator)
        logs = normals @ like.new_tensor(root.T) + like.new_tensor(centre - np.square(root).sum(1) / 2)
        moves = pad((like.new_tensor(widths) * logs.expm1()).cumsum(1), (1, 0))
        moves = moves - moves @ like.new_tensor(curvature.sum(1, keepdims=True) / curvature.sum())
        return lambda rows: replace(self, moves=moves[rows, None])

    def _cuts_from(self, signal: Tensor) -> Tensor:
        """``[..., k − 1]``, how far each cut point lies above it."""
        return signal.new_tensor(self.cuts) + self.moves - signal[..., None]

    def chances(self, loc: Tensor, scale: Tensor) -> Tensor:
        z = self._cuts_from(loc) / scale[..., None]
        below, above = (torch.special.erfc(sign * z / math.sqrt(2)) / 2 for sign in (-1, 1))  # each keeps its digits
        below, above = pad(pad(below, (1, 0)), (0, 1), value=1), pad(pad(above, (0, 1)), (1, 0), value=1)
        return below.diff().where(below[..., 1:] < 0.5, -above.diff()).clamp_min(torch.finfo(loc.dtype).tiny)

    def position(self, noisy: Tensor) -> Tensor:
        return (self._cuts_from(noisy) < 0).sum(-1)
