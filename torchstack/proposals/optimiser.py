"""Fit a form by Newton's method on the average information, which needs only a handful of factorisations."""

import math
from dataclasses import replace
from string import digits
from typing import NamedTuple

import numpy as np

from .forms import PARAMETERS, STRETCH, Form
from .likelihood import Likelihood

_TOLERANCE = 0.02  # in log likelihood; a smaller gain is a fifth of a standard error
_TOLERANCE_PER_ROW = 2e-4  # and this much log density for each row is far below what a prediction would show
_LONGEST_STEP = 1.5  # in any parameter, all of which are logs
_MOST_STEPS = 30


class Fitted(NamedTuple):
    """A form with minus its log posterior, and that loss's gradient and curvature.

    `freedom` is the number of parameters that the data decide, and the priors do not.
    """

    form: Form
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    freedom: float = 0
    kurtosis: float = 3
    sill: float = 1

    def gain(self, names: set[str]) -> float:
        """The fall in the loss that a Newton step in these parameters promises."""
        free = np.array([name in names for name in self.form.values])
        return self.gradient[free] @ np.linalg.solve(self.curvature[np.ix_(free, free)], self.gradient[free]) / 2


def _priors(form: Form) -> np.ndarray:
    return np.array([PARAMETERS.get(name.rstrip(digits), STRETCH) for name in form.values], float).T


def _bounds(likelihood: Likelihood, form: Form) -> tuple[np.ndarray, np.ndarray]:
    centre, _, reach = _priors(form)
    resolved = [likelihood.highest_decay if "decay" in name else math.inf for name in form.values]
    return centre - reach, np.minimum(centre + reach, resolved)


def _at(form: Form, values: np.ndarray) -> Form:
    return replace(form, values=dict(zip(form.values, values.tolist(), strict=True)))


def evaluate(likelihood: Likelihood, form: Form) -> Fitted:
    """At the form's values, or the nearest that are allowed."""
    values = np.clip(list(form.values.values()), *_bounds(likelihood, form))
    form = _at(form, values)
    found, size = likelihood(form), len(form.values)
    if found is None:
        return Fitted(form, math.inf, np.zeros(size), np.eye(size))
    centre, width, _ = _priors(form)
    z = (values - centre) / width
    # A stretch is mostly small but can be huge, as for an axis that does not matter. So its prior is Cauchy's.
    heavy = np.array([name in form.stretches for name in form.values])
    penalty = np.where(heavy, np.log1p(z**2 / 2), z**2 / 2).sum()
    precision = 1 / (1 + heavy * z**2 / 2) / width**2
    curvature = found.information + np.diag(precision)
    freedom = np.trace(np.linalg.solve(curvature, found.information))
    return Fitted(
        form,
        found.loss + penalty,
        found.gradient + precision * z * width,
        curvature,
        freedom,
        found.kurtosis,
        found.sill,
    )


def optimise(likelihood: Likelihood, best: Fitted) -> Fitted:
    """Steps within a trust region, from an evaluated start."""
    form, radius = best.form, _LONGEST_STEP
    low, high = _bounds(likelihood, form)
    for _ in range(_MOST_STEPS):
        start = np.array(list(best.form.values.values()))
        free = np.where(best.gradient > 0, start > low, start < high)
        values, vectors = np.linalg.eigh(best.curvature * free * free[:, None] + np.diag(~free))
        force, damping = vectors.T @ (best.gradient * free), 0.0
        while np.abs(step := -vectors @ (force / (values.clip(1e-6) + damping))).max() > radius:
            damping = 2 * damping + 0.05
        promise = -best.gradient @ step - step @ best.curvature @ step / 2
        if promise < _TOLERANCE + _TOLERANCE_PER_ROW * likelihood.n:
            break
        trial = evaluate(likelihood, _at(form, start + step))
        kept = (best.loss - trial.loss) / promise
        radius = np.abs(step).max() / 2.5 if kept < 0.25 else min(2 * radius, _LONGEST_STEP)
        best = trial if kept > 0 else best
    return best


def fit_form(likelihood: Likelihood, form: Form) -> Fitted:
    return optimise(likelihood, evaluate(likelihood, form))
