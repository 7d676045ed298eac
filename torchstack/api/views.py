"""What figures and studies need to know of a fit, so that they need not know how it is built."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import queries
from ..diagnostics import extrapolated
from ..distributions import Mixture
from ..findings import having_warned
from ..inputs import Classes, Working, abridge
from ..models import Member, Targets
from ..runtime.modes import full_precision
from ..solvers import covariance_among
from ..summary import Summary, summarise, tabulation
from .stack import Stack


class CandidateCovariance(NamedTuple):
    """One candidate's weight among those listed, its posterior mean of σ², and its K at some rows."""

    weight: float
    sill: float
    K: Tensor


def find_outcome(stack: Stack, outcome: Any, taker: str) -> int | None:
    """The position of one of several outcomes, from its name or position; or None for a fit that has only one."""
    names = list(stack.data.schema.outcomes)
    if not names:
        if outcome is not None:
            raise ValueError(f"outcome= is for a fit of several outcomes, but this has one; got {outcome!r}")
        return None
    if isinstance(outcome, Integral) and not isinstance(outcome, bool) and 0 <= int(outcome) < len(names):
        return int(outcome)
    if isinstance(outcome, str) and outcome in names:
        return names.index(outcome)
    got = "" if outcome is None else f"; got {outcome!r}"
    raise ValueError(
        f"y has {len(names)} {'classes' if stack.data.schema.classes else 'columns'}, but {taker} takes one outcome; "
        f"pass outcome= with a name or position from {abridge(names)}{got}"
    )


def _shown_member(stack: Stack) -> tuple[str, Member]:
    """A figure on a model's scale can show only one member's. It is that with the largest share, and says so."""
    main = stack.model.main
    return list(main.members.items())[int(main.shares.argmax())]


def name_shown_scale(stack: Stack) -> str:
    """That of `model_scale_data`, or nothing if it is that of y."""
    (label, member), main = _shown_member(stack), stack.model.main
    if len(main.members) > 1:
        return f"the scale of its part {label}"
    return "" if member.family.linear and not member.problem.working.pseudo else "the model's scale"


def model_scale_data(stack: Stack, outcome: int | None) -> tuple[Working, Tensor]:
    """One outcome's rows as the candidates saw them, less the fit of any shrunk columns; and their places among all."""
    if stack.data.schema.outcomes:
        stack.data.refuse_classes("semivariogram", "see tables()['variogram']")
    member = _shown_member(stack)[1]
    working, regression, sets = member.problem.working, member.problem.regression, member.outcome_sets()
    values = working.explained.reshape(len(working), -1)
    if regression.shrinkage is not None:
        predictor, shrunk = member.predictor(), slice(regression.flat_width, regression.width)
        values = values - regression.columns[..., shrunk] @ (
            predictor.posterior.mean[:, shrunk].movedim(0, -1) @ predictor.weights
        )
    own, column = (sets[0], outcome or 0) if len(sets) == 1 else (sets[outcome or 0], 0)
    data = replace(
        own.data, sites=replace(own.data.sites, X=own.data.flat_design), schema=replace(own.data.schema, trend="linear")
    )
    rows = torch.arange(len(working), device=values.device)[own.rows]
    return Working.of(data, own.unit * values[rows, column]), rows


def has_field(stack: Stack) -> bool:
    return stack.model.main.has_field


def has_pseudo_data(stack: Stack) -> bool:
    return stack.model.main.has_pseudo_data


def candidate_covariances(
    stack: Stack, rows: Tensor, outcome: int | None, count: int, rng: np.random.Generator
) -> Iterator[CandidateCovariance]:
    """For the `count` heaviest candidates, at some rows of `model_scale_data`. Equal weights are thinned at random."""
    member = _shown_member(stack)[1]
    predictor, problem = member.predictor(), replace(member.problem, working=member.problem.working[rows])
    weights = predictor.weights.cpu().numpy()
    sills = predictor.posterior.rate / (predictor.posterior.shape - 1)
    sills = sills * sills.new_tensor([own.unit**2 for own in member.outcome_sets()])
    shuffled = rng.permutation(len(weights))
    chosen = shuffled[np.argsort(-weights[shuffled], kind="stable")][:count]
    for g in chosen.tolist():
        noise = problem.noise(predictor.noise_ratio[g, None], predictor.rate[g, None])[0]
        K = covariance_among(predictor.kernels[g], problem.working.sites) + noise.diag()
        yield CandidateCovariance(weights[g] / weights[chosen].sum(), sills[g, outcome or 0].item(), K)


def latent_at_data(stack: Stack) -> Mixture:
    """The latent field at every training site."""
    sites = stack.data.sites
    return stack.model.predict(Targets(replace(sites, X=0 * sites.X)), "latent")


@torch.no_grad()
def ranked_effects(stack: Stack, seasons: bool = True) -> list[str]:
    """All that `Stack.effect` takes: any seasons and random effects, and then the covariates by their shares."""
    shares, names = tabulation.covariates(stack.model.main), queries.effect_names(stack.model)
    names = [name for name in names if seasons or name in stack.data.schema.covariates.names]
    return sorted(names, key=lambda name: -shares[name]["share"] if name in shares else -1)


def name_scale(stack: Stack, outcome: int | None) -> str:
    """What the effects add to. Of a model with several sections, they are those of the last."""
    if stack.model.direct:
        return stack.data.schema.outcome if outcome is None else stack.data.schema.outcomes[outcome]
    label, section = list(stack.model.sections().items())[-1]
    scale = section.family.scale.partition(",")[0] if "log" in section.family.scale.split()[:2] else "the signal"
    return f"{scale}, for the {label}" if label else scale


