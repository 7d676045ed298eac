"""Percentages and shares, which are Gaussian on the scale of their log odds.

A value on a bound has no log odds. So the scale is widened by a margin, and such a value is taken to lie somewhere
beyond the bound's place on it.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import ROUNDING, Bounded, BoundedMixture, Mixture, WarpedMixture
from ..distributions import Logit as PlainLogit
from ..inputs import Observations, Readings, Working, refuse_rows
from .base import averaged_over_nugget
from .censoring import cut_off
from .tobit import tobit_models
from .transformed import Transformed

_FEWEST_INSIDE = 3
_FEW_ON_BOUNDS = 0.02  # up to this share of the rows, their first guess serves
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Logit(Transformed):
    """Only a bound on which some values lie gets a margin. Without such values, this is the plain logit."""

    name = "logit"
    scale = "the log odds of y between its bounds"
    kind: ClassVar[type[WarpedMixture]] = BoundedMixture
    bounded = takes_bounds = True
    link: Bounded
    bounds: tuple[float, float] = (0.0, 1.0)
    margins: tuple[float, ...] = ()

    @classmethod
    def check(cls, readings: Readings) -> None:
        """`for_data` does it, since that knows the bounds."""

    @classmethod
    def of(cls, readings: Readings, bounds: Any = (0.0, 1.0), margins: Any = ()) -> Self:
        y = readings.y
        lower, upper = (y.new_full(y.shape[1:], bound) for bound in bounds)
        least = torch.full_like(lower, ROUNDING)
        side = Bounded(lower, upper, least, least).side(y)
        margin = y.new_tensor(margins).view(y.shape[1:]) if margins else least
        link = Bounded(lower, upper, margin.where((side < 0).any(0), least), margin.where((side > 0).any(0), least))
        return cls(link, tuple(bounds), tuple(margins))

    @classmethod
    def for_data(cls, data: Observations, bounds: Any = (0.0, 1.0)) -> Self:
        """With the likeliest margin for each outcome, under the trend alone."""
        plain = cls.of(data.readings, bounds)
        p, rest = plain.link.shares(data.y)
        problem = f"family='logit' needs y from {bounds[0]:g} to {bounds[1]:g}, but y has values outside"
        refuse_rows(p.minimum(rest) < -ROUNDING, problem, "correct them, or pass bounds=, such as (0, 100)")
        if not plain.link.side(data.y).any():
            return plain
        return cls.of(data.readings, bounds, [each.likeliest_margin() for each in tobit_models(plain.link, data)])

    @property
    def settings(self) -> dict[str, Any]:
        return {"bounds": self.bounds, "margins": self.margins}

    @property
    def options(self) -> dict[str, Any]:
        return {"bounds": self.bounds}

    def describe_settings(self) -> str:
        margins = ", ".join(f"{margin:.2g}" for margin in self.margins)
        return f", from {self.bounds[0]:g} to {self.bounds[1]:g}" + f", margin {margins}" * bool(margins)

    def warnings(self, data: Observations) -> list[str]:
        found, y, (lower, upper) = super().warnings(data), data.y, self.bounds
        if (self.link.side(y) == 0).sum(0).amin() < _FEWEST_INSIDE:
            found.append("y is on its bounds in nearly every row; family='binomial' suits presence and absence")
        elif self._many_on_bounds(y) and not self.start(data).pseudo:
            found.append(
                "y has many values on its bounds, which several outcomes and float32 can place only roughly, so the "
                "intervals may be too narrow; fit each outcome alone, in float64"
            )
        elif lower == 0 and upper == 100 and 0.5 < y.amax() <= 1:
            found.append("bounds is (0, 100), but no y is above 1; if these are shares, pass bounds=(0, 1)")
        return found

    def to_model(self, data: Observations) -> Tensor:
        """A value on a bound gets the place at which it is expected, given that it lies beyond."""
        z = super().to_model(data)
        if not self.margins:
            return z
        outcomes = zip(tobit_models(self.link, data), self.margins, strict=True)
        beyond = np.stack([each.expected(margin) for each, margin in outcomes], -1)
        return z.where(self.link.side(data.y) == 0, z.new_tensor(beyond).view(z.shape))

    def start(self, data: Observations) -> Working:
        """Many values on the bounds are refined as censored ones are, if the iteration can take the data."""
        working, on_bound = super().start(data), self.link.side(data.y) != 0
        can_iterate = data.y.ndim == 1 and data.measured is None and data.y.dtype == torch.float64
        if not (can_iterate and self._many_on_bounds(data.y)):
            return working
        noise = working.values.detach().var().clamp_min(1e-24) / 4 * on_bound
        if working.known_noise is not None:
            return replace(working, known_noise=working.known_noise.maximum(noise))
        return replace(working, guess=working.values, known_noise=noise)

    def _many_on_bounds(self, y: Tensor) -> bool:
        return bool(self.link.side(y).abs().mean(0).amax() > _FEW_ON_BOUNDS)

    def refine(self, working: Working, held_out: Components) -> Working:
        readings = working.readings
        side = self.link.side(readings.y)
        side = side if readings.censored is None else side.masked_fill(readings.censored, -1)
        return cut_off(working, held_out, self.link.to_model(readings.y), side)

    def log_jacobian(self, readings: Readings) -> Tensor:
        return self.link.log_slope(readings.y).where(self.link.side(readings.y) == 0, 0).sum()

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        """As `averaged_over_nugget`, but the corners at the bounds would bias its straight line.

        So the line is drawn without them, and then moved until the response has the mean of y.
        """
        link = self._link(1)
        assert isinstance(link, Bounded)
        least = torch.full_like(link.below, ROUNDING)
        line = averaged_over_nugget(PlainLogit(), signal, weights)
        spread = (signal.scale.square() + signal.nugget).sqrt()

        def mean_log_odds(loc: Tensor, scale: Tensor) -> Tensor:
            return replace(link, below=least, above=least).to_model(link.moments(signal.df, loc, scale)[0])

        goal, loc, step = mean_log_odds(signal.loc, spread), line.loc, 1e-3 * spread.detach().clamp_min(1e-3)
        for _ in range(_NEWTON_STEPS):
            here = mean_log_odds(loc, line.scale)
            slope = (mean_log_odds(loc + step, line.scale) - here).detach() / step
            loc = loc + ((goal - here) / slope.clamp_min(1e-3)).clamp(-spread, spread)
        return BoundedMixture(link, weights, signal.df, loc, line.scale)
