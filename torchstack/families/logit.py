"""Percentages and shares, which are Gaussian on the scale of their log odds.

A value on a bound has no log odds. So the scale is widened by a margin, and such a value is taken to lie somewhere
beyond the bound's place on it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.distributions import constraints

from ..conjugate import Components
from ..distributions import Link, Logit, Mixture, WarpedMixture, student
from ..distributions.quadrature import moments_between
from ..findings import Finding
from ..inputs import Observations, Readings, Working, refuse_rows, trend_residuals
from ..runtime.tensors import constant
from .base import averaged_over_nugget
from .censoring import cut_off
from .transformed import Transformed

ROUNDING = 1e-12  # a share this close to 0 or 1 is on that bound
_FEWEST_INSIDE = 3
_FEW_ON_BOUNDS = 0.02  # up to this share of the rows, their first guess serves
_NEWTON_STEPS = 4
_ROWS = 5000  # these suffice for the Tobit model
_LOG_MARGIN = math.log(0.02), 2.5  # the mean and the standard deviation of its prior
_WIDE_MARGIN = 0.1  # of the mean share's distance from the nearer bound
_LINE_LIMITS = [(-50, 50), (-50, 50), (-12, 4)]


@dataclass(frozen=True)
class Bounded(Link):
    """log((p + below) / (1 − p + above)), where p is y's share of the way from `lower` to `upper`.

    The margins `below` and `above` give each bound a finite place on the model's scale. All that lies beyond that
    place maps to the bound, as in a Tobit model.
    """

    one_map = False
    lower: Tensor
    upper: Tensor
    below: Tensor
    above: Tensor

    def shares(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """p and 1 − p. Each is measured from its own bound, which keeps its digits."""
        width = self.upper - self.lower
        return (y - self.lower) / width, (self.upper - y) / width

    def side(self, y: Tensor) -> Tensor:
        """−1 on the lower bound, 1 on the upper one, and otherwise 0."""
        p, rest = self.shares(y)
        return (rest.abs() <= ROUNDING).to(p) - (p.abs() <= ROUNDING).to(p)

    def to_model(self, y: Tensor) -> Tensor:
        p, rest = self.shares(y)
        return (p.clamp_min(0) + self.below).log() - (rest.clamp_min(0) + self.above).log()

    def from_model(self, z: Tensor) -> Tensor:
        p = z.sigmoid() * (1 + self.below + self.above) - self.below
        return torch.lerp(*torch.broadcast_tensors(self.lower, self.upper, p.clamp(0, 1)))

    def log_slope(self, y: Tensor) -> Tensor:
        p, rest = self.shares(y)
        product = (p.clamp_min(0) + self.below) * (rest.clamp_min(0) + self.above)
        return ((1 + self.below + self.above) / (self.upper - self.lower) / product).log()

    def moments(self, df: Tensor, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        return moments_between(self.from_model, df, loc, scale, self.to_model(self.lower), self.to_model(self.upper))


class BoundedMixture(WarpedMixture):
    """Under a `Bounded` link. On a bound, `log_prob` is a log probability."""

    lower: Tensor
    upper: Tensor

    @property
    def support(self) -> Any:
        return constraints.interval(self.lower.amin(), self.upper.amax())

    @property
    def link(self) -> Bounded:
        return Bounded(*(getattr(self, name) for name in self._fields[4:]))

    def _standardise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        inside = value.clamp(self.lower, self.upper)
        return (self.link.to_model(inside) - self.loc) / self.scale, inside

    def _log_probs(self, value: Tensor) -> Tensor:
        (z, inside), side = self._standardise(value), self.link.side(value)
        density = student.log_density(z, self.df) - self.scale.log() + self.link.log_slope(inside)
        on_bound = student.cdf(-side * z, self.df).clamp_min(torch.finfo(z.dtype).tiny).log()
        outside = (value < self.lower) | (value > self.upper)
        return on_bound.where(side != 0, density.masked_fill(outside, -math.inf))

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        p, rest = self.link.shares(value)
        z = self._standardise(value)[0].masked_fill(p < -ROUNDING, -math.inf).masked_fill(rest <= ROUNDING, math.inf)
        return student.cdf(sign * z, self.df)

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        on_bound = (self.link.side(value[..., None]) != 0)[..., 0]
        return (at_most - self.log_prob(value).exp()).clamp_min(0).where(on_bound, at_most)

    def _solve_apart(self, q: Tensor) -> Tensor:
        lower, upper = self.lower[..., 0], self.upper[..., 0]
        x = Mixture._solve(self, q).clamp(lower, upper).where(q > self.cdf(lower), lower)
        return x.where(1 - q > self.log_prob(upper).exp(), upper)

    def _at_fixed_level(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        """A draw on a bound stays there."""
        return x.where((self.link.side(x[..., None]) != 0)[..., 0], super()._at_fixed_level(x, q))


@dataclass(frozen=True)
class LogitNormal(Transformed):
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
        way_out = "correct them, or pass bounds=, such as (0, 100)"
        refuse_rows(p.minimum(rest) < -ROUNDING, problem, way_out, data.describe_rows)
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
        margins = ", ".join(f"{x:.2g}" for x in self.link.below.maximum(self.link.above).reshape(-1).tolist())
        return f", from {self.bounds[0]:g} to {self.bounds[1]:g}" + f", margin {margins}" * bool(self.margins)

    def side_by_side(self, *others: Self) -> Self:
        each = [family.margins for family in (self, *others)]
        margins = tuple(own[0] if own else ROUNDING for own in each) if any(each) else ()
        return replace(super().side_by_side(*others), margins=margins)

    def findings(self, working: Working, covariates: bool = True) -> list[Finding]:
        found, y, (lower, upper) = super().findings(working, covariates), working.observations.y, self.bounds
        if (self.link.side(y) == 0).sum(0).amin() < _FEWEST_INSIDE:
            found.append(Finding("all on bounds"))
        elif self._many_on_bounds(y) and not working.pseudo:
            found.append(Finding("many on bounds"))
        elif lower == 0 and upper == 100 and 0.5 < y.amax() <= 1:
            found.append(Finding("shares as percentages"))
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
        can_iterate = data.y.ndim == 1 and data.y.dtype == torch.float64
        if not (can_iterate and self._many_on_bounds(data.y)):
            return working
        noise = working.values.detach().var().clamp_min(1e-24) / 4 * on_bound
        if working.known_noise is not None:
            return replace(working, known_noise=working.known_noise.maximum(noise))
        return replace(working, guess=working.values, known_noise=noise)

    def reaching(self, readings: Readings) -> Self:
        p, rest = self.link.shares(readings.y)
        is_new = ((p <= ROUNDING) & (self.link.below <= ROUNDING)) | (
            (rest <= ROUNDING) & (self.link.above <= ROUNDING)
        )
        refuse_rows(p.minimum(rest) < -ROUNDING, f"y has values outside the bounds {self.bounds}", "correct them")
        refuse_rows(is_new, "y lies on a bound that none of the fit's values did", "fit all the rows")
        return self

    def has_atoms(self, readings: Readings) -> bool:
        return bool(self.link.side(readings.y).any())

    def _many_on_bounds(self, y: Tensor) -> bool:
        return bool(self.link.side(y).abs().mean(0).amax() > _FEW_ON_BOUNDS)

    def refine(self, working: Working, held_out: Components) -> Working:
        readings = working.readings
        side = self.link.side(readings.y)
        side = side if readings.censored is None else side.where(readings.censored == 0, readings.censored.to(side))
        return cut_off(working, held_out, self.link.to_model(readings.y), side)

    def log_jacobian(self, readings: Readings) -> Tensor:
        return self.link.log_slope(readings.y).where(self.link.side(readings.y) == 0, 0).sum()

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        """As `averaged_over_nugget`, but the corners at the bounds would bias its straight line.

        So the line is drawn without them, and then moved until the response has the mean of y.
        """
        link = self._link(signal.moments(weights))
        assert isinstance(link, Bounded)
        least = torch.full_like(link.below, ROUNDING)
        line = averaged_over_nugget(Logit(), signal, weights)
        spread = (signal.scale.square() + signal.nugget).sqrt()

        def mean_log_odds(loc: Tensor, scale: Tensor) -> Tensor:
            return replace(link, below=least, above=least).to_model(link.moments(signal.df, loc, scale)[0])

        goal, loc, step = mean_log_odds(signal.loc, spread), line.loc, 1e-3 * spread.detach().clamp_min(1e-3)
        for _ in range(_NEWTON_STEPS):
            here = mean_log_odds(loc, line.scale)
            slope = (mean_log_odds(loc + step, line.scale) - here).detach() / step
            loc = loc + ((goal - here) / slope.clamp_min(1e-3)).clamp(-spread, spread)
        return BoundedMixture(link, weights, signal.df, loc, line.scale)


@dataclass(frozen=True)
class WidenedLogit(LogitNormal):
    """With a wide margin at both bounds, so that values very near one are not extreme, as under beta noise."""

    name = "widened logit"

    @classmethod
    def of(cls, readings: Readings, bounds: Any = (0.0, 1.0), margins: Any = ()) -> Self:
        link = LogitNormal.of(readings, bounds).link
        below, above = (_WIDE_MARGIN * share.mean(0).clamp_min(ROUNDING) for share in link.shares(readings.y))
        margin = below.minimum(above).detach()
        return cls(replace(link, below=margin, above=margin), tuple(bounds), tuple(margin.reshape(-1).tolist()))

    @classmethod
    def for_data(cls, data: Observations, bounds: Any = (0.0, 1.0)) -> Self:
        return cls.of(data.readings, bounds)


@dataclass(frozen=True)
class Tobit:
    """One outcome's widened log odds, as a normal about a straight line in its `trend`, cut off at the bounds.

    It says where values on a bound lie on the model's scale (Tobin, 1958).

    Attributes:
        share: Of the way from the lower bound to the upper.
        side: As `Bounded.side`.
    """

    share: np.ndarray
    side: np.ndarray
    trend: np.ndarray

    def likeliest_margin(self) -> float:
        """Rounded to a power of √2, so that the order of the rows cannot matter."""

        def loss(x: np.ndarray) -> float:
            return some.loss(math.exp(x[0]), x[1:]) + ((x[0] - _LOG_MARGIN[0]) / _LOG_MARGIN[1]) ** 2 / 2

        some = self._some()
        limits = [(math.log(1e-6), 0), *_LINE_LIMITS]
        found = scipy.optimize.minimize(loss, [_LOG_MARGIN[0], 0, 0, 0], method="L-BFGS-B", bounds=limits, tol=1e-12)
        return 2 ** (round(2 * found.x[0] / math.log(2)) / 2)

    def expected(self, margin: float) -> np.ndarray:
        """Where each row would lie on average, if it lay beyond its bound."""
        some = self._some()
        found = scipy.optimize.minimize(
            lambda line: some.loss(margin, line), [0, 0, 0], method="L-BFGS-B", bounds=_LINE_LIMITS, tol=1e-13
        )
        mean, spread = found.x[0] + found.x[1] * self.trend, math.exp(found.x[2])
        beyond = self.side * (mean - self._log_odds(margin)[0]) / spread
        hazard = np.exp(-(beyond**2) / 2 - scipy.special.log_ndtr(beyond)) / math.sqrt(math.tau)
        return mean + self.side * spread * hazard

    def loss(self, margin: float, line: np.ndarray) -> float:
        """Minus the log posterior of the line's intercept, slope and log spread. Their priors are weak."""
        z, log_slope = self._log_odds(margin)
        errors = (z - line[0] - line[1] * self.trend) / math.exp(line[2])
        inside = log_slope - errors**2 / 2 - line[2]
        likelihood = np.where(self.side == 0, inside, scipy.special.log_ndtr(-self.side * errors)).sum()
        return np.square(line / [10, 5, 1]).sum() / 2 - likelihood

    def _log_odds(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """As `Bounded.to_model` and `Bounded.log_slope`."""
        below, above = (margin if found else ROUNDING for found in self.on_bounds)
        low, high = np.log(self.share + below), np.log(1 - self.share + above)
        return low - high, math.log1p(below + above) - low - high

    @property
    def on_bounds(self) -> tuple[bool, bool]:
        return self.side.min() < 0, self.side.max() > 0

    def _some(self) -> "Tobit":
        """Evenly spaced in y, from the least to the greatest."""
        if len(self.share) <= _ROWS:
            return self
        rows = np.argsort(self.share, kind="stable")[np.linspace(0, len(self.share) - 1, _ROWS).astype(int)]
        return Tobit(self.share[rows], self.side[rows], self.trend[rows])


def tobit_models(link: Bounded, data: Observations) -> list[Tobit]:
    """One for each outcome. The trend is the least-squares fit to the shares, standardised."""
    y = constant(data.y)
    shares = link.shares(y)[0].clamp(0, 1)
    share, side = (x.cpu().double().numpy().reshape(len(y), -1) for x in (shares, link.side(y)))
    fitted = share - trend_residuals(data, shares).reshape(share.shape)
    trend = (fitted - fitted.mean(0)) / (fitted.std(0) + 1e-6)
    return [Tobit(*columns) for columns in zip(share.T, side.T, trend.T, strict=True)]
