"""Which forms to fit."""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..inputs import hide_fine_scale
from ..terms.assembly import priors_of
from ..terms.field import DECAY, has_field
from ..terms.form import Decay, Form, Rate
from .likelihood import Likelihood
from .optimiser import Fitted, evaluate, fit_form, optimise
from .sample import Sample

_FAINT = 4  # a field that gains less log likelihood over noise
_SMOOTHING = 0.8  # what ν = 1.5 typically adds to the log inverse lengthscale that suits ν = 0.5
_LONG = 3  # from this ratio of the axes' spreads, unlike units may be too far off for the usual start
_NO_FIELD = 6  # a log noise ratio at which the field does not count

_loss = attrgetter("loss")


def select_forms(sample: Sample, start: Form | None = None) -> list[Fitted]:
    """Fit a rough field, a smooth one and one with two scales, and return them with the most likely first.

    Each fit starts from a simpler one, which saves most of the steps.
    """
    if not has_field(sample.summands):
        return [fit_rough(sample, start)[1]]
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
    if hide_fine_scale(sample.working.observations).double().mean() > 0.5:
        # Averages are smooth whatever the field is. A form with no rough part would be far too sure within them.
        fits = [fit for fit in fits if fit.form.nu == 0.5 or "share" in fit.form.values]
    return sorted(fits, key=_loss)


def fit_rough(sample: Sample, start: Form | None) -> tuple[Likelihood, Fitted]:
    """The first fit, from a start or else from the better of two; and its likelihood."""
    starts = [sample.start(decay=decay) for decay in (0.5, 2.5)] if start is None else [start]
    likelihood = sample.likelihood(starts[0])
    return likelihood, optimise(likelihood, min((evaluate(likelihood, form) for form in starts), key=_loss))


def _fit_one_scale(sample: Sample, start: Form | None) -> tuple[Likelihood, Fitted, Fitted]:
    """The fits for ν = 0.5 and 1.5 with their anisotropy, and a likelihood that suits it."""
    likelihood, rough = fit_rough(sample, start)
    if sample.stretches:
        # Heavy tails inflate chance gains by (kurtosis − 1) / 2, as they do the variance of a variance.
        sample.firmness = likelihood.firmness = max((rough.kurtosis - 1) / 2, 1)
        starts = [rough.form.with_stretches(sample.stretches)]
        rough = min((fit_form(likelihood, form) for form in starts + _made_square(starts[0], sample)), key=_loss)
        if (suited := sample.likelihood(rough.form)).blocks is not likelihood.blocks:
            likelihood, rough = suited, fit_form(suited, rough.form)
        rough = _choose_who_is_stretched(likelihood, rough, sample)
    fits = [rough, _smoother(likelihood, rough.form)]
    if _gain_over_noise(likelihood, min(fits, key=_loss).form) < _FAINT:
        # A faint field over a short range fits as well as noise does, but would draw that noise on the map.
        likelihood.highest_decay = min(likelihood.highest_decay, DECAY.centre)
        fits = [fit_form(likelihood, fit.form) for fit in fits]
    return likelihood, fits[0], fits[1]


def _choose_who_is_stretched(likelihood: Likelihood, shared: Fitted, sample: Sample) -> Fitted:
    """Also fit the anisotropy to the field alone. A wind stretches the weather, but not the ground."""
    decays = [name for name, prior in priors_of(sample.summands[1:]).items() if isinstance(prior, Decay)]
    if not decays:
        return shared
    start = replace(shared.form, others_isotropic=True).but(**{name: likelihood.priors[name].centre for name in decays})
    return min(shared, fit_form(likelihood, start), key=_loss)


def _gain_over_noise(likelihood: Likelihood, form: Form) -> float:
    """The log likelihood of a form, less that of noise alone."""
    noise_only = form.but(noise_ratio=_NO_FIELD)
    if "sill" in form.values:  # it must fall as the noise ratio rises, to keep the total
        noise_only = noise_only.but(sill=form["sill"] + np.logaddexp(0, form["noise_ratio"]) - _NO_FIELD)
    noise, field = likelihood(noise_only), likelihood(form)
    return math.inf if noise is None or field is None else noise.loss - field.loss


def _smoother(likelihood: Likelihood, rough: Form) -> Fitted:
    """Fit ν = 1.5 from a fit of ν = 0.5. It needs the larger nugget."""
    noise_ratio = np.logaddexp(rough["noise_ratio"], -4)
    return fit_form(likelihood, rough.but(nu=1.5, noise_ratio=noise_ratio, decay=rough["decay"] + _SMOOTHING))


def _made_square(form: Form, sample: Sample) -> list[Form]:
    """If a long map was taken to have one unit, a start at which it is square."""
    if sample.working.schema.ground_axes or len(sample.units.space) not in (2, 3):
        return []
    spread = sample.units.standard_space(sample.working.sites.coords).std(0).cpu().numpy()
    if not spread.max() > _LONG * spread[:2].min() > 0:
        return []
    logs = -np.log(spread.clip(spread[:2].min()))
    values = {name: float(stretch.diagonal() @ logs) for name, stretch in form.stretches.items()}
    return [form.but(**values, decay=form["decay"] + logs.mean() / 2)]
