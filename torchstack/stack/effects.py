"""What one covariate or term adds to the signal."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..conjugate import posterior
from ..conjugate.prediction import krige_columns
from ..distributions import StudentTMixture
from ..inputs import Observations, Sites, abridge, as_tensor, number_levels
from ..models import Model, Single
from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import concatenate
from ..trends import Basis, Unseen
from ..trends.levels import Levels
from ..trends.season import Cycle

_VALUES = 101  # along a curve
_ROWS = 64  # these stand for the values of the other covariates, and for the covariate's own in its mean
_PLACES = 300  # and these for all the sites, in the mean of a slope that varies

Contrast = tuple[Tensor, Tensor, list[Unseen]]  # in X, in the design, and in the unseen parts


def find_effect(model: Model, column: Any, values: Any) -> tuple[Any, StudentTMixture]:
    """As `Stack.effect`."""
    data = model.data
    table, seasons = data.schema.covariates, _seasons(model)
    if isinstance(column, str) and column not in table.names and column.startswith("season"):
        matches = [label for label in seasons if column in (label, "season")]
        if len(matches) != 1:
            raise ValueError(f"effect takes one of the fit's seasons, {list(seasons)}; got {column!r}")
        name = matches[0]
        values, contrast = _of_season(data, seasons[name], values)
    elif (name := table.find(column, "effect")) in table.groups:
        values, contrast = _of_levels(data, name, values)
    else:
        values, contrast = _of_covariate(data, name, values)
    effect = model.scale.mixture(lambda single: _posterior(single, *contrast(single)))
    effect.name = f"effect of {name}"
    return values, effect


def effect_names(model: Model) -> list[str]:
    """All that `find_effect` takes."""
    schema = model.data.schema
    names = [name for name, positions in schema.positions.items() if positions or name in schema.covariates.groups]
    return [*(name for name in names if not _is_in_kernel(model.data, name)), *_seasons(model)]


def _seasons(model: Model) -> dict[str, Cycle]:
    shrinkage = model.scale.heaviest.problem.regression.shrinkage
    return {basis.label: basis for basis in (shrinkage.bases if shrinkage else ()) if type(basis) is Cycle}


def _is_in_kernel(data: Observations, name: str) -> bool:
    """True if a user's own term reads the column. A varying slope has a mean, but such a term may not."""
    positions = data.schema.positions[name]
    return any(x.position in positions and not x.varies for x in data.schema.kernel_covariates)


def _posterior(single: Single, X: Tensor, design: Tensor, unseen: list[Unseen]) -> StudentTMixture:
    predictor = single.predictor()
    variance = X.new_zeros(()) + predictor.unseen_variance(unseen)
    regression, steps = single.problem.regression, X[:, single.data.schema.varying]
    offset = X @ regression.origins
    if steps.any():
        kriged, varying_variance = _mean_varying_slopes(single, steps)
        kriged_design, kriged_outcomes = regression.split(kriged)
        offset, design, variance = offset + kriged_outcomes, design - kriged_design, variance + varying_variance
    found = posterior.predictive(predictor.posterior, offset, design, variance)
    loc, scale = (x.movedim(0, -1).squeeze(1) for x in found)
    return StudentTMixture(predictor.weights, 2 * predictor.posterior.shape[:, 0], loc, scale)


def _mean_varying_slopes(single: Single, steps: Tensor) -> tuple[Tensor, Tensor]:
    """For ``[k, v]`` steps in the covariates whose slopes vary, what those fields add on average over some sites.

    The result is each candidate's j'K⁻¹M as ``[G, k, P + q]``, and its kriging variance as ``[G, k]``.
    """
    schema = single.data.schema
    places = some_sites(single.data.sites, _PLACES).coords[:, : schema.space + (schema.clock is not None)]
    coords = schema.coefficient_sites(places).coords
    averaging = steps.repeat(1, len(places)) / len(places)
    kriged, variances = [], []
    for members, kriger in single.predictor().krigers():
        kriged.append(averaging @ krige_columns(kriger, coords))
        for member in range(members.stop - members.start):
            (covariance,) = kriger.covariances(member, coords, [len(coords)])
            variances.append((averaging @ covariance * averaging).sum(1))
    return torch.cat(kriged), torch.stack(variances)


