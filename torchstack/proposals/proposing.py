"""The default candidates: a few forms of kernel, each fitted by restricted likelihood."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..candidates import Candidates, as_candidates
from ..conjugate import check_repeats
from ..families import Family
from ..inputs import Working
from ..recipe import Recipe
from ..runtime.batching import progress_bar
from ..runtime.modes import full_precision
from ..runtime.tensors import snapshot
from ..runtime.threads import one_numpy_thread
from ..terms.field import has_field
from ..terms.form import Form
from .alternation import select_in_turn
from .optimiser import Fitted, moved
from .sample import Sample
from .trends import fit_occasions, select_trends

_DOUBT = 0.7  # posterior standard deviations
_SILL_STEP = math.log(2)
_BROAD_DECAY, _BROAD_SILL = math.log(2), math.log(0.5)  # in standard units
_NO_NUGGET = -7  # a log noise ratio


class Start(NamedTuple):
    """The family's settings, and the pseudo-data of some rows, as the proposals left them.

    The fit's own iteration starts there, which saves it over half of its sweeps.
    """

    family: Family
    rows: Tensor
    values: Tensor
    known_noise: Tensor

    def apply(self, working: Working) -> Working:
        """The problem with these values, and with its own gradients."""
        assert working.known_noise is not None
        values = working.values.detach().index_copy(0, self.rows, self.values) + (
            working.values - working.values.detach()
        )
        return replace(
            working, values=values, known_noise=working.known_noise.index_copy(0, self.rows, self.known_noise)
        )


class Proposals(NamedTuple):
    """Candidates, the most likely first, and any start for the iteration."""

    candidates: Candidates
    start: Start | None


@torch.no_grad()
@full_precision()
@one_numpy_thread()
def propose_for(family: Family, working: Working, recipe: Recipe) -> Proposals:
    """Propose candidates that have a recipe's terms."""
    check_repeats(working)
    with progress_bar(1, "proposals") as bar:
        sample = Sample.of(working, recipe, family)
        family = snapshot(family, sample.working.values.device)
        fits, family = select_in_turn(sample, family) if working.pseudo else (select_trends(sample), family)
        bar.update()

    # The fits' anisotropies differ by little, and with one for all, Vecchia searches for neighbours only once.
    anisotropy = {name: fits[0].form[name] for name in fits[0].form.stretches}
    occasions = fit_occasions(sample, fits[0].form)
    forms = [_with_doubt(fit).but(**anisotropy, **occasions) for fit in fits]
    found: list[tuple[Form, Fitted | None]] = []
    for fit, form in zip(fits, forms, strict=True):
        noise_ratio = math.exp(form["noise_ratio"]) + sample.wild_variance / fit.sill  # a wild value can only be noise
        form = form.but(noise_ratio=math.log(noise_ratio))
        found.append((form, fit))
    if family.counts and has_field(sample.summands):
        modes = [form.but(**fit.form.values | anisotropy) for fit, form in zip(fits, forms, strict=True)]
        found += [(form, None) for form in _forms_for_counts(sample, family, modes)]
    # With k fitted parameters, a new row's error has (n + k) / (n − k) times the variance of the residuals.
    k, n = max(fit.effective_parameters for fit in fits), len(working)
    fitted_parameters = round(2 * n * k / (n + k))
    candidates = sample.candidates([form for form, _ in found], working.values.dtype, fitted_parameters)
    for model, (_, source) in zip(candidates, found, strict=True):
        model.proposed_for = family.name
        if source is not None:
            model.converged, model.fitted_parameters = source.converged, float(source.effective_parameters)
    # The fit estimates their sills from all the rows, and for every power.
    if working.known_noise is not None and not family.needs_sill:
        for model in candidates:
            del model.raw_sill
    noise = sample.working.known_noise if family.needs_sill else None  # other families' sills are yet to be estimated
    start = None if noise is None else Start(family, sample.rows, sample.working.values, noise)
    return Proposals(as_candidates(candidates), start)


def _with_doubt(fit: Fitted) -> Form:
    """The form with a larger sill beside its nugget, and with all else as is then likeliest.

    The likelihood falls slowly that way, so the mode understates how much the field may vary far from the data. The
    widths of totals are then near those under the whole posterior of the kernel, at the cost of no further candidate.
    """
    if "sill" in fit.form.values:
        return moved(fit, "sill", _DOUBT)
    return moved(fit, "noise_ratio", -_DOUBT)


def _forms_for_counts(sample: Sample, family: Family, forms: list[Form]) -> list[Form]:
    """More forms for counts, which have neither a t's tails nor a local sill. `forms` has the best first.

    Counts can seldom tell a nugget from a field that changes between neighbouring sites, but the response's intervals
    depend on it. So the rough form is offered with its nugget put into the field, and again with a larger sill. The
    third is the best form with a smaller sill. Proportions can hardly rule out a broad field, on which the intervals of
    their totals depend, so they get one if the rough form is not.
    """
    rough = next((form for form in forms if form.nu == 0.5), forms[0].but(nu=0.5))
    growth = np.logaddexp(0, rough["noise_ratio"])  # of the log sill
    log_spacing = 0.5 - min(sample.likelihood(rough).highest_decay, 20)
    decay = np.logaddexp(rough["decay"], rough["noise_ratio"] - log_spacing) - growth  # neighbours differ as before
    no_nugget = rough.but(noise_ratio=_NO_NUGGET, decay=decay, sill=rough["sill"] + growth)
    larger = min(no_nugget["sill"] + _SILL_STEP, math.log(math.exp(no_nugget["sill"]) + family.most_added_sill))
    more = [no_nugget, no_nugget.but(sill=larger), forms[0].but(sill=forms[0]["sill"] - _SILL_STEP)]
    if family.bounded and (decay > _BROAD_DECAY or no_nugget["sill"] < _BROAD_SILL):
        more.append(no_nugget.but(decay=min(decay, _BROAD_DECAY), sill=max(no_nugget["sill"], _BROAD_SILL)))
    return more
