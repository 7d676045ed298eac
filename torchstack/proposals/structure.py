"""A form's kernel over space, time and varying coefficients: its values and slopes, and the module that has them."""

import math
from dataclasses import replace
from string import digits

import numpy as np
from gpytorch.kernels import Kernel
from scipy.special import expit
from torch import Tensor

from ..inputs import Schema, pace, station_step
from ..kernels import Matern, SpaceTime, Varying
from .forms import PARAMETERS, Form

_PACE_RANGE = 2  # at stations, the kernel may make time's steps this much longer or shorter than the stations' spacing


class Structure:
    """Which columns are what, and the units that make a form's values independent of the caller's.

    Attributes:
        space: The number of columns that are space. Each is divided by its entry in `units`.
        time_unit: Midway, in logs, between the times' resolution and their spread; or None.
        pace: A distance for each unit of time, both in those units.
    """

    def __init__(self, schema: Schema, coords: np.ndarray, units: np.ndarray) -> None:
        self.space, self.slopes, self.units, self.time_unit = schema.space, len(schema.varying), units, None
        self.points = np.c_[
            (coords[:, : self.space] - coords[:, : self.space].mean(0)) / units, coords[:, self.space :]
        ]
        names = [f"{name}{j}" for j in range(self.slopes) for name in ("slope", "slope_decay")]
        self.values = {name: float(PARAMETERS[name.rstrip(digits)].centre) for name in names}
        if schema.clock is not None:
            places, time = self.points[:, : self.space], coords[:, self.space] - coords[:, self.space].min()
            step = station_step(places, time)
            self.stations, self.time_unit = step is not None, math.sqrt(time.std() * (step or time.std() / 10)) or 1.0
            self.points[:, self.space] = time / self.time_unit
            self.pace = pace(places, self.points[:, self.space])
            names = ["time_rate", "region", "region_rate", "lasting", "lasting_decay"] + ["station"] * self.stations
            self.values |= {name: float(PARAMETERS[name].centre) for name in names}

    def layout(self, points: np.ndarray, anisotropy: np.ndarray) -> np.ndarray:
        """Space and time in one metric."""
        space = points[:, : self.space] @ anisotropy
        return space if self.time_unit is None else np.c_[space, points[:, self.space] * self.pace]

    def correlation(self, form: Form, distance: Tensor, points: Tensor) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        """R, its derivatives in the form's values by name, and its derivative in the log of the distance."""
        R, slopes = _over_space(form, distance)
        radial = slopes["decay"] + slopes["long_decay"] if "share" in slopes else slopes["decay"]
        if self.time_unit is not None:
            lag = (points[..., self.space, None] - points[..., None, :, self.space]).abs_()
            fading, slope = _matern(form.time_nu, lag, form["time_rate"])
            slopes = {name: x * fading for name, x in slopes.items()} | {"time_rate": slope.mul_(R)}
            R, radial = R.mul_(fading), radial * fading
            for share, scale, nu, x in (
                ("region", "region_rate", form.time_nu, lag),
                ("lasting", "lasting_decay", 0.5, distance),
            ):
                slopes[share], slopes[scale] = (y.mul_(math.exp(form[share])) for y in _matern(nu, x, form[scale]))
            R, radial = R.add_(slopes["region"]).add_(slopes["lasting"]), radial.add_(slopes["lasting_decay"])
            if self.stations:
                slopes["station"] = (distance < 1e-12).to(R).mul_(math.exp(form["station"]))
                R += slopes["station"]
        for j in range(self.slopes):
            x, names = points[..., j - self.slopes], (f"slope{j}", f"slope_decay{j}")
            loading = math.exp(form[names[0]]) * x[..., :, None] * x[..., None, :]
            slopes[names[0]], slopes[names[1]] = (y.mul_(loading) for y in _matern(form.nu, distance, form[names[1]]))
            R, radial = R.add_(slopes[names[0]]), radial + slopes[names[1]]
        return R, slopes, radial

    def kernel(self, form: Form) -> Kernel:
        def over_space(nu: float, decay: float) -> Matern:
            values = {name: form[name] for name in form.stretches} | {"decay": decay}
            kernel = replace(form, nu=nu, values=values).kernel(self.units)
            assert isinstance(kernel, Matern)
            return kernel

        kernel: Kernel = form.kernel(self.units)
        slopes = [over_space(form.nu, form[f"slope_decay{j}"]) for j in range(self.slopes)]
        if (unit := self.time_unit) is not None:
            time, region = (
                Matern(form.time_nu, lengthscale=unit / math.exp(form[x])) for x in ("time_rate", "region_rate")
            )
            shares = [math.exp(form.values.get(name, -math.inf)) for name in ("region", "lasting", "station")]
            speed = math.exp(form["time_rate"] - form["decay"])
            speed = np.clip(speed, self.pace / _PACE_RANGE, self.pace * _PACE_RANGE) if self.stations else speed
            lasting = over_space(0.5, form["lasting_decay"])
            kernel = SpaceTime(kernel, time, region, lasting, shares, speed * math.exp(form["decay"]) / unit)
            slopes = [_ignoring_time(slope, self.space) for slope in slopes]
        variances = [math.exp(form[f"slope{j}"]) for j in range(self.slopes)]
        return Varying(kernel, slopes, variances) if slopes else kernel


def _ignoring_time(kernel: Matern, space: int) -> Matern:
    matrix = np.eye(space) if kernel.anisotropy is None else kernel.anisotropy.numpy()
    return Matern(kernel.nu, decay=kernel.decay, anisotropy=np.pad(matrix, (0, 1)))


def _matern(nu: float, distance: Tensor, log_rate: float) -> tuple[Tensor, Tensor]:
    """The correlation, and its derivative in the log of the inverse lengthscale."""
    x = distance * (math.exp(log_rate) * math.sqrt(2 * nu))
    R = x.clamp_max(100).neg_().exp_()  # further out, subnormal numbers would slow everything
    slope = (x * R).neg_()
    if nu == 0.5:
        return R, slope
    if nu == 1.5:
        return R.sub_(slope), slope.mul_(x)
    third = (slope * x).div_(3)
    return R.sub_(slope).sub_(third), third.addcmul_(third, x)


def _over_space(form: Form, distance: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    R, slope = _matern(form.nu, distance, form["decay"])
    if "share" not in form.values:
        return R, {"decay": slope}
    share, (long, long_slope) = expit(form["share"]), _matern(0.5, distance, form["long_decay"])
    slopes = {"decay": slope.mul_(share), "long_decay": long_slope.mul_(1 - share)}
    slopes["share"] = (R - long).mul_(share * (1 - share))
    return long.lerp_(R, share), slopes
