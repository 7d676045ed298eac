"""The factors that the package's own terms are made of."""

import math
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Columns, Place, check_option
from ..kernels import Matern, by_axis, correlate, matern_and_derivative
from .factor import DISTANCE, Covariance, Factor
from .form import Decay, Form, Parameter, Rate
from .units import Pairs, Units

_SPEED_RANGE = 2  # at stations, a step along an axis may count as this much more or less than the stations' spacing


def matern_over_space(form: Form, units: Units, nu: float, log_decay: float) -> Matern:
    """The Matérn that has this inverse lengthscale in standard units, under the form's anisotropy."""
    mean_unit = units.space[0] * np.exp(np.log(units.space / units.space[0]).mean())  # exact if all are equal
    anisotropy = None
    if form.stretches or units.is_plain or np.ptp(units.space) > 0:
        anisotropy = (mean_unit / units.space)[:, None] * form.anisotropy(len(units.space))
    return Matern(nu, lengthscale=mean_unit / math.exp(log_decay), anisotropy=anisotropy)


@dataclass(frozen=True)
class OverSpace(Factor):
    """A Matérn correlation over space, with a range of its own. It has the field's anisotropy, if that is likelier.

    Args:
        decay: The prior of the inverse lengthscale, in units of the sites' distance from their centre.
        nu: 0.5, 1.5 or 2.5. By default, the field's.

    Example:
        >>> rough = ts.terms.OverSpace(nu=0.5)
    """

    decay: Parameter = Parameter(centre=1, width=1.5, reach=7)
    nu: float | None = None
    column = Place.SPACE

    def __post_init__(self) -> None:
        check_option(self.nu, "nu", (None, 0.5, 1.5, 2.5))

    def priors(self) -> dict[str, Parameter]:
        return {self.prefix + "decay": Decay(**asdict(self.decay))}

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        name = self.prefix + "decay"
        distance = pairs.isotropic_distance() if form.others_isotropic else pairs.distance
        value, derivative = matern_and_derivative(distance, self.nu or form.nu, form[name])
        return Covariance(
            value, {name: derivative} if form.others_isotropic else {name: derivative, DISTANCE: derivative}
        )

    def kernel(self, form: Form, units: Units | None) -> Kernel:
        assert units is not None
        if form.others_isotropic:
            form = form.but(**dict.fromkeys(form.stretches, 0.0))
        return matern_over_space(form, units, self.nu or form.nu, form[self.prefix + "decay"])


@dataclass(frozen=True)
class Along(Factor):
    """A Matérn correlation along time or a numeric column of X. The proposals try ν = 0.5 and 1.5.

    Args:
        column: `TIME`, or the name or position of a column of X.
        rate: The prior of the inverse lengthscale, in a unit between the column's resolution and its spread.

    Example:
        >>> in_time = ts.terms.Along(ts.terms.TIME)
    """

    column: Any
    rate: Parameter = Parameter(centre=0, width=2.5, reach=10)

    def priors(self) -> dict[str, Parameter]:
        return {self.prefix + "rate": Rate(**asdict(self.rate))}

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        name = self.prefix + "rate"
        value, derivative = matern_and_derivative(pairs.lag(self.column), form.along_nu, form[name])
        return Covariance(value, {name: derivative})

    def kernel(self, form: Form, units: Units | None) -> Kernel:
        assert units is not None
        return Matern(form.along_nu, lengthscale=units.axes[self.column].unit / math.exp(form[self.prefix + "rate"]))

    def neighbor_scale(self, form: Form, units: Units) -> float:
        """The lengthscales that one of the caller's units counts as, when neighbours are chosen.

        That is the rate. But at stations it is held near their spacing, or else all of a row's neighbours would be of
        one station, or of one day.
        """
        axis = units.axes[self.column]
        rate = math.exp(form[self.prefix + "rate"])
        if axis.at_stations and "decay" in form.values:
            even = axis.speed * math.exp(form["decay"])
            rate = min(max(rate, even / _SPEED_RANGE), even * _SPEED_RANGE)
        return rate / axis.unit


@dataclass(frozen=True)
class Loading(Factor):
    """x x′ for a standardised column of X, which makes the rest of a term the variation of that coefficient.

    A categorical column gives one such term for each of its dummies.

    Example:
        >>> slope_of_depth = ts.terms.Loading("depth")
    """

    column: Any

    def formula(self, first: Tensor, second: Tensor) -> Tensor:
        return first[..., 0] * second[..., 0]

    def loadings(self, x: Tensor) -> Tensor:
        return x

    def neighbor_coordinates(self, x: Tensor) -> None:
        return None


@dataclass(frozen=True)
class SameStation(Factor):
    """1 for two readings at one station, and otherwise 0.

    Example:
        >>> own_effect = ts.terms.SameStation()
    """

    column = Place.SPACE

    def formula(self, first: Tensor, second: Tensor) -> Tensor:
        # An axis at a time, since torch is slow to reduce a short last dimension.
        return reduce(torch.logical_and, map(torch.eq, by_axis(first), by_axis(second)))

    def neighbor_coordinates(self, x: Tensor) -> None:
        return None


def takes_covariates(kernel: Kernel) -> bool:
    """True for a sum of terms that was proposed with covariates. Any other kernel sees only the places."""
    return isinstance(columns := getattr(kernel, "columns", None), Columns) and columns.covariates > 0


@dataclass(frozen=True)
class GivenKernel(Factor):
    """The kernel of a given candidate, as it stands."""

    column = Place.PLACES

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        kernel = self.kernel(form, None)
        places = pairs.coords if takes_covariates(kernel) else pairs.column(self.column)
        return Covariance(pairs.keep(kernel, lambda: correlate(kernel, places, places)), {})

    def kernel(self, form: Form, units: Units | None) -> Kernel:
        assert form.given is not None
        return form.given
