"""Where values on a bound lie on the model's scale, by a model of the trend alone (Tobin, 1958)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..distributions import ROUNDING, Bounded
from ..inputs import Observations, trend_residuals
from ..runtime.tensors import constant

_ROWS = 5000  # these suffice for the fit
_LOG_MARGIN = math.log(0.02), 2.5  # the mean and the standard deviation of its prior
_LINE_LIMITS = [(-50, 50), (-50, 50), (-12, 4)]


@dataclass(frozen=True)
class Tobit:
    """One outcome's widened log odds, as a normal about a straight line in its `trend`, cut off at the bounds.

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
