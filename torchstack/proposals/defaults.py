"""The default candidates: a few forms of kernel, each fitted by restricted likelihood."""

import math
from typing import Any

import torch
from torch import nn

from ..candidates import Candidates, ConjugateGP, as_candidates
from ..conjugate import apply_prior, check_degrees, check_repeats
from ..inputs import Data, Given, as_count, doubts, read_data, warn
from ..runtime.batching import progress_bar
from ..runtime.tensors import full_precision
from .sample import Sample
from .selection import select_forms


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
    """The candidates that `fit` uses by default, the most likely first. The arguments are those of `fit`.

    Rough and smooth Matérn kernels, with one scale and with two, are fitted to the data, with as much anisotropy as
    it supports. They have seen every observation, so their cross-validation scores are optimistic.

    Example:
        >>> stack = ts.fit(coords, y, X, candidates=ts.propose(coords, y, X), local_sill=True)
    """
    data = read_data(Given.among(locals()))
    check_degrees(apply_prior(None, data))
    for doubt in doubts(data):
        warn(doubt)
    return nn.ModuleList(propose_for(data, as_count(seed, "seed", 0), None))


@torch.no_grad()
@full_precision()
def propose_for(data: Data, seed: int, progress: bool | None) -> Candidates:
    check_repeats(data)
    with progress_bar(1, "proposals", progress) as bar:
        sample = Sample(data, seed)
        fits = select_forms(sample)
        bar.update()
    # The fits' anisotropies differ by little, and with one for all, Vecchia searches for neighbours only once.
    shared = {name: fits[0].form[name] for name in fits[0].form.stretches}
    candidates = []
    for fit in fits:
        # A wild value can only be noise. Below a few hundred rounding errors, float32 could not factorise.
        noise_ratio = math.exp(fit.form["noise_ratio"]) + sample.wild_variance / fit.sill
        noise_ratio = max(noise_ratio, 500 * torch.finfo(data.y.dtype).eps) / sample.noise_unit
        candidates.append(ConjugateGP(fit.form.but(**shared).kernel(sample.units), noise_ratio))
    return as_candidates(candidates)
