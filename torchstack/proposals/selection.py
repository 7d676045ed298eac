"""Which forms to fit. A parameter of anisotropy is added only if it raises the likelihood enough."""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..terms.assembly import priors_of
from ..terms.field import DECAY
from ..terms.form import Decay, Form, Rate, all_stretches, axis_stretch
from .likelihood import Likelihood
from .optimiser import Fitted, evaluate, fit_form, optimise
from .sample import Sample

_THRESHOLD = 2  # the gain in log likelihood that a parameter of anisotropy must bring; by chance, one in twenty does
_SCREEN = 1 / 4  # a parameter is fitted only if its score test predicts this share of the threshold
_SMOOTHING = 0.8  # what ν = 1.5 typically adds to the log inverse lengthscale that suits ν = 0.5
_LONG = 3  # from this ratio of the axes' spreads, unlike units may be too far off for the usual start
_NO_FIELD = 6  # a log noise ratio at which the field does not count

_loss = attrgetter("loss")


def select_forms(sample: Sample, start: Form | None = None) -> list[Fitted]:
    """Fit a rough field, a smooth one and one with two scales, and return them with the most likely first.

    Each fit starts from a simpler one, which saves most of the steps.
    """
    likelihood, rough, smooth = _fit_one_scale(sample, start)

    decay = smooth.form["decay"]
    long_decay = min(rough.form["decay"], decay - 1)
    two_scales = fit_form(likelihood, smooth.form.but(decay=decay + 0.5, long_decay=long_decay, share=-1))
    fits = [rough, smooth, two_scales]
    if smooth.loss < rough.loss:
        fits.append(fit_form(likelihood, min(smooth, two_scales, key=_loss).form.but(nu=2.5)))

    best = min(fits, key=_loss).form
    rates = {name: best[name] + _SMOOTHING for name, prior in likelihood.priors.items() if isinstance(prior, Rate)}
    if rates:
        fits.append(fit_form(likelihood, replace(best, along_nu=1.5).but(**rates)))
    return sorted(fits, key=_loss)


def fit_rough(sample: Sample, start: Form | None) -> tuple[Likelihood, Fitted]:
    """The first fit, from a start or else from the better of two; and its likelihood."""
    starts = [sample.start(decay=decay) for decay in (0.5, 2.5)] if start is None else [start]
    likelihood = sample.likelihood(starts[0])
    return likelihood, optimise(likelihood, min((evaluate(likelihood, form) for form in starts), key=_loss))


def _fit_one_scale(sample: Sample, start: Form | None) -> tuple[Likelihood, Fitted, Fitted]:
    """The fits for ν = 0.5 and 1.5 with the anisotropy that the data supports, and a likelihood that suits it."""
    likelihood, first = fit_rough(sample, start)
    fits = sorted([first, _other_smoothness(likelihood, first.form)], key=_loss)
    best = _with_unlike_units(likelihood, fits[0], sample)
    if sample.directions is not None:  # the likelihood remembers it, and it has the scores for the axes too
        likelihood(best.form.with_stretches(all_stretches(sample.directions)))
    best = _add_axis_scales(likelihood, best, sample)
    best = _add_directions(likelihood, best, sample)
    if best.form.stretches:
        likelihood = sample.likelihood(best.form)
        best = _choose_who_is_stretched(likelihood, best.form, sample)
        fits = [best, _other_smoothness(likelihood, best.form)]
    elif _gain_over_noise(likelihood, best.form) < 2 * _THRESHOLD:
        # A faint field over a short range fits as well as noise does, but would draw that noise on the map.
        likelihood.highest_decay = min(likelihood.highest_decay, DECAY.centre)
        fits = [fit_form(likelihood, fit.form) for fit in fits]
    rough, smooth = sorted(fits, key=lambda fit: fit.form.nu)
    return likelihood, rough, smooth


def without_doubtful_anisotropy(sample: Sample, form: Form) -> Form:
    """The form refitted as isotropic, if its anisotropy gains less than twice what it had to. Otherwise itself."""
    if not form.stretches:
        return form
    values = {name: x for name, x in form.values.items() if name not in form.stretches}
    start = replace(form, values=values, stretches={})
    isotropic = fit_form(sample.likelihood(start), start)
    gain = isotropic.loss - evaluate(sample.likelihood(form), form).loss
    return isotropic.form if gain < 2 * _THRESHOLD * len(form.stretches) else form


