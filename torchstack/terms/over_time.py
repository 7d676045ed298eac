"""The terms that the proposals have over time or depth. Below, s is a place, and t a time or a depth."""

from dataclasses import dataclass

from ..inputs import Observations, Place, has_revisits, typical_step
from .base import Term
from .factor import Factor
from .factors import Along, OverSpace, SameStation
from .field import Field, FieldCorrelation
from .form import Parameter


@dataclass(frozen=True)
class ChangingField(Field):
    """R(s, s′) R(t, t′), what changes both over space and along these axes."""

    axes: tuple[Place, ...] = (Place.TIME,)

    def factors(self) -> list[Factor]:
        return [FieldCorrelation(), *map(Along, self.axes)]

    def suits(self, data: Observations) -> bool:
        return data.schema.columns.axes == self.axes


@dataclass(frozen=True)
class Regional(Term):
    """λ R(t, t′), what the whole region shares at one time."""

    name = "regional"

    def factors(self) -> list[Factor]:
        return [Along(Place.TIME, Parameter(centre=-0.5, width=2.5, reach=10))]

    def suits(self, data: Observations) -> bool:
        return data.schema.columns.has_time


@dataclass(frozen=True)
class Persistent(Term):
    """λ R(s, s′), what persists at a place and around it."""

    name = "persistent"

    def factors(self) -> list[Factor]:
        return [OverSpace(Parameter(centre=1.5, width=1.5, reach=8), nu=0.5)]

    def suits(self, data: Observations) -> bool:
        return bool(data.schema.columns.axes)


@dataclass(frozen=True)
class Station(Term):
    """λ [s = s′], what persists at a station or a borehole alone. Unless they are read again, that is the nugget."""

    name = "station"
    variance_prior = Parameter(centre=-2, width=2.5)

    def factors(self) -> list[Factor]:
        return [SameStation()]

    def suits(self, data: Observations) -> bool:
        axes = data.schema.columns.axes if has_revisits(data) else ()
        return any(typical_step(data.array(Place.SPACE), data.array(axis)[:, 0]) is not None for axis in axes)
