"""The columns that a kernel sees, by name.

A GPyTorch kernel takes one tensor, so `Sites.coords` holds them side by side:

    space | time | depth | outcome | noise | reading | switch | covariates

There is a time or a depth only if the data has one. The next three are for the long form of several outcomes. The
last two are there only if a term uses covariates.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple


class Place(Enum):
    """The columns that are not covariates.

    Attributes:
        SPACE: The coordinates.
        TIME: The time.
        DEPTH: The depth.
        OUTCOME: One column for each outcome, which is 1 in its own rows.
        NOISE: The root of the relative noise.
        READING: A number that is equal in the rows that share their noise.
        PLACES: All of the above together, which is what a given candidate's kernel sees.
        SWITCH: 1 at real sites. At 0 it turns off all terms but the varying coefficients, to predict those alone.
    """

    SPACE = "space"
    TIME = "time"
    DEPTH = "depth"
    OUTCOME = "outcome"
    NOISE = "noise"
    READING = "reading"
    PLACES = "places"
    SWITCH = "switch"


Column = Place | int  # a number is a position among the kernel's covariates


class KernelCovariate(NamedTuple):
    """A column of the design matrix that kernels see too, as (x − mean) / spread.

    Attributes:
        position: In the design matrix.
        varies: True if its coefficient varies.
    """

    position: int
    mean: float
    spread: float
    varies: bool = True


@dataclass(frozen=True)
class Columns:
    """Finds a column by name. It counts from the end, so space may have any number of columns."""

    has_time: bool = False
    covariates: int = 0
    outcomes: int = 0
    has_depth: bool = False

    @property
    def axes(self) -> tuple[Place, ...]:
        """Those along which one place may be read again."""
        return (Place.TIME,) * self.has_time + (Place.DEPTH,) * self.has_depth

    def __getitem__(self, column: Column) -> slice:
        """For the last dimension of the coordinates."""
        after_places = self.covariates + 1 if self.covariates else 0
        after_axes = after_places + (self.outcomes + 2 if self.outcomes else 0)
        if column is Place.SPACE:
            return slice(0, -(after_axes + len(self.axes)) or None)
        if column is Place.PLACES:
            return slice(0, -after_places or None)
        if column is Place.OUTCOME:
            return slice(-after_axes, -after_places - 2)
        if isinstance(column, int):
            start = column - self.covariates
        elif column in (Place.TIME, Place.DEPTH):
            start = -after_axes - 1 - (column is Place.TIME and self.has_depth)
        else:
            start = {Place.NOISE: -2, Place.READING: -1, Place.SWITCH: 0}[column] - after_places
        return slice(start, start + 1 or None)
