"""Proposals for pseudo-data, which depend on the kernel: the two are improved in turn."""

import math

import numpy as np

from ..conjugate import default_solver
from ..families import Family, Iteration, Poisson
from ..runtime.tensors import snapshot
from .forms import Form
from .optimiser import Fitted, evaluate, fit_form, optimise
from .sample import Sample
from .selection import select_forms

_MOST_ROUNDS = 10
_SWEEPS = 2  # in each round
_SETTLED = 0.2  # a round that gains less log likelihood is the last
_SILL_STEP = math.log(3)
_MOST_ADDED = 2  # to a Poisson sill
_NO_NUGGET = -7  # a log noise ratio


def select_in_turn(sample: Sample, family: Family) -> list[Fitted]:
    """As `select_forms`. At the pseudo-data's fixed point, their likelihood has the gradient of the readings'."""
    iteration = Iteration(family, sample.data, None, default_solver(sample.data))

    def alternate(form: Form) -> Fitted:
        for _ in range(_MOST_ROUNDS):
            iteration.settle(snapshot(sample.candidate(form), sample.points.device), _SWEEPS)
            sample.use(iteration.data)
            start = evaluate(likelihood := sample.likelihood(form), form)
            best = optimise(likelihood, start)
            if not start.loss - best.loss >= _SETTLED:
                break
            form = best.form
        return best

    first, *others = select_forms(sample, alternate(sample.start(1.5)).form)
    best = alternate(first.form)
    likelihood = sample.likelihood(best.form)
    return [best, *(fit_form(likelihood, fit.form) for fit in others)]


def hedges(sample: Sample, family: Family, forms: list[Form]) -> list[Form]:
    """For counts, which have neither a t's tails nor a local sill: three more forms, from the fits with the best first.

    Counts can seldom tell a nugget from a field that changes between neighbouring sites, but the response's intervals
    depend on it. So the rough form is offered with its nugget put into the field, and again with a larger sill.
    """
    best, rough = forms[0], next(form for form in forms if form.nu == 0.5)
    growth, log_spacing = np.logaddexp(0, rough["noise_ratio"]), 0.5 - min(sample.likelihood(rough).highest_decay, 20)
    decay = np.logaddexp(rough["decay"], rough["noise_ratio"] - log_spacing) - growth  # neighbours differ as before
    field = rough.but(noise_ratio=_NO_NUGGET, decay=decay, sill=rough["sill"] + growth)
    wide = field["sill"] + _SILL_STEP
    if isinstance(family, Poisson):  # a rate's mean grows as exp(σ² / 2), so a much wider form would take it over
        wide = min(wide, math.log(math.exp(field["sill"]) + _MOST_ADDED))
    return [field, field.but(sill=wide), best.but(sill=best["sill"] - _SILL_STEP)]
