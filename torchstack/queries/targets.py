"""Read new sites as a fit read its own, and predict there."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..diagnostics import absurd_means
from ..distributions import Mixture
from ..families import read_size
from ..findings import Finding, refuse_or_warn, warn
from ..inputs import (
    Observations,
    Place,
    Request,
    Sites,
    check_alignment,
    check_new_levels,
    check_option,
    codes_in_outcomes,
    far_covariates,
    far_targets,
    read_censored,
    read_with_gaps,
    refuse_rows,
    snap_to_stations,
    snap_to_whole,
)
from ..kernels import linear_axes
from ..models import Mixed, Model, Targets
from ..runtime.batching import showing
from ..runtime.modes import full_precision
from ..runtime.ranks import among, require_same
from ..runtime.tensors import snapshot
from ..terms.kernel import has_stations
from ..terms.validity import check_targets


def read_targets(
    model: Model,
    coords: Any,
    X: Any,
    time: Any,
    relative_noise: Any = None,
    trials: Any = None,
    exposure: Any = None,
    trend: bool = True,
    is_part: bool = False,
    depth: Any = None,
) -> Targets:
    """Check and convert the arguments of `Stack.predict`. Without `trend` the design is 0, and X may be left out.

    A part of a map may rightly be far from the data.
    """
    check_alignment(coords=coords, X=X, trials=trials, exposure=exposure)
    data = model.data
    sites = place(model, data.schema.read(coords, X, relative_noise, time, depth, trend=trend), is_part)
    if relative_noise is None:
        sites = replace(sites, relative_noise=sites.relative_noise * data.sites.relative_noise.median())
    if trend and X is not None:
        check_new_levels(data.schema.given_covariates, X)
    if trend:
        warn(far_covariates(data, sites))
    return Targets(sites, read_size(type(model.family), sites.coords, trials=trials, exposure=exposure))


def read_more(model: Model, given: Request) -> Observations:
    """Check and convert the arguments of `Stack.update`."""
    data, family, sizes = model.data, model.family, {"trials": given.trials, "exposure": given.exposure}
    data.refuse_averages("update", "fit all the rows")
    data.refuse_classes("update", "fit all the rows")
    check_alignment(coords=given.coords, y=given.y, X=given.X, censored=given.censored, **sizes)
    if lacks_sizes(model, **sizes):
        raise ValueError(f"the fit had {family.size_name}=, so further readings need their own")
    targets = read_targets(model, given.coords, given.X, given.time, given.relative_noise, **sizes)
    sites = targets.sites
    if len(sites) == 0:
        raise ValueError("coords has no rows, so there is nothing to add")
    for j, (name, levels) in enumerate(data.schema.covariates.groups.items()):
        assert sites.groups is not None
        is_new = (sites.groups[:, j] < 0) | (sites.groups[:, j] >= len(levels))
        refuse_rows(is_new, f"X column {name!r} is left out, or has a new level", "fit all the rows")
    if model.recipe is not None and model.recipe.gaps:
        y = read_with_gaps(given.y, data.schema.outcomes, len(sites)).to(data.y)
    else:
        y = data.schema.read_outcome(given.y, sites).to(data.y)
    censored = read_censored(given.censored, y)
    more = Observations(sites, snap_to_whole(y) if family.counts else y, data.schema, targets.size, censored)
    for part in model.models.values() if isinstance(model, Mixed) else [model]:
        part.family.check(more.readings)
    both = replace(data, y=torch.cat([data.y, more.y]).nan_to_num(), rows=None)
    for code in codes_in_outcomes(both):
        rows = code.facts["rows"] - len(data.y)
        refuse_or_warn(Finding(code.kind, **code.facts | {"rows": rows[rows >= 0]}))
    return more


def had_sizes(model: Model) -> bool:
    """True if any of its rows had trials or an exposure other than 1."""
    return model.family.size_name is not None and model.data.size is not None and bool((model.data.size != 1).any())


def lacks_sizes(model: Model, trials: Any, exposure: Any) -> bool:
    """True if a new outcome needs trials or an exposure, and has neither."""
    return trials is None and exposure is None and had_sizes(model)


def _require_sizes(model: Model, trials: Any, exposure: Any) -> None:
    """For an outcome."""
    if lacks_sizes(model, trials, exposure):
        name = model.family.size_name
        raise ValueError(
            f"the fit had {name}=, so a new outcome needs its own; pass {name}=, "
            'or predict target="response", which is per trial or unit of exposure'
        )


def place(model: Model, sites: Sites, is_part: bool = False) -> Sites:
    """Move sites to the model's device, and onto any stations that they match. Warn if they are far from the data."""
    data = model.data
    sites = snapshot(sites, data.y.device, data.y.dtype)
    if any(has_stations(candidate.kernel) for member in model.all_members() for candidate in member.candidates):
        sites = replace(sites, coords=snap_to_stations(sites.coords, data))
    member = model.all_members()[-1]
    check_targets(member.candidates[0].kernel, member.rows_at(sites).coords)
    if not is_part:
        check_distance(model, sites.coords[:, data.schema.columns[Place.SPACE]])
    return sites


def check_distance(model: Model, places: Tensor) -> None:
    """Warn if the targets' columns of space are far from the data's. A forecast may well be far in other columns."""
    data = model.data

    def axes() -> Tensor:
        member, g = model.main.owners[int(model.main.weights.argmax())]
        own = member.problem.working
        return linear_axes(member.candidates[g].kernel, own.sites.coords)[own.schema.columns[Place.SPACE]]

    warn(far_targets(data.sites.points.coords[:, data.schema.columns[Place.SPACE]], places, axes))


@full_precision()
def predict(
    model: Model,
    coords: Any,
    X: Any,
    time: Any = None,
    target: str = "outcome",
    relative_noise: Any = None,
    trials: Any = None,
    exposure: Any = None,
    group: Any = None,
    progress: bool | None = None,
    is_part: bool = False,
    depth: Any = None,
) -> Mixture:
    """As `Stack.predict`."""
    with among(group, model.gap.device), showing(progress):
        check_option(target, "target", ("outcome", "response", "signal", "latent"))
        for name, value in {"relative_noise": relative_noise, "trials": trials, "exposure": exposure}.items():
            if value is not None and target != "outcome":
                reason = f"the {target} has no noise, and is per trial or unit of exposure"
                raise ValueError(f'{name} applies to target="outcome" only; {reason}')
        if target == "outcome":
            _require_sizes(model, trials, exposure)
        targets = read_targets(
            model, coords, X, time, relative_noise, trials, exposure, target != "latent", is_part, depth
        )
        stacks = [(member.data, member.weights, member.gram, member.local) for member in model.all_members()]
        require_same(targets=targets, stacks=stacks, target=target)
        prediction = model.predict(targets, target)
    if target in ("outcome", "response"):
        warn(absurd_means(model, prediction, targets.size))
    outcome = model.data.schema.outcome
    prediction.name = outcome if target == "outcome" else f"{outcome} ({target})"
    prediction.outcomes = tuple(model.data.schema.outcomes)
    return prediction
