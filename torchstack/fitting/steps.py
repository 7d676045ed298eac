"""Check everything, and cross-validate the candidates."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from ..candidates import Candidates, fixed_sills, read_candidates
from ..conjugate import Problem, Request, Scores, apply_prior, prior_tensors, read_problem, score, with_sills_from
from ..families import MOST_SWEEPS, Binomial, Family, Hurdle, hurdle, name_model, read_outcome, settle
from ..inputs import Data, warn, warn_of_data
from ..proposals import propose_for
from ..runtime.ranks import agree, once

_FEW_COUNTS = 1000  # these say so little that stacking would put all the weight on one proposal by chance


class Posed(NamedTuple):
    """A checked problem, with its candidates unless they are still to be proposed."""

    family: Family
    problem: Problem
    candidates: Candidates | None
    local: bool


class Scored(NamedTuple):
    """Cross-validated candidates, ready to be weighted. If `hedged`, none is left without weight."""

    problem: Problem
    candidates: Candidates
    scores: Scores
    family: Family
    hedged: bool
    unseen: Tensor | None


def pose(request: Request) -> list[Posed]:
    """The problem; or for a hurdle, that of all its rows, then its presence, then its amounts if it has enough."""

    def read() -> tuple[list[Posed], dict[str, Any]]:
        family, data = read_outcome(request)
        whole, *_ = posed = pose_outcome(request, family, data)
        warn_of_data(posed[-1].problem.data)
        shared = {
            "data": data,
            "candidates": whole.candidates,
            "priors": prior_tensors(request.prior),
            "folds": whole.problem.folds,
            "options": repr((family.name, request.method, whole.problem.solver, int(request.seed), whole.local)),
        }
        return posed, shared

    device = None
    with suppress(ValueError, TypeError, RuntimeError):  # `read` raises it again, where all the ranks hear of it
        device = request.find_device()
    return agree(read, request.group, device)


def pose_outcome(request: Request, family: Family, data: Data) -> list[Posed]:
    """As `pose`, on one rank, for data that has been read."""
    models = None if request.candidates is None else read_candidates(request.candidates, data)
    _check_options(request, family, data, models)
    posed = [whole := _pose(request, family, data, request.folds, models)]
    if isinstance(family, Hurdle):
        labels, rows = whole.problem.folds, data.readings.y > 0
        posed.append(_pose(request, Binomial(), hurdle.presence(data), request.folds, models))
        if hurdle.has_enough_amounts(data):
            folds = request.folds if labels is None or request.folds is None else labels[rows.cpu()]
            posed.append(_pose(request, family, data[rows], folds, models))
    return posed


def _pose(request: Request, family: Family, data: Data, folds: Any, models: Candidates | None) -> Posed:
    problem = read_problem(request, data, folds, None if models is None else fixed_sills(models))
    local = models is None if request.local_sill is None else request.local_sill
    return Posed(family, problem, models, local and data.known_noise is None)


def _check_options(request: Request, family: Family, data: Data, models: Candidates | None) -> None:
    name = name_model(family.name, data.readings.censored)
    if request.local_sill is True and data.known_noise is not None:
        raise ValueError(f"{name} fixes the sill, so it cannot have local_sill=True")
    if isinstance(family, Hurdle) and request.prior is not None:
        raise ValueError(f"{name} has two trends, so one prior cannot serve it; fit 'binomial' and 'lognormal' apart")
    if models is not None and family.needs_sill and fixed_sills(models) is None:
        raise ValueError(f"{name} needs candidates with a fixed sill; pass sill= to grid or to ConjugateGP")
    if models is not None and data.y.ndim > 1 and fixed_sills(models) is not None:
        raise ValueError("each of several outcomes has a sill of its own, so the candidates cannot have sill=")
    if family.name == "student" and any(model.noise_ratio == 0 for model in models or ()):
        raise ValueError(f"{name} puts outliers down to noise, so every noise_ratio must be greater than 0")


def candidates_for(posed: Posed, request: Request) -> Candidates:
    """The given ones, or else proposals."""
    if posed.candidates is not None:
        return posed.candidates
    data, seed, progress = posed.problem.data, request.seed, request.progress
    return read_candidates(
        once(lambda: propose_for(posed.family, data, seed, progress), request.group, data.y.device), data
    )


def score_candidates(posed: Posed, request: Request) -> Scored:
    (family, problem, _, local), models = posed, candidates_for(posed, request)
    data, prior = problem.data, request.prior
    correction: Tensor | float
    if data.pseudo:
        ranked = request.candidates is None
        found = once(lambda: settle(family, problem, prior, models, ranked), request.group, data.y.device)
        if not found.converged:
            warn(f"the iteration for the pseudo-data did not converge in {MOST_SWEEPS} sweeps, so the fit may be rough")
        data, correction = _moved_to(data, found.data), found.correction
        problem = replace(problem, data=data, regression=apply_prior(prior, data, found.sills))
    else:
        correction = family.log_jacobian(data.readings)
    if request.unseen is not None:
        problem = with_sills_from(problem, models, request.unseen)
    scores = score(problem, models, request.group, request.progress, local)
    hedged = request.candidates is None and data.readings.size is not None and len(data.y) <= _FEW_COUNTS
    scores = scores._replace(log_marginal=scores.log_marginal + correction)
    return Scored(problem, models, scores, family, hedged, request.unseen)


def _moved_to(data: Data, settled: Data) -> Data:
    """The settled values, with the gradients of the first ones. The iteration itself has none."""
    y = settled.y + (data.y - data.y.detach())
    noise = settled.sites.relative_noise + (data.sites.relative_noise - data.sites.relative_noise.detach())
    return replace(data, sites=replace(data.sites, relative_noise=noise), y=y, known_noise=settled.known_noise)
