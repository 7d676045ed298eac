"""The data as the proposals see it."""

import math
from dataclasses import replace

import numpy as np
import torch

from ..candidates import ConjugateGP
from ..conjugate import apply_prior
from ..inputs import Data, Sites, find_copies, find_wild, first_rows, trend_residuals
from ..runtime.tensors import constant, snapshot
from ..solvers import pool
from .blocks import subset
from .forms import Form
from .likelihood import Known, Likelihood
from .structure import Structure

_SUBSET = 3000  # beyond this many sites, the likelihood sees a subset
_OUTCOMES = 8  # of several, the likelihood sees this many
_REGIONAL = 0.8  # sites whose centre lies this far out, in radii of the Earth, share one map


class Sample:
    """Each axis divided by its own spread, so that its unit cannot matter, and the rows in one fixed order.

    Copied rows would pass for a zero nugget, and a wild value for a spike or a ridge, so both are left out.

    Attributes:
        data: The rows that are kept, in their own units.
        ground: How many of the first axes are known to share a unit, from a CRS or `lonlat`.
        units: ``[d]``, what the coordinates were divided by.
        directions: ``[d, 2 or 3]``, the space in which anisotropy may point anywhere, if there is one.
        noise_unit: What the relative noise was divided by.
        wild_variance: What the wild values add to the variance of y.
    """

    def __init__(self, data: Data, seed: int) -> None:
        data = _standardise_outcomes(snapshot(constant(data), dtype=torch.float64))
        coords, y, device = data.sites.coords.cpu().numpy(), data.y.cpu().numpy(), data.y.device
        space, lonlat = coords[:, : data.schema.space], data.schema.lonlat
        self.ground = 3 if lonlat else 2 * (data.schema.crs is not None)
        self.units, self.directions = _units(space, self.ground), _directions(space, lonlat)
        self.structure, wild = Structure(data.schema, coords, self.units), find_wild(data)
        first, site = first_rows(coords)
        self.wild_variance = np.square((y - np.median(y, 0)) * wild).mean()
        points, wanted = self.structure.points, ~(find_copies(data) | wild.reshape(len(y), -1).any(1))
        if site.max() >= _SUBSET:
            layout = self.structure.layout(points[first], np.eye(len(self.units)))
            wanted &= np.isin(site, subset(layout, _SUBSET, seed))
        rows = np.flatnonzero(wanted)
        rows = rows[np.lexsort(coords[rows].T)]
        data, self.points = data[torch.from_numpy(rows).to(device)], torch.from_numpy(points[rows]).to(device)
        noise = data.readings.relative_noise
        self.noise_unit = noise[noise > 0].median().item() if noise.any() else 1.0
        # Counts have a scale of their own, and censored values have the units of y.
        self.sill_unit = 1.0 if data.readings.size is not None else max(trend_residuals(data).var(), 1e-24)
        self.worth = _worth(data)
        self.use(data)

    def use(self, data: Data) -> None:
        """Take better pseudo-data for the same rows."""
        self.data, columns = data, data.y.reshape(len(data.y), -1).unbind(1)
        self.regressions = [apply_prior(None, replace(data, y=y)) for y in columns]
        self.pool = pool(Sites(self.points, data.sites.X, data.sites.relative_noise / self.noise_unit))

    def start(self, decay: float) -> Form:
        """A rough form with a small nugget."""
        sill = {} if self.data.known_noise is None else {"sill": 0.0}
        return Form(0.5, {"noise_ratio": -2, "decay": decay} | self.structure.values | sill)

    def likelihood(self, form: Form) -> Likelihood:
        """One whose blocks suit this form's anisotropy."""
        known = None if self.data.known_noise is None else Known(self.data.known_noise, self.sill_unit)
        anisotropy = form.anisotropy(len(self.units))
        return Likelihood(self.structure, self.pool, self.regressions, anisotropy, known, self.worth)

    def candidate(self, form: Form, dtype: torch.dtype = torch.float64) -> ConjugateGP:
        # Below a few hundred rounding errors, float32 could not factorise the smooth forms.
        noise_ratio = max(math.exp(form["noise_ratio"]), 500 * torch.finfo(dtype).eps) / self.noise_unit
        sill = math.exp(form["sill"]) * self.sill_unit if "sill" in form.values else None
        return ConjugateGP(self.structure.kernel(form), noise_ratio, sill=sill)


def _standardise_outcomes(data: Data) -> Data:
    """Of several, those that are not constant, evenly thinned, and on one scale."""
    if data.y.ndim == 1:
        return data
    spread = trend_residuals(data).std(0)
    useful = np.flatnonzero(spread > 1e-12 * data.y.abs().amax(0).cpu().numpy())
    if len(useful) == 0:
        return Data(data.sites, data.y[:, 0], data.schema)
    chosen = useful[np.unique(np.linspace(0, len(useful) - 1, _OUTCOMES).round().astype(int))]
    return Data(data.sites, (data.y[:, chosen.tolist()] / data.y.new_tensor(spread[chosen])).squeeze(1), data.schema)


def _worth(data: Data) -> float:
    """What each outcome is worth beside an independent one: 1 / q if all q are the same."""
    if data.y.ndim == 1:
        return 1.0
    residuals = trend_residuals(data)
    residuals = residuals / np.linalg.norm(residuals, axis=0).clip(1e-300)
    return data.y.shape[1] / max(np.square(residuals.T @ residuals).sum(), data.y.shape[1])


def _units(coords: np.ndarray, ground: int) -> np.ndarray:
    spread = coords.std(0) * (np.ptp(coords, axis=0) > 1e-12 * np.abs(coords).max(0))
    spread[:ground] = np.linalg.norm(spread[:ground]) / math.sqrt(ground or 1)
    return np.where(spread > 0, spread, spread.max() or 1) * math.sqrt(len(spread))


def _directions(coords: np.ndarray, lonlat: bool) -> np.ndarray | None:
    d = coords.shape[1]
    if not lonlat:
        return np.eye(d) if d in (2, 3) else None  # more axes would take too many parameters
    centre = coords[:, :3].mean(0)
    if np.linalg.norm(centre) < _REGIONAL * np.linalg.norm(coords[0, :3]):
        return np.eye(d, 3)
    # Only along the ground: stretching the vertical would turn the Earth's curvature into rings on the map.
    return np.eye(d, 3) @ np.linalg.qr(np.c_[centre, [0, 0, 1]], mode="complete").Q[:, 1:]