def name_response(stack: Stack, outcome: str) -> str:
    """What a map of the response shows."""
    name, size = size_name(stack), stack.data.size
    if name == "trials":
        return f"probability of {outcome}"
    return outcome if size is None or (size == 1).all() else f"{outcome} per unit of {name}"


def summary_of(stack: Stack) -> Summary:
    return summarise(stack.model)


def weighted_candidates(stack: Stack) -> tabulation.Tabulated:
    """The summary's table of the candidates, which needs no pandas."""
    return tabulation.candidates(stack.model.main)


def size_name(stack: Stack) -> str | None:
    """The keyword for trials or exposure, if its family takes either."""
    return stack.model.family.size_name


def is_discrete(stack: Stack) -> bool:
    """True for counts, and for a hurdle with its exact zeros."""
    return stack.model.family.discrete


def read_thresholds(stack: Stack, values: Any, target: str) -> np.ndarray:
    return queries.read_thresholds(stack.model, values, "thresholds", target)


def with_map_target(stack: Stack, options: dict[str, Any], joint: Any = None) -> dict[str, Any]:
    """The keywords of a map. One trial is a coin toss, so unless sizes are given, counts show the response."""
    if joint is not None:
        stack.data.refuse_classes("joint=", "use the chances of each")
        if options.get("target") not in (None, "response"):
            raise ValueError(f"joint regions are of the response; leave out target={options['target']!r}")
        return options | {"target": "response"}
    if stack.data.schema.classes is not None and options.get("target") == "response":  # both have the same chances
        return options | {"target": "outcome"}
    has_sizes = any(options.get(name) is not None for name in ("trials", "exposure", "relative_noise"))
    is_response = not has_sizes and (stack.model.family.counts or queries.had_sizes(stack.model))
    return options | {"target": options.get("target") or ("response" if is_response else "outcome")}


def mapped_classes(stack: Stack, options: dict[str, Any]) -> Classes | None:
    """Those that a map with these keywords shows, if it shows any."""
    return stack.data.schema.classes if options.get("target", "outcome") == "outcome" else None


def require_draws(stack: Stack, count: int, sites: int) -> None:
    queries.require_draws(stack.model, count, sites)


def predict_part(stack: Stack, coords: Any, X: Any, options: dict[str, Any]) -> Mixture:
    """`Stack.predict` for a part of a map, which may rightly be far from the data. It shows no bar."""
    options = options | {"progress": False, "is_part": True}
    return queries.predict(stack.model, coords, X, **options)


def warn_if_far(stack: Stack, coords: Any) -> None:
    """The check that `predict_part` leaves out, for points that stand for the whole map."""
    queries.check_distance(stack.model, stack.data.schema.read_coords(coords).to(stack.data.sites.coords))


def read_above(stack: Stack, above: Any) -> float | None:
    return queries.read_above(stack.model, above)


class Areas(NamedTuple):
    """The arguments of `queries.read_areas`."""

    points: dict[str, Any]
    weights: np.ndarray
    sizes: list[int]
    above: float | None


@torch.no_grad()
@full_precision()
def average(stack: Stack, areas: Areas, wanted: queries.Wanted) -> queries.Averages:
    return queries.average(stack.model, *queries.read_areas(stack.model, *areas), wanted)


@torch.no_grad()
@full_precision()
def totals_of(stack: Stack, areas: Areas, labels: list[Any], count: int, seed: int | None) -> queries.Totals:
    sites, groups = queries.read_areas(stack.model, *areas)
    return queries.find_totals(stack.model, sites, labels, groups, None, count, seed=seed, progress=None)


def _read_again(stack: Stack, coords: Any, X: Any, options: dict[str, Any]) -> Targets:
    """For keywords that `Stack.predict` has checked."""
    rows = {name: options.get(name) for name in ("time", "relative_noise", "trials", "exposure", "depth")}
    with having_warned():
        return queries.read_targets(
            stack.model, coords, X, **rows, trend=options.get("target") != "latent", is_part=True
        )


def marks_extrapolation(stack: Stack, options: dict[str, Any]) -> bool:
    return bool(stack.data.schema.given_covariates.encoded_names) and options.get("target") != "latent"


@full_precision()
def extrapolated_at(stack: Stack, coords: Any, X: Any, options: dict[str, Any]) -> Tensor:
    return extrapolated(stack.model, _read_again(stack, coords, X, options).sites.X)


@torch.no_grad()
@full_precision()
def joint_regions(
    stack: Stack, cells: tuple[Any, Any, dict[str, Any]], below: Tensor, limits: np.ndarray, level: float, seed: int
) -> tuple[Tensor, Tensor]:
    """As `queries.joint_regions`, for the coordinates, covariates and keywords of a prediction."""
    sites = _read_again(stack, *cells).sites
    return queries.joint_regions(stack.model, sites, below, limits, level, seed, cells[2].get("progress"))


@torch.no_grad()
@full_precision()
def draw_map(stack: Stack, count: int, seed: int | None, coords: Any, X: Any, options: dict[str, Any]) -> Tensor:
    """``[count, m]`` joint draws of what `Stack.predict` gives for these keywords. That has checked them."""
    model, target, targets = stack.model, options.get("target", "outcome"), _read_again(stack, coords, X, options)
    with queries.drawing_for(model, count * len(targets.sites), seed, options.get("progress")) as drawing:
        draws = model.draw(count, targets, drawing, response=target == "response")
    return getattr(draws, target if target in ("signal", "latent") else "outcome")
