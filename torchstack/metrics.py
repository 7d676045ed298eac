"""Scores for predictions. Each takes a prediction with batch shape ``[m]`` and the ``[m]`` true values.

A prediction is what `Stack.predict` returns, or a torch ``Normal`` or ``StudentT``. `rmse`, `mae` and
`correlation` also take an array of point predictions. Each score is a mean over the sites, as a scalar tensor.

Each takes ``censored=``, True where y is a limit that the value lies below. `Stack.held_out` and `Stack.validate`
know their own. The log score of such a row is that of lying below. For the other scores, whatever is predicted below
a row's *floor* counts as on it. That is the largest of the limits that does not exceed the row's y.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT

from .distributions import Mixture, StudentTMixture, crps_each, in_type
from .findings import Finding, warn
from .inputs import as_tensor, refuse_rows
from .runtime.extras import needs_extra

__all__ = ["compare", "correlation", "coverage", "crps", "interval_score", "mae", "mean_log_density", "rmse", "scores"]


def rmse(prediction: Any, y: Any, *, censored: Any = None) -> Tensor:
    """The root mean squared error of the mean.

    Example:
        >>> metrics.rmse([1, 2], [4, 5]).item()
        3.0
    """
    mean, y = _point(prediction, y, censored)
    return (mean - y).square().mean().sqrt()


def mae(prediction: Any, y: Any, *, censored: Any = None) -> Tensor:
    """The mean absolute error of the mean.

    Example:
        >>> metrics.mae([1, 2], [2, 5]).item()
        2.0
    """
    mean, y = _point(prediction, y, censored)
    return (mean - y).abs().mean()


def correlation(prediction: Any, y: Any, *, censored: Any = None) -> Tensor:
    """Pearson's correlation of the mean with the truth. If either is constant it is NaN, with a warning.

    Example:
        >>> round(metrics.correlation([1, 2, 3], [1, 3, 2]).item(), 3)
        0.5
    """
    pair = torch.stack([x.flatten() for x in _point(prediction, y, censored)])
    if (pair.amax(1) == pair.amin(1)).any():
        warn(Finding("no correlation"))
        return pair.new_tensor(math.nan)
    return torch.corrcoef(pair)[0, 1]


def mean_log_density(prediction: Distribution, y: Any, *, censored: Any = None) -> Tensor:
    """The mean log predictive density. Higher is better.

    Example:
        >>> score = metrics.mean_log_density(stack.held_out, y)
    """
    return _read(prediction, y, censored).log_scores().mean()


def coverage(prediction: Distribution, y: Any, *, level: float = 0.95, censored: Any = None) -> Tensor:
    """The share of true values inside the central intervals. For small counts it exceeds the level.

    Example:
        >>> score = metrics.coverage(stack.held_out, y, level=0.9)
    """
    return _read(prediction, y, censored).covered(level).mean()


def interval_score(prediction: Distribution, y: Any, *, level: float = 0.95, censored: Any = None) -> Tensor:
    """The central interval's width, plus 2 / (1 − level) times any distance by which it misses. Lower is better.

    Example:
        >>> score = metrics.interval_score(stack.held_out, y)
    """
    scored = _read(prediction, y, censored)
    y, (lower, upper) = scored.y, scored.interval(level)
    return (upper - lower + 2 / (1 - level) * ((lower - y).relu() + (y - upper).relu())).mean()


def crps(prediction: Distribution, y: Any, *, censored: Any = None) -> Tensor:
    """The continuous ranked probability score ``E|Y − y| − E|Y − Y'|/2``, in the units of y. Lower is better.

    Example:
        >>> round(metrics.crps(torch.distributions.Normal(torch.zeros(1), 1), [0]).item(), 4)
        0.2337
    """
    return _read(prediction, y, censored).crps().mean()


def scores(prediction: Distribution, y: Any, *, censored: Any = None) -> dict[str, float]:
    """All seven scores by name, with 95% intervals.

    Example:
        >>> list(metrics.scores(stack.held_out, y))
        ['rmse', 'mae', 'correlation', 'mean_log_density', 'crps', 'coverage', 'interval_score']
    """
    every = rmse, mae, correlation, mean_log_density, crps, coverage, interval_score
    with torch.no_grad():
        return {score.__name__: score(prediction, y, censored=censored).item() for score in every}


@torch.no_grad()
def compare(predictions: Mapping[str, Distribution], y: Any, *, censored: Any = None) -> Any:
    """A data frame with a row for each prediction of the same y. It needs the ``tables`` extra.

    Each score has its difference from that of the first prediction, and the standard error of that difference. The
    errors are paired by row, and take the rows as independent; so they are too small if neighbours err together.

    Args:
        predictions: By label, such as those of `Stack.validate` with the same folds.
        y: The true values.
        censored: By default, the rows that any of the predictions knows to be limits.

    Example:
        >>> list(metrics.compare({"summary": stack.held_out, "refitted": stack.validate(3)}, y))[:3]
        ['rmse', 'rmse_difference', 'rmse_se']
    """
    with needs_extra("tables", "pandas", "metrics.compare"):
        import pandas as pd
    if not isinstance(predictions, Mapping) or not predictions:
        raise TypeError("predictions must be a dict by label, such as {'linear': one, 'flexible': other}")
    if censored is None:
        known = (_read(prediction, y, None).censored for prediction in predictions.values())
        censored = next((mask for mask in known if mask is not None), None)
    rows = {label: _scores_by_row(_read(prediction, y, censored)) for label, prediction in predictions.items()}
    first = next(iter(rows.values()))
    if len(first["rmse"]) < 2:
        raise ValueError("compare needs at least 2 values of y for a standard error")
    table: dict[str, dict[str, float]] = {label: {} for label in rows}
    for label, own in rows.items():
        for name, values in own.items():
            differences = values - first[name]
            error = differences.std() / math.sqrt(len(differences))
            found = {name: values.mean(), f"{name}_difference": differences.mean(), f"{name}_se": error}
            table[label] |= {column: value.item() for column, value in found.items()}
    return pd.DataFrame.from_dict(table, orient="index")


class _Scored(NamedTuple):
    """A prediction and its truth. The last two fields are None if nothing is censored."""

    mixture: Mixture
    y: Tensor
    censored: Tensor | None
    floor: Tensor | None

    def log_scores(self) -> Tensor:
        found = self.mixture.log_prob(self.y)
        if self.censored is None:
            return found
        return found.where(~self.censored, self.mixture.cdf(self.y).where(self.censored, 1).log())

    def crps(self) -> Tensor:
        return crps_each(self.mixture, self.y, self.floor)

    def interval(self, level: float) -> list[Tensor]:
        return [_above(end, self.floor) for end in self.mixture.interval(level)]

    def covered(self, level: float) -> Tensor:
        lower, upper = self.interval(level)
        return ((lower <= self.y) & (self.y <= upper)).to(self.y)


def _read(prediction: Any, y: Any, censored: Any) -> _Scored:
    mixture, y = read_prediction(prediction, y)
    return _Scored(mixture, y, *read_limits(mixture, y, censored))


def read_limits(prediction: Any, y: Tensor, censored: Any) -> tuple[Tensor | None, Tensor | None]:
    """The mask and the floors. A limit that the prediction knows counts only if y is that limit."""
    if censored is not None:
        flags = _truth(censored, y, "censored")
        refuse_rows(torch.atleast_1d((flags != 0) & (flags != 1)), "censored must be True or False", "put limits in y")
        mask = flags == 1
    elif getattr(prediction, "limits", None) is not None:
        mask = torch.isclose(y, prediction.limits.to(y), rtol=1e-6, atol=0)
    else:
        return None, None
    if not mask.any():
        return None, None
    if getattr(prediction, "is_count", False):
        raise ValueError("censored= is for measurements, but this predicts counts; leave it out")
    limits = torch.cat([y.new_tensor([-math.inf]), y[mask].unique()])
    return mask, limits[torch.searchsorted(limits, y.contiguous(), right=True) - 1]


def _above(values: Tensor, floor: Tensor | None) -> Tensor:
    return values if floor is None else values.maximum(floor)


def _scores_by_row(scored: _Scored) -> dict[str, Tensor]:
    """Each row's part in each score, which is their mean. The RMSE's are from its tangent: the delta method."""
    y, errors = scored.y, _above(scored.mixture.mean, scored.floor) - scored.y
    root = errors.square().mean().sqrt().clamp_min(torch.finfo(y.dtype).tiny)
    each = {
        "rmse": (root + errors.square() / root) / 2,
        "mae": errors.abs(),
        "crps": scored.crps(),
        "mean_log_density": scored.log_scores(),
        "coverage": scored.covered(0.95),
    }
    return {name: values.double().reshape(len(torch.atleast_1d(y)), -1).mean(1).cpu() for name, values in each.items()}


def _truth(y: Any, like: Tensor, name: str = "y") -> Tensor:
    truth = as_tensor(y, name).to(like)
    truth = truth[..., 0] if truth.shape == (*like.shape, 1) else truth
    if truth.shape != like.shape or truth.numel() == 0:
        raise ValueError(
            f"{name} has shape {list(truth.shape)} and the prediction {list(like.shape)}; "
            "they must match and not be empty"
        )
    return truth


def _point(prediction: Any, y: Any, censored: Any) -> tuple[Tensor, Tensor]:
    mean = prediction.mean if isinstance(prediction, Distribution) else as_tensor(prediction, "prediction")
    y = _truth(y, mean)
    return _above(mean, read_limits(prediction, y, censored)[1]), y


def read_prediction(prediction: Any, y: Any) -> tuple[Mixture, Tensor]:
    if isinstance(prediction, Normal | StudentT):
        loc, scale = prediction.loc.double()[..., None], prediction.scale.double()[..., None]
        df = prediction.df.double()[..., None] if isinstance(prediction, StudentT) else loc.new_tensor([1e16])
        prediction = StudentTMixture(loc.new_ones(1), df, loc, scale)
    if not isinstance(prediction, Mixture):
        raise TypeError(
            f"prediction must be a stack's, a StudentTMixture, StudentT or Normal; got {type(prediction).__name__}"
        )
    prediction = in_type(prediction, prediction.weights.dtype)  # a score needs more digits than half precision has
    return prediction, _truth(y, prediction.weights.new_empty(()).expand(prediction.batch_shape))
