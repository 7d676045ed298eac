"""Add terms to given candidates. Only the terms' own parameters are fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel

from ..candidates import Candidates, ConjugateGP, read_candidates
from ..families import Family, Iteration
from ..inputs import Working
from ..recipe import Recipe, default_solver
from ..runtime.ranks import once
from ..runtime.tensors import constant, map_tensors, snapshot
from ..runtime.threads import one_numpy_thread
from ..terms.assembly import build_kernel, lacking, priors_of
from ..terms.base import Summand
from ..terms.form import Form
from ..terms.units import Units
from ..trends import FittedTrend
from .alternation import alternate
from .optimiser import fit_form
from .sample import Sample
from .shrunk import centres
from .trends import add_bends

_NU = 1.5  # of a term's correlations, where no proposal chooses it


class _Found(NamedTuple):
    """The parameters of one candidate's added terms."""

    form: Form = Form(_NU, {})
    units: Units | None = None
    converged: bool = True


def add_terms(given: Candidates, recipe: Recipe, family: Family, working: Working) -> Candidates:
    """Copies of the candidates, each with the summands and the shrunk columns that it lacks.

    Gradients still reach the candidates' own parameters.
    """
    summands = recipe.terms
    wanted = [[summands[0], *lacking(summands, model.kernel)] for model in given]
    if max(map(len, wanted)) == 1 and (given[0].trend is not None or not _is_shrunk(recipe, working)):
        return given
    found, trends = _fit_all(given, wanted, recipe, family, working)
    models = map_tensors(given, lambda x: x)  # new modules around the same tensors
    shared: dict[Kernel, Kernel] = {}  # candidates that shared a kernel still do, if nothing was fitted
    for model, own, (form, units, converged), trend in zip(models, wanted, found, trends, strict=True):
        if len(own) > 1:
            kernel = build_kernel(own, replace(form, given=model.kernel), working.schema.columns, units)
            model.kernel = kernel if priors_of(own) else shared.setdefault(model.kernel, kernel)
        model.converged, model.trend = model.converged and converged, trend
    return read_candidates(models, working.observations)


def _is_shrunk(recipe: Recipe, working: Working) -> bool:
    return bool(recipe.trend_terms) or working.schema.trend != "linear"


@once
@torch.no_grad()
@one_numpy_thread()
def _fit_all(
    given: Candidates, wanted: list[list[Summand]], recipe: Recipe, family: Family, working: Working
) -> tuple[list[_Found], Sequence[FittedTrend | None]]:
    """Every candidate gets all the shrunk columns, which are made to suit the first."""
    samples: dict[tuple[str, ...], Sample] = {}
    found: list[_Found] = []
    first: Sample | None = None
    trend: dict[str, float] = {}
    for model, summands in zip(given, wanted, strict=True):
        names = tuple(priors_of(summands))
        if not names and not _is_shrunk(recipe, working):
            found.append(_Found())
            continue
        is_new = names not in samples
        if is_new:
            samples[names] = Sample(working, summands, recipe.seed, recipe.trend_terms, family)
        sample = samples[names]
        sample.shrunk = (first or sample).shrunk
        start = _start(sample, model).but(**_optional_blocks(sample) | trend)
        if working.pseudo and is_new:  # the others use the same pseudo-data, as they will in the fit
            fit = alternate(
                sample,
                Iteration(family, sample.working, None, default_solver(summands, sample.working.observations)),
                start,
            )
        else:
            fit = fit_form(sample.likelihood(start), start)
        if first is None and (more := add_bends(sample, fit.form)):
            trend = {name: x for bend in more for name, x in bend.items()}
            start = fit.form.but(**trend)
            fit = fit_form(sample.likelihood(start), start)
        first = first or sample
        found.append(_Found(replace(fit.form, given=None), sample.units, fit.converged))
    return found, [None] * len(found) if first is None else first.trends([each.form for each in found])


def _optional_blocks(sample: Sample) -> dict[str, float]:
    """The first values for the blocks that only some proposals would have."""
    return {
        name: x for block in sample.shrunk.blocks if not block.parameters for name, x in centres(block.optional).items()
    }


def _start(sample: Sample, model: ConjugateGP) -> Form:
    """A form in which all that the candidate says is fixed."""
    fixed = {"noise_ratio": math.log(max(model.noise_ratio.item() * sample.noise_unit, 1e-300))}
    if model.sill is not None:
        fixed["sill"] = math.log(model.sill.item() / sample.sill_unit)
    kernel = snapshot(constant(model.kernel), dtype=torch.float64)
    return replace(sample.start(**fixed), nu=_NU, along_nu=_NU, given=kernel, fixed=frozenset(fixed))
