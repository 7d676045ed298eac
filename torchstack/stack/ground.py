"""A kernel as a geologist would describe it: its ranges, and their directions on the ground."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.optimize import brentq

from ..inputs import Data
from ..kernels import Matern, SpaceTime, TwoScale, Varying

_ROUND = 1.02  # a smaller ratio has no direction worth giving


def compass(data: Data) -> np.ndarray:
    """``[2, space]``, unit steps east and north at the centre of the sites; on a line, the one step along it."""
    space = data.schema.space
    if not data.schema.lonlat:
        steps = np.eye(min(space, 2), space)
        return steps[[1, 0]] if data.schema.north_first else steps
    x, y, z = data.sites.coords[:, :3].detach().mean(0).tolist()
    longitude, latitude = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    east = [-math.sin(longitude), math.cos(longitude), 0]
    north = np.cross([math.cos(longitude), math.sin(longitude), math.tan(latitude)], east)
    return np.array([east, north / np.linalg.norm(north)]) @ np.eye(3, space)


def describe_kernel(kernel: Kernel, data: Data) -> dict[str, Any]:
    """Ranges are where the correlation falls to 0.05, along the azimuth, which is clockwise from north."""
    if isinstance(kernel, Varying):
        return describe_kernel(kernel.base, data)
    if isinstance(kernel, SpaceTime):
        return describe_kernel(kernel.space, data) | {"time range": kernel.time.effective_range.item()}
    short = kernel.short if isinstance(kernel, TwoScale) else kernel
    if type(short) is not Matern or short.active_dims is not None:
        return {"model": type(kernel).__name__}
    steps = compass(data)
    if short.anisotropy is not None:
        steps = steps @ short.anisotropy.cpu().double().numpy()[: steps.shape[1]]
    directions, rates, _ = np.linalg.svd(steps)
    nu, reach, rates = float(short.nu), short.effective_range.item(), rates.clip(1e-300)
    found: dict[str, Any] = {"model": "exponential" if nu == 0.5 else f"Matérn {nu:.3g}", "range": reach / rates[-1]}
    if isinstance(kernel, TwoScale):
        found["model"] += " + exponential"
        found |= {"range": _two_scale_range(kernel) / rates[-1], "short range": found["range"]}
    if len(rates) > 1:
        found["ratio"] = rates[0] / rates[1]
        if found["ratio"] >= _ROUND:
            found["azimuth"] = round(math.degrees(math.atan2(*directions[:, -1])), 6) % 180
    return found


def _two_scale_range(kernel: TwoScale) -> float:
    plain, share = Matern(kernel.short.nu, decay=kernel.short.decay.item()), kernel.raw_share.sigmoid().item()
    decay, origin = kernel.raw_long_decay.exp().item(), torch.zeros(1, 1, dtype=torch.float64, device="cpu")

    def excess(distance: float) -> float:
        return (
            share * plain.forward(origin, origin + distance).item() + (1 - share) * math.exp(-decay * distance) - 0.05
        )

    end = 1.01 * max(plain.effective_range.item(), 3 / decay)
    return brentq(excess, 0, end, xtol=1e-12 * end)
