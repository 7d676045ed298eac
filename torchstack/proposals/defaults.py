"""The default candidates: a few kernel families, each fitted by restricted likelihood and then spread out."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from ..candidates import Candidates, ConjugateGP, as_candidates
from ..conjugate import check_repeats
from ..inputs import Data, Given, as_count, read_data
from ..runtime.batching import progress_bar
from ..runtime.tensors import constant, full_precision, recording_gradients, snapshot
from .forms import Form
from .optimiser import Optimiser

_FULL_SPREAD_SITES = 20_000  # beyond here the fits are so certain, and candidates so dear, that fewer serve
_REACH = 4  # and their long scales are stretched this much


def propose(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    intercept: bool = True,
    lonlat: bool = False,
    relative_noise: Any = None,
    seed: int = 0,
) -> nn.ModuleList:
    """The candidates that `fit` uses by default. The arguments are those of `fit`.

    Rough and smooth Matérn kernels, isotropic and not, with one scale and with two, are fitted to the data. Each
    is then repeated at several decays and noise ratios. They have seen every observation, so their
    cross-validation scores are slightly optimistic.

    Example:
        >>> len(ts.propose(coords, y, X))
        63
    """
    data = read_data(Given.among(locals()))
    return nn.ModuleList(propose_for(data, as_count(seed, "seed", 0), None))


@full_precision()
def propose_for(data: Data, seed: int, progress: bool | None) -> Candidates:
    check_repeats(data)
    with recording_gradients(), progress_bar(7, "proposals", progress) as bar:
        optimiser = Optimiser(snapshot(constant(data), dtype=torch.float64), seed)

        def fit(start: Form) -> Form:
            form = optimiser.fit(start)
            bar.update()
            return form

        # Each form starts from a simpler one, which saves most of the steps.
        rough = fit(min((Form(0.5, {"noise_ratio": -2, "decay": decay}) for decay in (0.5, 2.5)), key=optimiser.loss))
        smooth = fit(rough.but(nu=1.5, noise_ratio=np.logaddexp(rough["noise_ratio"], -4), decay=rough["decay"] + 0.8))
        long_decay = min(rough["decay"], smooth["decay"] - 1)
        both = fit(smooth.but(decay=smooth["decay"] + 0.5, long_decay=long_decay, share=-1))
        forms = [rough, smooth, both]
        if optimiser.basis.shape[-1]:
            stretched = fit(min((rough.but(shape=shape) for shape in optimiser.shapes), key=optimiser.loss))
            forms += [stretched, *(fit(form.but(shape=stretched["shape"])) for form in (smooth, both))]
        forms.append(fit(forms[-1].but(nu=2.5)))
        return _spread(forms, optimiser, len(data.y) > _FULL_SPREAD_SITES, torch.finfo(data.y.dtype).eps)


def _spread(forms: list[Form], optimiser: Optimiser, large: bool, eps: float) -> Candidates:
    if large:
        forms = sorted(forms, key=lambda form: form.loss)[:3]
    variants: list[tuple[Form, float]] = []
    for form in forms:
        if large and "share" in form.values:
            # So many sites fix the short scale, but not the long one: a longer reach with as much more variance is
            # about as likely. Across wide gaps, too short a reach costs far more than too long a one.
            variants += [(form.with_long_scale(_REACH, _REACH * variance), 1) for variance in (0.4, 1, 2.5)]
        else:
            variants += [(form, decay) for decay in (0.6, 1, 1.7)]
    candidates: list[ConjugateGP] = []
    for form, decay in variants:
        kernel = form.kernel(optimiser.basis, optimiser.unit / decay)
        # Below a few hundred rounding errors, float32 could not factorise the smooth forms.
        noise_ratio = max(math.exp(form["noise_ratio"]), 500 * eps) / optimiser.noise_unit
        candidates.extend(
            ConjugateGP(kernel, noise_ratio * noise) for noise in ((0.6, 1.7) if large else (0.4, 1, 2.5))
        )
    return as_candidates(candidates)
