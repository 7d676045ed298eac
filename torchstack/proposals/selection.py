"""Which forms to fit, and how much anisotropy the data can bear."""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from .forms import PARAMETERS, Form, all_stretches, axis_stretch
from .likelihood import Likelihood
from .optimiser import Fitted, evaluate, fit_form, optimise
from .sample import Sample

_PRICE = 2  # the gain in log likelihood that a parameter of anisotropy must bring; by chance, one in twenty does
_PROMISE = 1 / 4  # a parameter is fitted only if its score test promises this share of its price
_SMOOTHING = 0.8  # what ν = 1.5 typically adds to the log inverse lengthscale that suits ν = 0.5
_NO_FIELD = 6  # a log noise ratio at which the field does not count

_loss = attrgetter("loss")


def select_forms(sample: Sample, start: Form | None = None) -> list[Fitted]:
    """The fits, most likely first. Each starts from a simpler one, which saves most of the steps."""
    starts = [sample.start(decay) for decay in (0.5, 2.5)] if start is None else [start]
    likelihood = sample.likelihood(starts[0])
    rough = optimise(likelihood, min((evaluate(likelihood, form) for form in starts), key=_loss))
    plain = sorted([rough, _other_smoothness(likelihood, rough.form)], key=_loss)
    best = _free_directions(likelihood, _free_axes(likelihood, plain[0], sample), sample)
    if best.form.stretches:
        likelihood = sample.likelihood(best.form)
        best = fit_form(likelihood, best.form)
        plain = [best, _other_smoothness(likelihood, best.form)]
    elif _gain_over_noise(likelihood, best.form) < 2 * _PRICE:
        # A faint field over a short range fits as well as noise does, but would draw that noise on the map.
        likelihood.highest_decay = min(likelihood.highest_decay, PARAMETERS["decay"].centre)
        plain = [fit_form(likelihood, fit.form) for fit in plain]
    rough, smooth = sorted(plain, key=lambda fit: fit.form.nu)
    decay = smooth.form["decay"]
    two_scales = smooth.form.but(decay=decay + 0.5, long_decay=min(rough.form["decay"], decay - 1), share=-1)
    both = fit_form(likelihood, two_scales)
    smoother = [fit_form(likelihood, min(smooth, both, key=_loss).form.but(nu=2.5))] if smooth.loss < rough.loss else []
    fits = sorted([rough, smooth, both, *smoother], key=_loss)
    if "time_rate" in both.form.values:
        rates = {name: fits[0].form[name] + _SMOOTHING for name in ("time_rate", "region_rate")}
        fits.append(fit_form(likelihood, replace(fits[0].form, time_nu=1.5).but(**rates)))
    return sorted(fits, key=_loss)


def _gain_over_noise(likelihood: Likelihood, form: Form) -> float:
    # A sill of its own must fall as the noise ratio rises, to keep the total.
    sill = {"sill": form["sill"] + np.logaddexp(0, form["noise_ratio"]) - _NO_FIELD} if "sill" in form.values else {}
    noise, field = likelihood(form.but(noise_ratio=_NO_FIELD, **sill)), likelihood(form)
    return math.inf if noise is None or field is None else noise.loss - field.loss


def _other_smoothness(likelihood: Likelihood, form: Form) -> Fitted:
    """ν = 1.5 from a fit of ν = 0.5, or the reverse. The smoother kernel needs the larger nugget."""
    noise_ratio, decay = form["noise_ratio"], form["decay"]
    if form.nu == 0.5:
        return fit_form(
            likelihood, form.but(nu=1.5, noise_ratio=np.logaddexp(noise_ratio, -4), decay=decay + _SMOOTHING)
        )
    return fit_form(likelihood, form.but(nu=0.5, noise_ratio=noise_ratio - 1, decay=decay - _SMOOTHING))


def _admit(likelihood: Likelihood, best: Fitted, start: Fitted, promise: float, price: float) -> Fitted:
    """The fit from `start` if it pays its price, or else `best`.

    Heavy tails inflate chance gains as they inflate the variance of a variance, and so the price rises alike.
    """
    price *= max((best.kurtosis - 1) / 2, 1)
    if promise < _PROMISE * price:
        return best
    trial = optimise(likelihood, start)
    return trial if best.loss - trial.loss > price else best


def _free_axes(likelihood: Likelihood, best: Fitted, sample: Sample) -> Fitted:
    """Give axes their own scales, one at a time and the most promising first. The others go on sharing one."""
    d = len(sample.units)
    axes = {
        f"axis{j}": axis_stretch(j, d)
        for j in (range(sample.ground, d) if sample.ground else range(d if d > 2 else d - 1))
    }
    for _ in range(min(len(axes), d - 1)):
        scores = evaluate(likelihood, best.form.with_stretches(axes))
        gains = {name: scores.gain({name, *best.form.values}) for name in axes if name not in best.form.values}
        name = max(gains, key=lambda name: round(gains[name], 6))  # mirror images tie, and rounding must not choose
        start = evaluate(likelihood, best.form.with_stretches({name: axes[name]}))
        # The best of many gains more by chance.
        previous, best = best, _admit(likelihood, best, start, gains[name], _PRICE + math.log(len(axes)))
        if best is previous:
            break
    return best


def _free_directions(likelihood: Likelihood, best: Fitted, sample: Sample) -> Fitted:
    """Let the anisotropy of a map or a volume point anywhere."""
    if sample.directions is None:
        return best
    start = evaluate(likelihood, best.form.with_stretches(all_stretches(sample.directions)))
    price = _PRICE * max(start.freedom - best.freedom, 1)
    return _admit(likelihood, best, start, start.gain(set(start.form.values)), price)
