"""Fit a form by Newton's method on the average information, which needs only a handful of factorisations."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..terms.form import Decay, Form, Parameter
from .likelihood import Likelihood

MOST_STEPS = 30
_TOLERANCE = 0.02  # in log likelihood; a smaller gain is a fifth of a standard error
_TOLERANCE_PER_ROW = 2e-4  # and this much log density for each row is far below what a prediction would show
_LONGEST_STEP = 1.5  # in any parameter, all of which are logs
_STRETCH = Parameter(centre=0, width=0.35)  # a ratio of 1.6 to 1
_AXIS = Parameter(centre=0, width=0.7)  # its unit is only a guess


class Fitted(NamedTuple):
    """A form with minus its log posterior, and that loss's gradient and curvature.

    Attributes:
        effective_parameters: The number that the data decide, and the priors do not: tr(curvature⁻¹ information).
        converged: False if the optimiser ran out of steps.
    """

    likelihood: Likelihood
    form: Form
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    effective_parameters: float = 0
    kurtosis: float = 3
    sill: float = 1
    converged: bool = True


def priors_of_form(likelihood: Likelihood, form: Form) -> list[Parameter]:
    stretches = {name: _AXIS if name.startswith("axis") else _STRETCH for name in form.stretches}
    return [stretches.get(name) or likelihood.priors[name] for name in form.values]


def minus_log_prior(likelihood: Likelihood, form: Form) -> tuple[float, np.ndarray, np.ndarray]:
    """Up to a constant; with its gradient, and a bound on its curvature in each value.

    A stretch is mostly small but can be huge, as for an axis that does not matter. So a group of them is Cauchy's.
    """
    centre, width = np.array([(prior.centre, prior.width) for prior in priors_of_form(likelihood, form)], float).T
    z = (np.array(list(form.values.values())) - centre) / width
    groups = np.array([name.split()[0] if name in form.stretches else "" for name in form.values])
    penalty, precision = np.square(z[groups == ""]).sum() / 2, np.ones(len(z))
    for own in (groups == group for group in np.unique(groups[groups != ""])):
        power, base = likelihood.firmness * (own.sum() + 1) / 2, 1 + np.square(z[own]).sum() / 2
        penalty, precision[own] = penalty + power * math.log(base), power / base
    return penalty, precision * z / width, precision / width**2


def bounds_of(likelihood: Likelihood, form: Form) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest values that are allowed."""
    bounds = []
    for name, prior in zip(form.values, priors_of_form(likelihood, form), strict=True):
        low, high = prior.centre - prior.reach, prior.centre + prior.reach
        if isinstance(prior, Decay):
            high = min(high, likelihood.highest_decay)
        bounds.append((form[name], form[name]) if name in form.fixed else (low, high))
    lows, highs = np.array(bounds, float).T
    return lows, highs


def at_values(form: Form, values: np.ndarray) -> Form:
    return replace(form, values=dict(zip(form.values, values.tolist(), strict=True)))


def evaluate(likelihood: Likelihood, form: Form) -> Fitted:
    """Add the priors to the likelihood, at the form's values or the nearest that are allowed."""
    values = np.clip(list(form.values.values()), *bounds_of(likelihood, form))
    form = at_values(form, values)
    found = likelihood(form)
    if found is None:
        return Fitted(likelihood, form, math.inf, np.zeros(len(values)), np.eye(len(values)))
    penalty, slope, precision = minus_log_prior(likelihood, form)
    curvature = found.information + np.diag(precision)
    return Fitted(
        likelihood,
        form,
        loss=found.loss + penalty,
        gradient=found.gradient + slope,
        curvature=curvature,
        effective_parameters=np.trace(np.linalg.solve(curvature, found.information)),
        kurtosis=found.kurtosis,
        sill=found.sill,
    )


def optimise(likelihood: Likelihood, best: Fitted) -> Fitted:
    """Take Newton steps within a trust region, from an evaluated start, until the next would gain too little."""
    low, high = bounds_of(likelihood, best.form)
    radius = _LONGEST_STEP
    for _ in range(MOST_STEPS):
        start = np.array(list(best.form.values.values()))
        free = np.where(best.gradient > 0, start > low, start < high)  # not pressed against a bound
        step = _damped_step(best, free, radius)
        predicted = -best.gradient @ step - step @ best.curvature @ step / 2
        if predicted < _TOLERANCE + _TOLERANCE_PER_ROW * likelihood.n:
            return best
        trial = evaluate(likelihood, at_values(best.form, start + step))
        achieved = (best.loss - trial.loss) / predicted
        radius = _length(best.form, step) / 2.5 if achieved < 0.25 else min(2 * radius, _LONGEST_STEP)
        if achieved > 0:
            best = trial
    return best._replace(converged=False)


def _length(form: Form, step: np.ndarray) -> float:
    """The largest change in a parameter. The stretches count as one, which does not depend on how the map is turned."""
    return max(np.abs(step).max(), math.hypot(*step[np.isin(list(form.values), list(form.stretches))]))


def _damped_step(at: Fitted, free: np.ndarray, radius: float) -> np.ndarray:
    """−(H + μI)⁻¹g in the free parameters, with μ raised until no parameter moves further than the radius."""
    eigenvalues, vectors = np.linalg.eigh(at.curvature * free * free[:, None] + np.diag(~free))
    gradient = vectors.T @ (at.gradient * free)
    damping = 0.0
    while True:
        step = -vectors @ (gradient / (eigenvalues.clip(1e-6) + damping))
        if not _length(at.form, step) > radius:
            return step * free  # or rounding would lift a parameter off its bound
        damping = 2 * damping + 0.05


def moved(fit: Fitted, name: str, deviations: float) -> Form:
    """The likeliest form whose named value is that many posterior standard deviations from the fit's."""
    j, covariance = list(fit.form.values).index(name), np.linalg.inv(fit.curvature)
    values = np.array(list(fit.form.values.values())) + deviations * covariance[j] / covariance[j, j] ** 0.5
    return at_values(fit.form, values.clip(*bounds_of(fit.likelihood, fit.form)))


def fit_form(likelihood: Likelihood, form: Form) -> Fitted:
    return optimise(likelihood, evaluate(likelihood, form))
