"""A cycle in time, whose shape drifts over space."""

import datetime as dt
import math
import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Place, Sites, as_number, outwards, own_axes
from ..terms import Parameter
from ..terms.units import Units
from .basis import Basis, Unseen
from .block import Block, TrendTerm
from .nystrom import Nystrom

_HARMONICS = 8, 96  # the fewest and the most; between those, as many as the times resolve
_DRIFTING = 2  # of those
_DRIFT_KNOTS = 32
_DRIFT_VARIANCE = Parameter(centre=-2, width=3, reach=18)
_DAYS = {"Y": 365.25, "year": 365.25, "W": 7, "week": 7, "D": 1, "d": 1, "day": 1}
_DAYS |= {"h": 1 / 24, "hour": 1 / 24, "min": 1 / 1440, "s": 1 / 86400}
_DURATION = re.compile(rf"\s*(\d+\.?\d*)\s*({'|'.join(_DAYS)})((?<=[kyr])s)?\s*")


def _shares(count: int) -> np.ndarray:
    """Each harmonic's share of the variance. They fall as those of a Matérn 3/2 do."""
    spectrum = np.arange(1, count + 1) ** -4.0
    return spectrum / spectrum.sum()


@dataclass(frozen=True, eq=False)
class Cycle(Basis):
    """The cosine and the sine of each harmonic, times the root of its share.

    Attributes:
        time: The time's position among a kernel's columns.
    """

    period: float
    time: int

    def waves(self, sites: Sites, count: int) -> Tensor:
        """``[m, 2 × count]``."""
        phase = sites.coords[:, self.time, None] % self.period * (math.tau / self.period)
        angles = phase * torch.arange(1, count + 1, device=phase.device)
        return (
            torch.stack([angles.cos(), angles.sin()], 2) * phase.new_tensor(_shares(count) ** 0.5)[:, None]
        ).flatten(1)

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        return self.waves(sites, self.width // 2), []


@dataclass(frozen=True, eq=False)
class Drift(Cycle):
    """The first waves, each times a process over space, which has (space − centre) / unit in lengthscales."""

    centre: Tensor
    unit: Tensor
    process: Nystrom

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        waves, space = self.waves(sites, _DRIFTING), sites.coords[:, : self.time]
        columns, missed = self.process(((space - self.centre) / self.unit)[None])
        lasts = [columns.shape[1] * (j + 1) - 1 for j in range(waves.shape[1])]
        return (waves[:, :, None] * columns[:, None]).flatten(1), [Unseen(waves * missed, lasts, space)]


@dataclass(frozen=True)
class Season(TrendTerm):
    """A cycle in ``time``. It is as sharp as the data shows, and its first two harmonics may drift over space.

    Args:
        period: For dates, a duration: a ``timedelta``, or text such as "365.25D", "1Y", "1W", "24h" or "90min". For
            times that are numbers, a number.
        variance: Fixes the variance of the cycle that all places share, as a share of the sill.

    Example:
        >>> months = torch.arange(60) % 24
        >>> terms = ts.fit(coords, y, time=months, terms=[ts.Season(12)]).tables()["terms"]
        >>> [label for label in terms.index if "season" in label]
        ['season (12)', 'drift of season (12)']
    """

    period: Any

    name = "season"
    variance_prior = Parameter(centre=0, width=3, reach=18)

    def __post_init__(self) -> None:
        super().__post_init__()
        _length(self.period)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.period if isinstance(self.period, str) else format(self.period, 'g')})"

    def is_near(self, other: "Season") -> bool:
        return math.isclose(_length(self.period)[0], _length(other.period)[0], rel_tol=0.02)

    def suits(self, data: Observations) -> bool:
        """True if the times are dates or durations that span it twice, and see more than one of its phases."""
        clock, length = data.schema.clock, _length(self.period)[0]
        if clock is None or clock.unit is None or _is_one_phase(data, length):
            return False
        return np.ptp(data.array(Place.TIME)) + 1.1 * _step(data) >= 2 * length

    def bound(self, data: Observations) -> Self:
        clock, (length, is_duration) = data.schema.clock, _length(self.period)
        if clock is None:
            raise ValueError("Season needs times; pass time=")
        if is_duration != (clock.unit is not None):
            wanted = "a number, in their unit" if is_duration else "a duration, such as '365.25D'"
            raise TypeError(f"the times are {clock.kind}, so Season's period must be {wanted}; got {self.period!r}")
        if _is_one_phase(data, length):
            raise ValueError(
                f"all the times are at one phase of Season({self.period!r}); check its period and its unit"
            )
        if not is_duration:
            return replace(self, period=length)
        return replace(self, period=self.period if isinstance(self.period, str) else f"{length:.12g}D")

    def blocks(self, data: Observations) -> list[Block]:
        period, time, X = _length(self.period)[0], data.schema.space, data.sites.X
        count = int(np.clip(min(period / _step(data) / 2 + 1e-6, len(X) / 4), *_HARMONICS))
        cycle = Cycle(self.label, [], X.new_zeros(X.shape[1], 2 * count), period, time)
        shared = Block.of(cycle, self.variance_prior, _shares(count).repeat(2) ** 0.5, self.variance)
        units = Units.of(data, [])
        space = units.standard_space(data.sites.coords)
        places = np.unique(space.numpy(), axis=0)
        axes = torch.from_numpy(own_axes(places[outwards(places)]))  # so that the knots turn with the map
        process, spectrum = Nystrom.of((space @ axes)[None], _DRIFT_KNOTS)
        process = replace(process, centres=process.centres @ axes.mT)
        if not spectrum.any():  # there is one place
            return [shared]
        slopes = X.new_zeros(X.shape[1], 2 * _DRIFTING * len(spectrum))
        centre, unit = X.new_tensor(units.centre), X.new_tensor(units.space)
        drift = Drift(f"drift of {self.label}", [], slopes, period, time, centre, unit, process)
        return [shared, Block.of(drift, _DRIFT_VARIANCE, np.tile(spectrum, 2 * _DRIFTING))]


def _is_one_phase(data: Observations, length: float) -> bool:
    turns = np.exp(1j * math.tau * data.array(Place.TIME) / length)
    return bool(np.abs(turns - turns[0]).max() < 0.05)


def _step(data: Observations) -> float:
    """The median between the distinct times."""
    times = np.unique(data.array(Place.TIME))
    return float(np.median(np.diff(times))) if len(times) > 1 else math.inf


def _length(period: Any) -> tuple[float, bool]:
    """A period as a number, and whether it was a duration. That is then in days."""
    is_duration = isinstance(period, str | dt.timedelta | np.timedelta64)
    if isinstance(period, str) and (match := _DURATION.fullmatch(period)):
        period = float(match[1]) * _DAYS[match[2]]
    elif isinstance(period, dt.timedelta):
        period = period / dt.timedelta(days=1)
    elif isinstance(period, np.timedelta64):
        period = period.astype("m8[us]") / np.timedelta64(1, "D")
    elif isinstance(period, bool) or not isinstance(period, Real):
        raise TypeError(
            f"Season's period must be a number, a timedelta, or text such as '365.25D', '1W' or '24h'; got {period!r}"
        )
    return as_number(period, "Season's period").item(), is_duration
