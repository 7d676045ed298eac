"""The data as the proposals see it."""

import math

import numpy as np
import torch

from ..conjugate import apply_prior
from ..inputs import Data, Sites, find_copies, find_wild, label_rows
from ..runtime.tensors import constant, snapshot
from ..solvers import pool
from .blocks import subset
from .forms import Form
from .likelihood import Likelihood

_SUBSET = 3000  # beyond this many sites, the likelihood sees a subset
_REGIONAL = 0.8  # sites whose centre lies this far out, in radii of the Earth, share one map


class Sample:
    """Each axis divided by its own spread, so that its unit cannot matter, and the rows in one fixed order.

    Copied rows would pass for a zero nugget, and a wild value for a spike or a ridge, so both are left out.

    Attributes:
        units: ``[d]``, what the coordinates were divided by.
        directions: ``[d, 2 or 3]``, the space in which anisotropy may point anywhere, if there is one.
        noise_unit: What the relative noise was divided by.
        wild_variance: What the wild values add to the variance of y.
    """

    def __init__(self, data: Data, seed: int) -> None:
        data = snapshot(constant(data), dtype=torch.float64)
        coords, y, device = data.sites.coords.cpu().numpy(), data.y.cpu().numpy(), data.y.device
        self.lonlat, self.units = data.schema.lonlat, _units(coords, data.schema.lonlat)
        self.directions = _directions(coords, self.lonlat)
        points, site, wild = (coords - coords.mean(0)) / self.units, label_rows(coords), find_wild(data)
        self.wild_variance = np.square(y[wild] - np.median(y)).sum() / len(y)
        wanted = ~(find_copies(data) | wild)
        if site.max() >= _SUBSET:
            wanted &= np.isin(site, subset(points[np.unique(site, return_index=True)[1]], _SUBSET, seed))
        rows = np.flatnonzero(wanted)
        rows = rows[np.lexsort(coords[rows].T)]
        data = data[torch.from_numpy(rows).to(device)]
        noise = data.sites.relative_noise
        self.noise_unit = noise[noise > 0].median().item() if noise.any() else 1.0
        self.pool = pool(Sites(torch.from_numpy(points[rows]).to(device), data.sites.X, noise / self.noise_unit))
        self.regression = apply_prior(None, data)

    def likelihood(self, form: Form) -> Likelihood:
        """One whose blocks suit this form's anisotropy."""
        return Likelihood(self.pool, self.regression, form.anisotropy(len(self.units)))


def _units(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    spread = coords.std(0) * (np.ptp(coords, axis=0) > 1e-12 * np.abs(coords).max(0))
    if lonlat:  # the three columns of a point in space are known to share a unit
        spread[:3] = np.linalg.norm(spread[:3]) / math.sqrt(3)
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
