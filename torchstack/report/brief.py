"""What the caller wants a report to map."""

from typing import Any, NamedTuple

import numpy as np

from ..inputs import Observations, Place
from ..plot.common import plain_values


class Brief(NamedTuple):
    """The keywords of `Stack.report`."""

    region: Any = None
    X: Any = None
    thresholds: Any = ()
    time: Any = None
    depth: Any = None

    @property
    def has_region(self) -> bool:
        """Covariates or thresholds imply one."""
        return self.region is not None or self.X is not None or np.size(self.thresholds) > 0

    def when(self, data: Observations) -> tuple[dict[str, Any], str]:
        """The time and the depth of the maps, as keywords and as a sentence."""
        if isinstance(self.depth, list):
            raise ValueError("a report maps one depth; pass a number, or the tuple (top, bottom)")
        options, words = {"time": self.time, "depth": self.depth}, []
        if self.time is not None:
            words.append(f"the time {self.time}")
        elif (clock := data.schema.clock) is not None:
            last = clock.times(data.column(Place.TIME).amax(0).double())
            options["time"] = last[0]
            words.append(f"the last time, {_write_time(plain_values(last)[0])}")
        if self.depth is None and data.schema.has_depth:
            options["depth"] = data.column(Place.DEPTH).amin().item()
        if options["depth"] is not None:
            words.append(f"a depth of {' to '.join(f'{x:.4g}' for x in np.ravel(options['depth']))}")
        return options, f" It is for {' and '.join(words)}." * bool(words)


def _write_time(time: Any) -> str:
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else f"{time:.10g}"
