"""The family that a fit's data plainly wants."""

import numpy as np

from ..inputs import Observations, Readings, trend_residuals
from .base import Family

_MANY_ZEROS = 0.15
_RARE = 0.1  # of the trials
_PLAIN_GAIN = 0.08  # about that of a lognormal whose log has a standard deviation of 0.35


def suggest_family(data: Observations) -> str | None:
    """Advice for the summary. Skew that a logarithm does not mostly remove, such as a wild value's, gives none."""
    y = data.y.detach().cpu().double().numpy()
    if y.ndim > 1 or y.min() < 0 or y.min() == y.max():
        return None
    if np.isin(y, (0, 1)).all():
        return "y is 0 or 1, which suits family='binomial'"
    zeros = (y == 0).mean()
    or_counts = ", or 'poisson' or 'negbin' if these are counts" if (y == y.round()).all() else ""
    if zeros >= _MANY_ZEROS:
        return f"{zeros:.0%} of y is 0, which suits family='hurdle'{or_counts}"
    logs = (data.y + (y[y > 0].min() if zeros else 0)).log()
    plain, logged = trend_residuals(data, data.y), trend_residuals(data, logs)
    if plain.std() <= 1e-9 * y.max() or logged.std() <= 1e-9:
        return None
    gain = np.log(plain.std() / logged.std()) - logs.mean().item()  # in log likelihood a row, from taking logs
    if gain > _PLAIN_GAIN + 5 / len(y) and _skew(logged) < 0.6 * _skew(plain):
        name = "hurdle" if zeros else "lognormal"
        return f"y is skewed, which suits family={name!r}{or_counts}"
    return None


def _skew(values: np.ndarray) -> float:
    return np.mean((values - values.mean()) ** 3) / values.std() ** 3


def suggest_for_means(family: Family, readings: Readings, proposes: bool) -> str:
    """Advice for a fit whose means are wrong. Gamma noise keeps them right whatever the true noise is."""
    y = readings.y
    if family.counts and not family.bounded and (y == 0).double().mean() >= _MANY_ZEROS:
        others = "family='negbin' or family='hurdle'" if family.has_nugget else "family='hurdle'"
        return f"{others} keeps the mean of counts with many zeros right"
    if family.has_nugget and not family.bounded and y.amin() >= 0:
        if (y == y.round()).all() and (family.discrete or y.amin() == 0):
            return "family='negbin' keeps the mean of counts right"
        if y.amin() > 0:
            return "family='gamma' keeps the mean of amounts right"
        if not family.discrete or not proposes:
            return "family='hurdle', with its own candidates, has gamma amounts, which keep the mean right"
    if family.size_name == "trials" and readings.size is not None and y.sum() < _RARE * readings.size.sum():
        return "family='negbin', with the trials as exposure=, keeps the mean of rare events right"
    if not family.linear or family.iterated:
        return "look for outliers and far-out covariates, or use family='gaussian', which keeps the mean right"
    return "check the intercept, the prior and the folds"