def _choose_who_is_stretched(likelihood: Likelihood, form: Form, sample: Sample) -> Fitted:
    """Fit the anisotropy to all the terms, and to the field alone. A wind stretches the weather, but not the ground."""
    shared = fit_form(likelihood, form)
    decays = [name for name, prior in priors_of(sample.summands[1:]).items() if isinstance(prior, Decay)]
    if not decays:
        return shared
    start = replace(form, others_isotropic=True).but(**{name: likelihood.priors[name].centre for name in decays})
    return min(shared, fit_form(likelihood, start), key=_loss)


def _gain_over_noise(likelihood: Likelihood, form: Form) -> float:
    """The log likelihood of a form, less that of noise alone."""
    noise_only = form.but(noise_ratio=_NO_FIELD)
    if "sill" in form.values:  # it must fall as the noise ratio rises, to keep the total
        noise_only = noise_only.but(sill=form["sill"] + np.logaddexp(0, form["noise_ratio"]) - _NO_FIELD)
    noise, field = likelihood(noise_only), likelihood(form)
    return math.inf if noise is None or field is None else noise.loss - field.loss


def _other_smoothness(likelihood: Likelihood, form: Form) -> Fitted:
    """Fit ν = 1.5 from a fit of ν = 0.5, or the reverse. The smoother kernel needs the larger nugget."""
    noise_ratio, decay = form["noise_ratio"], form["decay"]
    if form.nu == 0.5:
        start = form.but(nu=1.5, noise_ratio=np.logaddexp(noise_ratio, -4), decay=decay + _SMOOTHING)
    else:
        start = form.but(nu=0.5, noise_ratio=noise_ratio - 1, decay=decay - _SMOOTHING)
    return fit_form(likelihood, start)


def _if_better(likelihood: Likelihood, best: Fitted, start: Fitted, expected_gain: float, threshold: float) -> Fitted:
    """The fit from `start` if it gains more than the threshold, or else `best`.

    Heavy tails inflate chance gains by (kurtosis − 1) / 2, as they do the variance of a variance. The threshold rises
    alike.
    """
    threshold *= max((best.kurtosis - 1) / 2, 1)
    if expected_gain < _SCREEN * threshold:
        return best
    trial = optimise(likelihood, start)
    return trial if best.loss - trial.loss > threshold else best


def _with_unlike_units(likelihood: Likelihood, best: Fitted, sample: Sample) -> Fitted:
    """If a long map was taken to have one unit, also fit it from a start at which it is square."""
    if sample.working.schema.ground_axes or len(sample.units.space) not in (2, 3) or best.form.stretches:
        return best
    spread = sample.units.standard_space(sample.working.sites.coords).std(0).cpu().numpy()
    if not spread.max() > _LONG * spread[:2].min() > 0:
        return best
    d, short = len(spread), int(spread[:2].argmin())
    logs = -np.log(spread.clip(spread[short]))
    name = "axis0" if d == 2 else f"axis{short}"
    stretch = axis_stretch(int(name[-1]), d)
    form = best.form.with_stretches({name: stretch}).but(**{name: float(stretch.diagonal() @ logs)})
    start = evaluate(likelihood, form.but(decay=form["decay"] + logs.mean() / 2))
    return _if_better(likelihood, best, start, math.inf, _THRESHOLD)


def _add_axis_scales(likelihood: Likelihood, best: Fitted, sample: Sample) -> Fitted:
    """Give axes their own scales, one at a time and the most promising first. The others go on sharing one."""
    d, shared = len(sample.units.space), sample.working.schema.ground_axes
    # Of two axes, stretching one is shrinking the other.
    choices = range(shared, d) if shared else range(d if d > 2 else d - 1)
    axes = {f"axis{j}": axis_stretch(j, d) for j in choices}
    for _ in range(min(len(axes), d - 1) - len(axes.keys() & best.form.stretches.keys())):
        scores = evaluate(likelihood, best.form.with_stretches(axes))
        gains = {name: scores.expected_gain({name, *best.form.values}) for name in axes if name not in best.form.values}
        name = max(gains, key=lambda name: round(gains[name], 6))  # mirror images tie, and rounding must not choose
        start = evaluate(likelihood, best.form.with_stretches({name: axes[name]}))
        threshold = _THRESHOLD + math.log(len(axes))  # the best of many gains more by chance
        better = _if_better(likelihood, best, start, gains[name], threshold)
        if better is best:
            break
        best = better
    return best


def _add_directions(likelihood: Likelihood, best: Fitted, sample: Sample) -> Fitted:
    """Let the anisotropy of a map or a volume point anywhere."""
    if sample.directions is None:
        return best
    start = evaluate(likelihood, best.form.with_stretches(all_stretches(sample.directions)))
    threshold = _THRESHOLD * max(start.effective_parameters - best.effective_parameters, 1)
    return _if_better(likelihood, best, start, start.expected_gain(set(start.form.values)), threshold)
