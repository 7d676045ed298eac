"""Check means against the fit's own data. Intervals can be reasonable while every mean is far too high."""

import math

import numpy as np
import torch
from torch import Tensor

from ..distributions import Mixture, rough_mean
from ..findings import Finding
from ..inputs import row_numbers
from ..models import Model, Sampled
from .extrapolation import beyond_range

_FAR = 0.12  # of the observed total
_CLEAR = 2.2  # standard errors
_CLEAR_FOR_COUNTS = 1.5  # a fit to counts that is right follows their total more closely
_ABSURD = 50  # times the largest reading
_EXTRAPOLATED = 0.1  # of a total
_VALUES = 20_000  # these stand for all


@torch.no_grad()
def wrong_total(model: Model) -> Finding | None:
    """If the held-out means sum to far from the observed total, by more than chance."""
    readings, folds = model.data.readings, model.all_members()[0].folds_by_site()
    schema = model.data.schema
    # There is then no known total, or the map has it.
    if readings.censored is not None or schema.classes or schema.has_areas:
        return None
    n, count = len(readings.y), max(_VALUES // readings.y[0].numel(), 100)
    rows = np.sort(np.random.default_rng(0).choice(n, count, replace=False)) if n > count else np.arange(n)
    index = torch.from_numpy(rows).to(readings.y.device)
    both = torch.stack([readings.y[index], model.held_out[index].mean]) * readings.weights_in_total[index]
    y, means = both.reshape(2, len(rows), -1).cpu().double().numpy()
    groups, measured = np.arange(len(rows)) if folds is None else folds.numpy()[rows], ~np.isnan(y)
    clear = _CLEAR_FOR_COUNTS if model.family.counts else _CLEAR
    for j, own in enumerate(measured.T):
        seen, predicted = y[own, j], means[own, j]
        own_groups = np.unique(groups[own], return_inverse=True)[1]
        if own.any() and np.ptp(seen) > 0 and _is_wrong(seen, predicted, own_groups, clear):
            names = model.data.schema.outcomes
            return Finding(
                "wrong total",
                outcome=Finding("of name", name=names[j]) if names else None,
                predicted=predicted.mean(),
                seen=seen.mean(),
                way_out=_way_out(model),
            )
    return None


def _way_out(model: Model) -> Finding:
    if isinstance(model, Sampled):
        return Finding("narrow priors")
    is_default = model.recipe is None or (model.recipe.has_proposals and model.recipe.prior.is_default)
    return Finding("check family" if is_default else "check candidates")


@torch.no_grad()
def absurd_means(model: Model, prediction: Mixture, size: Tensor | None, first_row: int = 0) -> Finding | None:
    """If a family's exponential has taken some means far beyond all the readings."""
    family, readings = model.family, model.data.readings
    if family.linear or family.bounded:
        return None
    y = readings.y.nan_to_num() + family.counts  # a count of 0 still allows a rate of about one for its exposure
    largest = (y if readings.size is None else y / readings.size).amax(0)
    means = rough_mean(prediction) / (1 if size is None else size)
    far = ~(means <= _ABSURD * largest) & (largest > 0)
    if not far.any():
        return None
    return Finding("absurd means", times=_ABSURD, rows=first_row + row_numbers(far.reshape(len(far), -1).any(1)))


@torch.no_grad()
def extrapolated_totals(model: Model, X: Tensor, amounts: Tensor, group: Tensor) -> Finding | None:
    """If much of some total lies beyond a covariate's range, where an exponential inflates the doubt in it.

    `amounts` is what each row of the design `X` adds to the total of its `group`.
    """
    if model.family.linear or model.family.bounded:
        return None
    seen = model.data.sites.points.X
    low, high = seen.aminmax(dim=0)
    outside = beyond_range(seen, X) & (high > low)
    outcomes, labels = amounts.reshape(len(X), -1).cpu().numpy().T, group.cpu().numpy()
    for j in outside.any(0).nonzero()[:, 0].tolist():
        rows = outside[:, j].cpu().numpy()
        share = max((np.bincount(labels, x * rows) / np.bincount(labels, x).clip(1e-300)).max() for x in outcomes)
        if share > _EXTRAPOLATED:
            name = model.data.schema.coefficient_names[j]
            return Finding("extrapolated total", share=share, name=name, low=low[j].item(), high=high[j].item())
    return None


def _is_wrong(y: np.ndarray, means: np.ndarray, groups: np.ndarray, clear: float) -> bool:
    """The rows of one fold err together. A few absurd means would hide in their own spread, so that of y caps it."""
    errors = means - y
    if not np.isfinite(errors).all():
        return True
    count = groups.max() + 1
    by_fold = np.bincount(groups, errors - errors.mean()).std() * count / math.sqrt(max(count - 1, 1))
    by_row = errors.std() * math.sqrt(len(y))
    spread = min(max(by_row, by_fold), y.std() * math.sqrt(np.square(np.bincount(groups)).sum()))
    return bool(abs(errors.sum()) > max(_FAR * np.abs(y).sum(), clear * spread))
