"""The default candidates: a few forms of kernel, each fitted by restricted likelihood."""

import math
from typing import Any

import torch
from torch import nn

from ..candidates import Candidates, ConjugateGP, as_candidates
from ..conjugate import apply_prior, check_degrees, check_repeats
from ..families import Family, read_outcome
from ..inputs import Data, Given, as_count, warn_of_data
from ..runtime.batching import progress_bar
from ..runtime.modes import full_precision
from ..runtime.tensors import snapshot
from .alternation import hedges, select_in_turn
from .blocks import WHOLE
from .sample import Sample
from .selection import select_forms

_LARGE = 20_000  # rows; beyond, the long scale is stretched
_REACH = 4  # by this much


def propose(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    time: Any = None,
    varying: Any = None,
    intercept: bool = True,
    lonlat: bool = False,
    relative_noise: Any = None,
    seed: int = 0,
) -> nn.ModuleList:
    """The candidates that `fit` uses by default, the most likely first. The arguments are those of `fit`.

    Rough and smooth Matérn kernels, with one scale and with two, are fitted to the data, with as much anisotropy as
    it supports. They have seen every observation, so their cross-validation scores are optimistic.

    Example:
        >>> stack = ts.fit(coords, y, X, candidates=ts.propose(coords, y, X), local_sill=True)
    """
    given = Given.among(locals())
    if family == "hurdle":
        raise ValueError("family='hurdle' has two sets of candidates; propose for 'binomial' and 'lognormal' apart")
    kind, data = read_outcome(given)
    check_degrees(apply_prior(None, data))
    warn_of_data(data)
    return nn.ModuleList(propose_for(kind, data, as_count(seed, "seed", 0), None))


@torch.no_grad()
@full_precision()
def propose_for(family: Family, data: Data, seed: int, progress: bool | None) -> Candidates:
    check_repeats(data)
    if len(data.y) <= WHOLE:  # each step is then one small matrix that the host must wait for, so a GPU would idle
        data, family = snapshot((data, family), torch.device("cpu"))
    with progress_bar(1, "proposals", progress) as bar:
        sample = Sample(data, seed)
        fits = select_in_turn(sample, family) if data.pseudo else select_forms(sample)
        bar.update()
    # The fits' anisotropies differ by little, and with one for all, Vecchia searches for neighbours only once.
    shared = {name: fits[0].form[name] for name in fits[0].form.stretches}
    candidates = []
    for fit in fits:
        # A wild value can only be noise.
        noise_ratio = math.log(math.exp(fit.form["noise_ratio"]) + sample.wild_variance / fit.sill)
        forms = [fit.form.but(**shared, noise_ratio=noise_ratio)]
        if len(data.y) > _LARGE and "share" in fit.form.values and not sample.structure.values:
            # So many sites fix the short scale, but not the long one: a longer reach with as much more variance is
            # about as likely. Across wide gaps, too short a reach costs far more than too long a one.
            forms = [forms[0].with_long_scale(_REACH, _REACH * variance) for variance in (0.4, 1, 2.5)]
        candidates += [sample.candidate(form, data.y.dtype) for form in forms]
    if data.readings.size is not None:
        candidates += [
            sample.candidate(form) for form in hedges(sample, family, [fit.form.but(**shared) for fit in fits])
        ]
    if data.readings.censored is not None:  # the fit estimates their sills from all the rows, and for every power
        candidates = [ConjugateGP(model.kernel, model.noise_ratio) for model in candidates]
    return as_candidates(candidates)
