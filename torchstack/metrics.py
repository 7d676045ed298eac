"""Scores for predictions. Each takes a prediction with batch shape ``[m]`` and the ``[m]`` true values.

A prediction is what `Stack.predict` returns, or a torch ``Normal`` or ``StudentT``. `rmse`, `mae` and
`correlation` also take an array of point predictions. Each score is a mean over the sites, as a scalar tensor.

Each takes ``censored=``, which marks the limits in y as it does in `fit`. `Stack.held_out` and `Stack.validate` know
their own. The log score of such a row is that of lying beyond its limit. For the other scores, whatever is predicted
beyond the nearest limit on either side of a row's y counts as on that limit.

Classes and grades have `mean_log_density`, `accuracy`, `brier`, `calibration_error` and `confusion`. A grade's
`crps` is its ranked probability score.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT

from .distributions import ClassMixture, Mixture, StudentTMixture, crps_each, in_type
from .findings import Finding, warn
from .inputs import as_tensor, read_sides
from .runtime.extras import needs_extra

__all__ = [
    "accuracy",
    "brier",
    "calibration_error",
    "compare",
    "confusion",
    "correlation",
    "coverage",
    "crps",
    "interval_score",
    "mae",
    "mean_log_density",
    "rmse",
    "scores",
]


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
    if isinstance(prediction, ClassMixture):
        return _of_classes(prediction, y, censored)["mean_log_density"].mean()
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
    if isinstance(prediction, ClassMixture) and prediction.scheme.ordered:
        return _of_classes(prediction, y, censored)["crps"].mean()
    return _read(prediction, y, censored).crps().mean()


def accuracy(prediction: Distribution, y: Any) -> Tensor:
    """The share of the rows whose likeliest class is the true one.

    Example:
        >>> score = metrics.accuracy(ts.fit(coords, y > 1, family="categorical").held_out, y > 1)
    """
    return _of_classes(prediction, y)["accuracy"].mean()


def brier(prediction: Distribution, y: Any) -> Tensor:
    """The squared errors of the chances, summed over the classes (Brier, 1950). It runs from 0, the best, to 2.

    Example:
        >>> score = metrics.brier(ts.fit(coords, y > 1, family="categorical").held_out, y > 1)
    """
    return _of_classes(prediction, y)["brier"].mean()


def calibration_error(prediction: Distribution, y: Any) -> Tensor:
    """How far chances lie from the frequencies with which they come true, on average.

    They are sorted into tenths, and count in proportion to their size, so that many unlikely classes hide nothing.
    Chance alone gives about 1 / √rows.

    Example:
        >>> score = metrics.calibration_error(ts.fit(coords, y > 1, family="categorical").held_out, y > 1)
    """
    classes = read_classes(prediction, y)
    chance, frequency, count = classes.probs.new_tensor(classes.reliability(y))
    return (chance - frequency).abs() @ (chance * count) / (chance @ count)


def confusion(prediction: Distribution, y: Any) -> Any:
    """A data frame of counts, with a row for each true class and a column for each likeliest one.

    It needs the ``tables`` extra.

    Example:
        >>> metrics.confusion(ts.fit(coords, y > 1, family="categorical").held_out, y > 1).shape
        (2, 2)
    """
    with needs_extra("tables", "pandas", "metrics.confusion"):
        import pandas as pd
    found = read_classes(prediction, y)
    return pd.DataFrame(
        found.confusion(y).cpu().numpy(), *(pd.Index(found.classes, name=x) for x in ("true", "likeliest"))
    )


def scores(prediction: Distribution, y: Any, *, censored: Any = None) -> dict[str, float]:
    """All seven scores by name, with 95% intervals; or all those of classes.

    Example:
        >>> list(metrics.scores(stack.held_out, y))
        ['rmse', 'mae', 'correlation', 'mean_log_density', 'crps', 'coverage', 'interval_score']
    """
    if isinstance(prediction, ClassMixture):
        each = {name: values.mean().item() for name, values in _of_classes(prediction, y, censored).items()}
        return each | {"calibration_error": calibration_error(prediction, y).item()}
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
    if any(isinstance(prediction, ClassMixture) for prediction in predictions.values()):
        rows = {label: _of_classes(prediction, y, censored) for label, prediction in predictions.items()}
    else:
        each = {label: _read(prediction, y, censored) for label, prediction in predictions.items()}
        known = next((own for own in each.values() if own.censored is not None), next(iter(each.values())))
        rows = {label: _scores_by_row(known._replace(mixture=own.mixture)) for label, own in each.items()}
    first = next(iter(rows.values()))
    if len(first["mean_log_density"]) < 2:
        raise ValueError("compare needs at least 2 values of y for a standard error")
    table: dict[str, dict[str, float]] = {label: {} for label in rows}
    for label, own in rows.items():
        for name, values in ((name, own[name]) for name in first if name in own):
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
    ends: Tensor | None

    def log_scores(self) -> Tensor:
        found = self.mixture.log_prob(self.y)
        if self.censored is None:
            return found
        below = self.mixture.cdf(self.y)
        return found.where(self.censored == 0, below.where(self.censored < 0, 1 - below * (self.censored > 0)).log())

    def crps(self) -> Tensor:
        return crps_each(self.mixture, self.y, self.ends)

    def interval(self, level: float) -> list[Tensor]:
        return [_within(end, self.ends) for end in self.mixture.interval(level)]

    def covered(self, level: float) -> Tensor:
        lower, upper = self.interval(level)
        return ((lower <= self.y) & (self.y <= upper)).to(self.y)


def _read(prediction: Any, y: Any, censored: Any) -> _Scored:
    mixture, y = read_prediction(prediction, y)
    return _Scored(mixture, y, *read_limits(mixture, y, censored))


def read_limits(prediction: Any, y: Tensor, censored: Any) -> tuple[Tensor | None, Tensor | None]:
    """The sides, and the ``[2, ...]`` nearest limits. A limit that the prediction knows counts only if y is that."""
    if censored is not None:
        sides = _truth(read_sides(censored), y, "censored")
    elif getattr(prediction, "limits", None) is not None:
        is_limit = torch.isclose(y, prediction.limits.to(y), rtol=1e-6, atol=0)
        sides = is_limit * (-1 if prediction.sides is None else prediction.sides.to(y))
    else:
        return None, None
    if not sides.any():
        return None, None
    if getattr(prediction, "is_count", False):
        raise ValueError("censored= is for measurements, but this predicts counts; leave it out")

    def nearest(side: int) -> Tensor:
        values = (-side * y).contiguous()
        limits = torch.cat([y.new_tensor([-math.inf]), values[sides == side].unique()])
        return -side * limits[torch.searchsorted(limits, values, right=True) - 1]

    return sides, torch.stack([nearest(-1), nearest(1)])


def _within(values: Tensor, ends: Tensor | None) -> Tensor:
    return values if ends is None else values.clamp(*ends)


def read_classes(prediction: Any, y: Any) -> ClassMixture:
    if not isinstance(prediction, ClassMixture):
        raise TypeError(f"prediction must be one of classes or grades; got {type(prediction).__name__}")
    _truth(prediction.scheme.positions(y), prediction.probs[..., 0])
    return prediction


def _of_classes(prediction: Any, y: Any, censored: Any = None) -> dict[str, Tensor]:
    if censored is not None:
        raise ValueError("censored= is for measurements, but this predicts classes; leave it out")
    return read_classes(prediction, y).scores_by_row(y)


def _refuse_classes(prediction: Any) -> None:
    if isinstance(prediction, ClassMixture):
        raise TypeError("this predicts classes, which have no size; use metrics.scores, brier or confusion")


def _scores_by_row(scored: _Scored) -> dict[str, Tensor]:
    """Each row's part in each score, which is their mean. The RMSE's are from its tangent: the delta method."""
    y, errors = scored.y, _within(scored.mixture.mean, scored.ends) - scored.y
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


def _by_name(y: Any, prediction: Any) -> Any:
    """A frame that has the fit's outcomes in another order is put into the fit's."""
    names, columns = list(getattr(prediction, "outcomes", ())), list(getattr(y, "columns", ()))
    labels = list(map(str, columns))
    return y[[columns[labels.index(name)] for name in names]] if names and sorted(names) == sorted(labels) else y


def _point(prediction: Any, y: Any, censored: Any) -> tuple[Tensor, Tensor]:
    _refuse_classes(prediction)
    mean = prediction.mean if isinstance(prediction, Distribution) else as_tensor(prediction, "prediction")
    y = _truth(_by_name(y, prediction), mean)
    return _within(mean, read_limits(prediction, y, censored)[1]), y


def read_prediction(prediction: Any, y: Any) -> tuple[Mixture, Tensor]:
    _refuse_classes(prediction)
    if isinstance(prediction, Normal | StudentT):
        loc, scale = prediction.loc.double()[..., None], prediction.scale.double()[..., None]
        df = prediction.df.double()[..., None] if isinstance(prediction, StudentT) else loc.new_tensor([1e16])
        prediction = StudentTMixture(loc.new_ones(1), df, loc, scale)
    if not isinstance(prediction, Mixture):
        raise TypeError(
            f"prediction must be a stack's, a StudentTMixture, StudentT or Normal; got {type(prediction).__name__}"
        )
    prediction = in_type(prediction, prediction.weights.dtype)  # a score needs more digits than half precision has
    return prediction, _truth(_by_name(y, prediction), prediction.weights.new_empty(()).expand(prediction.batch_shape))
