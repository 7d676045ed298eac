"""What one covariate or term adds to the signal, and how the response follows it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..conjugate.prediction import krige_columns
from ..distributions import Drawn, StudentTMixture
from ..inputs import Observations, Place, Sites, abridge, as_tensor, number_levels
from ..models import Member, Model
from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import concatenate
from ..trends import Basis, Unseen
from ..trends.levels import Levels
from ..trends.season import Cycle
from .totals import Groups, total_draws

_VALUES = 101  # along a curve
_ROWS = 64  # these stand for the values of the other covariates, and for the covariate's own in its mean
_PLACES = 300  # and these for all the sites, in the mean of a response or of a slope that varies
_DRAWS = 500

Contrast = tuple[Tensor, Tensor, list[Unseen]]  # in X, in the design, and in the unseen parts, for the problem's rows


def find_effect(model: Model, column: Any, values: Any) -> tuple[Any, StudentTMixture]:
    """As `Stack.effect`."""
    data = model.data
    table, seasons = data.schema.covariates, _seasons(model)
    if names_season(data, column):
        matches = [label for label in seasons if column in (label, "season")]
        if len(matches) != 1:
            raise ValueError(f"effect takes one of the fit's seasons, {list(seasons)}; got {column!r}")
        name = matches[0]
        values, contrast = _of_season(data, seasons[name], values)
    elif (name := table.find(column, "effect")) in table.groups:
        values, contrast = _of_levels(data, name, values)
    else:
        values, contrast = _of_covariate(data, name, values)
    effect = model.main.mixture(lambda member: member.across(partial(_posterior, contrast(member))))
    effect.name = f"effect of {name}"
    return values, effect


@torch.no_grad()
def response_curve(model: Model, column: Any, values: Any) -> tuple[Any, Drawn]:
    """The mean response of the data's own rows, if they all had each value in turn (Friedman, 2001)."""
    data, schema = model.data, model.data.schema
    if names_season(data, column):
        raise ValueError("a season has no response apart from its times; use totals with time= and by=")
    name, rows = schema.covariates.find(column, "effect"), some_sites(data.sites, _PLACES)
    if is_random := name in schema.covariates.groups:
        values, settings = _read_levels(data, name, values)
    else:
        values, settings = _read_values(data, name, values)
    positions = torch.arange(len(settings) * len(rows), device=rows.X.device)
    sites, own = rows[positions % len(rows)], settings[positions // len(rows)]
    if is_random:
        assert sites.groups is not None
        sites.groups[:, list(schema.covariates.groups).index(name)] = own
    else:
        sites.X[:, schema.positions[name]] = own
        if name not in schema.given_covariates.names:
            sites.coords[:, schema.columns[Place.DEPTH]] = own
        sites = replace(sites, coords=schema.with_covariates(sites.coords[:, schema.columns[Place.PLACES]], sites.X))
    groups = Groups(positions // len(rows), sites.coords.new_full((len(sites),), 1 / len(rows)), len(settings))
    curve = Drawn(total_draws(model, sites, groups, _DRAWS, 0, None).movedim(0, -1))
    curve.name = f"effect of {name}"
    return values, curve


def names_season(data: Observations, column: Any) -> bool:
    return isinstance(column, str) and column not in data.schema.covariates.names and column.startswith("season")


def effect_names(model: Model) -> list[str]:
    """All that `find_effect` takes."""
    schema = model.data.schema
    names = [name for name, positions in schema.positions.items() if positions or name in schema.covariates.groups]
    return [*(name for name in names if not _is_in_kernel(model.data, name)), *_seasons(model)]


def _seasons(model: Model) -> dict[str, Cycle]:
    bases = (basis.plain for member in model.main.members.values() for basis, _ in member.bases())
    return {basis.label: basis for basis in bases if type(basis) is Cycle}


def _is_in_kernel(data: Observations, name: str) -> bool:
    """True if a user's own term reads the column. A varying slope has a mean, but such a term may not."""
    positions = data.schema.positions[name]
    return any(x.position in positions and not x.varies for x in data.schema.kernel_covariates)


def _posterior(contrast: Contrast, member: Member) -> StudentTMixture:
    X, design, unseen = contrast
    regression, variance = member.problem.regression, X.new_zeros(()) + member.predictor().unseen_variance(unseen)
    offset = X @ regression.origins
    if member.data.schema.varying and X.any():
        kriged, varying_variance = _mean_varying_slopes(member, X)
        kriged_design, kriged_outcomes = regression.split(kriged)
        offset, design, variance = offset + kriged_outcomes, design - kriged_design, variance + varying_variance
    return member.combinations(offset, design, variance)


def _mean_varying_slopes(member: Member, steps: Tensor) -> tuple[Tensor, Tensor]:
    """For k steps in the design, what the slopes that vary add on average over some sites.

    The result is each candidate's j'K⁻¹M as ``[G, k, P + q]``, and its kriging variance as ``[G, k]``.
    """
    schema = member.data.schema
    places = some_sites(member.data.sites, _PLACES).coords[:, schema.columns[Place.PLACES]]
    rows = member.rows_at(schema.coefficient_sites(places))
    averaging = steps @ rows.X.mT / len(places)  # each of those rows has one unit of its own covariate
    kriged, variances = [], []
    for batch, kriger in member.predictor().krigers():
        kriged.append(averaging @ krige_columns(kriger, rows.coords))
        for position in range(batch.stop - batch.start):
            (covariance,) = kriger.covariances(position, rows.coords, [len(rows)])
            variances.append((averaging @ covariance * averaging).sum(1))
    return torch.cat(kriged), torch.stack(variances)


def _of_basis(sites: Sites, is_wanted: Callable[[Basis], bool]) -> Callable[[Member], Contrast]:
    """One term's bases at some sites, with 0 in all the other columns."""

    def contrast(member: Member) -> Contrast:
        rows, regression, unseen = member.rows_at(sites), member.problem.regression, []
        design = rows.X.new_zeros(len(rows), regression.width)
        for basis, span in member.bases():
            if is_wanted(basis.plain):
                design[:, regression.flat_width :][:, span], own = basis.at(rows)
                unseen += [part.moved(span.start) for part in own]
        return 0 * rows.X, design, unseen

    return contrast


def _copies(data: Observations, count: int) -> Sites:
    """Of the first site."""
    return data.sites.points[torch.zeros(count, dtype=torch.long, device=data.y.device)]


def _of_season(data: Observations, cycle: Cycle, values: Any) -> tuple[Any, Callable[[Member], Contrast]]:
    clock = data.schema.clock
    assert clock is not None
    if values is None:
        start = data.sites.coords[:, cycle.time].detach().amin()
        values = clock.times(start + torch.linspace(0, cycle.period, _VALUES, dtype=start.dtype, device=start.device))
    sites = _copies(data, np.size(values) if not isinstance(values, Tensor) else values.numel())
    sites.coords[:, cycle.time] = clock.read(values, len(sites), "values").to(sites.coords)
    return values, _of_basis(sites, lambda basis: basis.label == cycle.label)


def _listed(values: Any) -> list[Any]:
    return np.atleast_1d(values.cpu() if isinstance(values, Tensor) else np.asarray(values, object)).tolist()


def _read_levels(data: Observations, name: str, values: Any) -> tuple[Any, Tensor]:
    """Those of a random effect, and their numbers."""
    levels = data.schema.covariates.groups[name]
    values = list(levels) if values is None else _listed(values)
    return values, torch.from_numpy(number_levels(values, levels)).to(data.y.device)


def _read_values(data: Observations, name: str, values: Any) -> tuple[Any, Tensor]:
    """Those of a covariate, and their columns of the design."""
    X, levels = data.sites.points.X.detach(), data.schema.covariates.levels.get(name)
    if levels is None:
        if values is None:
            low, high = X[:, data.schema.positions[name][0]].aminmax()
            values = low.lerp(high, torch.linspace(0, 1, _VALUES, dtype=X.dtype, device=X.device))
        values = as_tensor(values, "values").to(X).reshape(-1)
        return values, values[:, None]
    values = list(levels) if values is None else _listed(values)
    if (codes := number_levels(values, levels)).max(initial=0) >= len(levels):
        raise ValueError(f"the fit saw only the levels {abridge(levels)} of {name!r}; got {values}")
    return values, X.new_tensor(np.eye(len(levels))[codes, 1:])


def _of_levels(data: Observations, name: str, values: Any) -> tuple[Any, Callable[[Member], Contrast]]:
    values, numbers = _read_levels(data, name, values)
    sites = _copies(data, len(values))
    assert sites.groups is not None
    sites.groups[:] = numbers[:, None]
    return values, _of_basis(sites, lambda basis: isinstance(basis, Levels) and name in basis.covariates)


def _of_covariate(data: Observations, name: str, values: Any) -> tuple[Any, Callable[[Member], Contrast]]:
    """The partial dependence of Friedman (2001), less its mean over the data's own values."""
    if _is_in_kernel(data, name):
        raise ValueError(f"one of your own terms reads {name!r}, and effect cannot see into it; use target='response'")
    positions, levels = data.schema.positions[name], data.schema.covariates.levels.get(name)
    own = data.sites.points.X[:, positions.start : positions.stop].detach()
    values, wanted = _read_values(data, name, values)
    if levels is None:
        parts = own.sort(0).values.tensor_split(min(_ROWS, len(own)))
        typical, counts = torch.stack([part.mean(0) for part in parts]), own.new_tensor(list(map(len, parts)))
    else:
        typical = own.new_tensor(np.eye(len(levels))[:, 1:])
        counts = torch.cat([(len(own) - own.sum())[None], own.sum(0)])
    settings, k = torch.cat([wanted, typical]), len(wanted)

    def centred(x: Tensor) -> Tensor:
        return (x[:k] - torch.tensordot(counts, x[k:], 1) / len(own)).flatten(0, 1)

    def contrast(member: Member) -> Contrast:
        X, design, unseen = _averaged(member, positions, settings)
        return centred(X), centred(design), [Unseen(centred(part.loadings), part.columns) for part in unseen]

    return values, contrast


def some_sites(sites: Sites, count: int) -> Sites:
    """A fixed random few of their points."""
    sites = sites.points
    return sites[torch.from_numpy(np.random.default_rng(0).permutation(len(sites))[:count]).to(sites.X.device)]


def _averaged(member: Member, positions: range, settings: Tensor) -> Contrast:
    """The means over some of the rows, with some columns of X at each of their `settings` in turn.

    Each has a dimension for the settings, and one for the problem's rows at a site.
    """
    regression = member.problem.regression
    rows = some_sites(member.data.sites, 1 if regression.shrinkage is None else _ROWS)
    parts: list[Unseen] = []

    def average(batch: slice) -> tuple[Tensor, ...]:
        count = len(settings[batch])
        sites = rows[torch.arange(len(rows), device=settings.device).repeat(count)]
        own = settings[batch].repeat_interleave(len(rows), 0)
        sites = replace(sites, X=sites.X.slice_scatter(own, 1, positions.start, positions.stop))
        sites = member.rows_at(sites)
        design, parts[:] = regression.design(sites)
        fields = sites.X, design, *(part.loadings for part in parts)
        return tuple(x.unflatten(0, (count, len(rows), -1)).mean(1) for x in fields)

    size = batch_size(40 * len(rows) * (regression.width + rows.X.shape[1]), settings.device)
    X, design, *loadings = concatenate(in_batches(average, len(settings), size))
    return X, design, [part._replace(loadings=own) for part, own in zip(parts, loadings, strict=True)]
