"""Outcomes that are Gaussian after a transform, such as a logarithm or a power."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import Link, Log, Mixture, Power, WarpedMixture
from ..inputs import Observations, Readings, Working, refuse_rows, trend_residuals
from ..runtime.tensors import map_tensors
from . import censoring
from .base import Efforts, Family, add_noise, averaged_over_nugget

POWERS = (0.0, 0.25, 0.5, 1.0)  # a negative one has a pole just above the data, and gives absurd upper tails


@dataclass(frozen=True)
class Transformed(Family):
    kind: ClassVar[type[WarpedMixture]] = WarpedMixture
    keeps_total = True
    link: Link

    @classmethod
    def check(cls, readings: Readings) -> None:
        y = readings.y
        refuse_rows(y < 0, f"family={cls.name!r} needs y above 0, but y has negative values", "drop or correct them")
        way_out = "use family='hurdle' for true zeros, or give the detection limit as y and mark it in censored="
        refuse_rows(y == 0, f"family={cls.name!r} needs y above 0, but y has zeros", way_out)

    def with_link(self, fields: dict[str, Tensor]) -> Self:
        return replace(self, link=type(self.link)(**fields))

    def side_by_side(self, *others: Self) -> Self:
        links = [vars(family.link) for family in (self, *others)]
        return self.with_link({name: torch.stack([link[name] for link in links]) for name in links[0]})

    def to_model(self, data: Observations) -> Tensor:
        return self.link.to_model(data.y)

    def start(self, data: Observations) -> Working:
        working = Working.of(data, self.to_model(data))
        return working if data.censored is None else censoring.start(working)

    def refine(self, working: Working, held_out: Components) -> Working:
        return censoring.refine(working, held_out)

    def log_jacobian(self, readings: Readings) -> Tensor:
        return self.link.log_slope(readings.y).sum()

    def reaching(self, readings: Readings) -> Self:
        fields = vars(self.link)
        return (
            super()
            .reaching(readings)
            .with_link(fields | {"high": fields["high"].maximum(readings.y.nan_to_num().amax(0))})
        )

    def around(self, moments: Tensor) -> Self:
        if self.ceiling is None:
            return self
        return replace(self, link=self.link.straight_from(self.ceiling.over(moments, self.link)))

    def _link(self, moments: Tensor, dimensions: int = 1) -> Link:
        """For predictions with these `Components.moments`, and with dimensions added after the outcomes'."""
        return map_tensors(self.around(moments).link, lambda x: x.view(*x.shape, *[1] * dimensions))

    def each(self, noisy: Components, readings: Readings) -> Mixture:
        df, loc, scale, _ = noisy.apart()
        middle = torch.stack([noisy.loc, noisy.scale.square()], -1).median(-2).values
        return self.kind(self._link(middle, 2), loc.new_ones(1), df, loc, scale)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return self.kind(self._link(noisy.moments(weights)), weights, noisy.df, noisy.loc, noisy.scale)

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        noisy = signal.noisy()
        link = self._link(noisy.moments(weights))
        if self.ceiling is None:
            return averaged_over_nugget(link, signal, weights)
        # The t's whole tail then counts in the outcome's mean. Normal noise of its variance comes near, and a shift
        # does the rest.
        near = averaged_over_nugget(link, signal._replace(nugget=signal.nugget * signal.df / (signal.df - 2)), weights)
        wanted, found = (link.to_model(link.moments(x.df, x.loc, x.scale)[0]) for x in (noisy, near))
        return WarpedMixture(link, weights, near.df, near.loc + (wanted - found).nan_to_num(0, 0, 0), near.scale)

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        return self.link.responses(signal, nugget)

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return self.link.from_model(add_noise(signal, nugget, generator))


@dataclass(frozen=True)
class Lognormal(Transformed):
    name = "lognormal"
    scale = "log y"

    @classmethod
    def of(cls, readings: Readings) -> Self:
        largest = readings.y.amax(0)
        return cls(Log(largest.where(largest > 0, 1)))  # amounts that are assumed may all be 0


@dataclass(frozen=True)
class BoxCox(Transformed):
    """One of the `POWERS` of Box and Cox (1964). A fit stacks them all."""

    name = "boxcox"
    scale = "a power of y, scaled to match log y around its geometric mean"
    has_parts = True
    power: float = 0.0

    @classmethod
    def of(cls, readings: Readings, power: float = 0.0) -> Self:
        y = readings.y
        return cls(Power(y.new_tensor(power), y.amin(0), y.log().mean(0).exp(), y.amax(0)), power)

    @classmethod
    def for_data(cls, data: Observations) -> Self:
        """The likeliest power under the trend alone. All have one Jacobian, so the least misfit wins."""

        def log_misfit(family: Self) -> float:
            residuals = trend_residuals(data, family.link.to_model(data.y))
            return np.log(np.square(residuals).sum(0) + 1e-300).sum()

        return min((cls.of(data.readings, power) for power in POWERS), key=log_misfit)

    @property
    def settings(self) -> dict[str, Any]:
        return {"power": self.power}

    def describe_settings(self) -> str:
        return ", power " + ", ".join(f"{x:g}" for x in vars(self.link)["power"].reshape(-1).tolist())

    def members(self, readings: Readings) -> dict[str, Family]:
        return {f"{power:g}": self.of(readings, power) for power in POWERS}

    def alone(self) -> Family:
        return OnePower(self.link, self.power)


@dataclass(frozen=True)
class OnePower(BoxCox):
    """A fit with this one stacks no other power."""

    @classmethod
    def for_data(cls, data: Observations, power: float = 0.0) -> Self:
        return cls.of(data.readings, power)

    @property
    def options(self) -> dict[str, Any]:
        return self.settings

    def describe_settings(self) -> str:
        return f", power {self.power:g}"

    def members(self, readings: Readings) -> dict[str, Family]:
        return {"": self}
