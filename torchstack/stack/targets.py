"""Read new sites as a fit read its own."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..families import read_size
from ..inputs import Place, Sites, check_alignment, far_covariates, far_targets, respelt_levels, snap_to_stations, warn
from ..kernels import linear_axes
from ..models import Model, Targets
from ..runtime.tensors import snapshot
from ..terms.checks import check_targets
from ..terms.kernel import has_stations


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
) -> Targets:
    """Check and convert the arguments of `Stack.predict`. Without `trend` the design is 0, and X may be left out.

    A part of a map may rightly be far from the data.
    """
    check_alignment(coords=coords, X=X, trials=trials, exposure=exposure)
    sites = place(model, model.data.schema.read(coords, X, relative_noise, time, trend=trend), is_part)
    if trend and X is not None:
        for message in filter(
            None, [far_covariates(model.data, sites), respelt_levels(model.data.schema.covariates, X)]
        ):
            warn(message)
    return Targets(sites, read_size(type(model.family), sites.coords, trials=trials, exposure=exposure))


def place(model: Model, sites: Sites, is_part: bool = False) -> Sites:
    """Move sites to the model's device, and onto any stations that they match. Warn if they are far from the data."""
    data = model.data
    sites = snapshot(sites, data.y.device, data.y.dtype)
    if any(has_stations(candidate.kernel) for single in model.singles() for candidate in single.candidates):
        sites = replace(sites, coords=snap_to_stations(sites.coords, data))
    check_targets(model.scale.heaviest.candidates[0].kernel, sites.coords)
    if not is_part:
        check_distance(model, sites.coords[:, data.schema.columns[Place.SPACE]])
    return sites


def check_distance(model: Model, places: Tensor) -> None:
    """Warn if the targets' columns of space are far from the data's. A forecast may well be far in other columns."""
    data = model.data

    def axes() -> Tensor:
        heaviest = model.scale.candidates[int(model.scale.weights.argmax())]
        own = model.scale.heaviest.data
        return linear_axes(heaviest.kernel, own.sites.coords)[own.schema.columns[Place.SPACE]]

    if message := far_targets(data.sites.coords[:, data.schema.columns[Place.SPACE]], places, axes):
        warn(message)