def _of_basis(sites: Sites, is_wanted: Callable[[Basis], bool]) -> Callable[[Single], Contrast]:
    """One basis at some sites, with 0 in all the other columns."""

    def contrast(single: Single) -> Contrast:
        regression = single.problem.regression
        assert regression.shrinkage is not None
        basis, span = next(pair for pair in regression.shrinkage.spans() if is_wanted(pair[0]))
        columns, unseen = basis.at(sites)
        design = torch.nn.functional.pad(
            columns, (regression.flat_width + span.start, regression.shrinkage.width - span.stop)
        )
        return 0 * sites.X, design, [part.moved(span.start) for part in unseen]

    return contrast


def _copies(data: Observations, count: int) -> Sites:
    """Of the first site."""
    return data.sites[torch.zeros(count, dtype=torch.long, device=data.y.device)]


def _of_season(data: Observations, cycle: Cycle, values: Any) -> tuple[Any, Callable[[Single], Contrast]]:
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


def _of_levels(data: Observations, name: str, values: Any) -> tuple[Any, Callable[[Single], Contrast]]:
    levels = data.schema.covariates.groups[name]
    values = list(levels) if values is None else _listed(values)
    sites = _copies(data, len(values))
    assert sites.groups is not None
    sites.groups[:] = torch.from_numpy(number_levels(values, levels)).to(sites.groups)[:, None]
    return values, _of_basis(sites, lambda basis: isinstance(basis, Levels) and name in basis.covariates)


def _of_covariate(data: Observations, name: str, values: Any) -> tuple[Any, Callable[[Single], Contrast]]:
    """The partial dependence of Friedman (2001), less its mean over the data's own values."""
    if _is_in_kernel(data, name):
        raise ValueError(f"one of your own terms reads {name!r}, and effect cannot see into it; use predict")
    positions, levels = data.schema.positions[name], data.schema.covariates.levels.get(name)
    own = data.sites.X[:, positions.start : positions.stop].detach()
    if levels is None:
        if values is None:
            values = own.amin().lerp(own.amax(), torch.linspace(0, 1, _VALUES, dtype=own.dtype, device=own.device))
        values = as_tensor(values, "values").to(own).reshape(-1)
        wanted, parts = values[:, None], own.sort(0).values.tensor_split(min(_ROWS, len(own)))
        typical, counts = torch.stack([part.mean(0) for part in parts]), own.new_tensor(list(map(len, parts)))
    else:
        values = list(levels) if values is None else _listed(values)
        if (codes := number_levels(values, levels)).max(initial=0) >= len(levels):
            raise ValueError(f"the fit saw only the levels {abridge(levels)} of {name!r}; got {values}")
        typical = own.new_tensor(np.eye(len(levels))[:, 1:])
        wanted, counts = typical[codes.tolist()], torch.cat([(len(own) - own.sum())[None], own.sum(0)])
    settings, k = torch.cat([wanted, typical]), len(wanted)

    def centred(x: Tensor) -> Tensor:
        return x[:k] - counts @ x[k:] / len(own)

    def contrast(single: Single) -> Contrast:
        X, design, unseen = _averaged(single, positions, settings)
        return centred(X), centred(design), [Unseen(centred(part.loadings), part.columns) for part in unseen]

    return values, contrast


def some_sites(sites: Sites, count: int) -> Sites:
    """A fixed random few."""
    return sites[torch.from_numpy(np.random.default_rng(0).permutation(len(sites))[:count]).to(sites.X.device)]


def _averaged(single: Single, positions: range, settings: Tensor) -> Contrast:
    """The means over some of the rows, with some columns of X at each of their `settings` in turn."""
    regression = single.problem.regression
    rows = some_sites(single.data.sites, 1 if regression.shrinkage is None else _ROWS)
    parts: list[Unseen] = []

    def average(batch: slice) -> tuple[Tensor, ...]:
        count = len(settings[batch])
        sites = rows[torch.arange(len(rows), device=settings.device).repeat(count)]
        own = settings[batch].repeat_interleave(len(rows), 0)
        sites = replace(sites, X=sites.X.slice_scatter(own, 1, positions.start, positions.stop))
        design, parts[:] = regression.design(sites)
        return tuple(x.unflatten(0, (count, -1)).mean(1) for x in (sites.X, design, *(x.loadings for x in parts)))

    size = batch_size(40 * len(rows) * (regression.width + rows.X.shape[1]), settings.device)
    X, design, *loadings = concatenate(in_batches(average, len(settings), size))
    return X, design, [part._replace(loadings=own) for part, own in zip(parts, loadings, strict=True)]
