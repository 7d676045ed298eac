"""The columns that a kernel sees, by name.

A GPyTorch kernel takes one tensor, so `Sites.coords` holds them side by side:

    space | time | switch | covariates

There is a time only if the data has one. The last two are there only if a term uses covariates.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple


class Place(Enum):
    """The columns that are not covariates.

    Attributes:
        SPACE: The coordinates.
        TIME: The time.
        PLACES: Space and time together, which is what a given candidate's kernel sees.
        SWITCH: 1 at real sites. At 0 it turns off all terms but the varying coefficients, to predict those alone.
    """

    SPACE = "space"
    TIME = "time"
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

    def __getitem__(self, column: Column) -> slice:
        """For the last dimension of the coordinates."""
        after_places = self.covariates + 1 if self.covariates else 0
        if column is Place.SPACE:
            return slice(0, -(after_places + self.has_time) or None)
        if column is Place.PLACES:
            return slice(0, -after_places or None)
        if column is Place.TIME:
            start = -after_places - 1
        elif column is Place.SWITCH:
            start = -after_places
        else:
            start = column - self.covariates
        return slice(start, start + 1 or None)
