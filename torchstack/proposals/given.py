"""Add terms to given candidates. Only the terms' own parameters are fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel

from ..candidates import Candidates, ConjugateGP, read_candidates
from ..families import Family
from ..inputs import Data
from ..runtime.ranks import once
from ..runtime.tensors import constant, map_tensors, snapshot
from ..terms.assembly import build_kernel, lacking, priors_of
from ..terms.base import Summand
from ..terms.form import Form
from ..terms.units import Units
from .alternation import alternate, start_iteration
from .optimiser import fit_form
from .sample import Sample

_NU = 1.5  # of a term's correlations, where no proposal chooses it


class _Found(NamedTuple):
    """The parameters of one candidate's added terms."""

    form: Form = Form(_NU, {})
    units: Units | None = None
    converged: bool = True


def add_terms(
    given: Candidates, summands: Sequence[Summand], family: Family, data: Data, seed: int, group: Any
) -> Candidates:
    """Copies of the candidates, each with the summands that it lacks. Gradients still reach their own parameters."""
    if len(summands) == 1:
        return given
    wanted = [[summands[0], *lacking(summands, model.kernel)] for model in given]
    found = once(lambda: _fit_all(given, wanted, family, data, seed), group, data.y.device)
    models = map_tensors(given, lambda x: x)  # new modules around the same tensors
    shared: dict[Kernel, Kernel] = {}  # candidates that shared a kernel still do, if nothing was fitted
    for model, own, (form, units, converged) in zip(models, wanted, found, strict=True):
        if len(own) > 1:
            kernel = build_kernel(own, replace(form, given=model.kernel), data.schema.columns, units)
            model.kernel = kernel if form.values else shared.setdefault(model.kernel, kernel)
            model.converged = model.converged and converged
    return read_candidates(models, data)


@torch.no_grad()
def _fit_all(given: Candidates, wanted: list[list[Summand]], family: Family, data: Data, seed: int) -> list[_Found]:
    samples: dict[tuple[str, ...], Sample] = {}
    found = []
    for model, summands in zip(given, wanted, strict=True):
        names = tuple(priors_of(summands))
        if not names:
            found.append(_Found())
            continue
        is_first = names not in samples
        if is_first:
            samples[names] = Sample(data, summands, seed)
        sample = samples[names]
        start = _start(sample, model)
        if data.pseudo and is_first:  # the others use the same pseudo-data, as they will in the fit
            fit = alternate(sample, start_iteration(sample, family), start)
        else:
            fit = fit_form(sample.likelihood(start), start)
        found.append(_Found(replace(fit.form, given=None), sample.units, fit.converged))
    return found


def _start(sample: Sample, model: ConjugateGP) -> Form:
    """A form in which all that the candidate says is fixed."""
    fixed = {"noise_ratio": math.log(max(model.noise_ratio.item() * sample.noise_unit, 1e-300))}
    if model.sill is not None:
        fixed["sill"] = math.log(model.sill.item() / sample.sill_unit)
    kernel = snapshot(constant(model.kernel), dtype=torch.float64)
    return replace(sample.start(**fixed), nu=_NU, along_nu=_NU, given=kernel, fixed=frozenset(fixed))
