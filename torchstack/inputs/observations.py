"""What the caller observed. Nothing rewrites it: a family makes a `Working` problem beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..findings import name_rows
from ..runtime.tensors import snapshot
from .arrays import MissingValues, check_option, row_numbers
from .classes import Classes
from .columns import Column, KernelCovariate, Place
from .gaps import fill_gaps
from .request import Request
from .schema import Schema, check_alignment
from .sites import Sites
from .tables import Table, column_names, refuse_classes

FEWEST_SITES = 3
TRENDS = None, "linear", "shrunk", "flexible"


@dataclass(frozen=True)
class Readings:
    """All that a likelihood needs of some observations. It takes any index, and so broadcasts against components."""

    y: Tensor
    relative_noise: Tensor
    size: Tensor | None = None
    censored: Tensor | None = None

    def __getitem__(self, rows: Any) -> "Readings":
        return replace(self, **{name: field[rows] for name, field in vars(self).items() if field is not None})

    @property
    def weights_in_total(self) -> Tensor:
        """Where a total is checked, no row counts for more than twice the mean size, or its noise would decide."""
        return torch.ones_like(self.y) if self.size is None else (2 * self.size.mean() / self.size).clamp_max(1)


@dataclass(frozen=True)
class Observations:
    """The rows of a training set, as the caller gave them.

    Attributes:
        y: ``[n]``, or ``[n, q]`` for several outcomes. Under co-kriging, what was not measured is NaN. A class
            is its code.
        size: ``[n]``, the trials or exposure of a count.
        censored: ``[n]`` integers: −1 where y is a limit that the value lies below, 1 where above, and otherwise 0.
        rows: ``[n]``, the caller's numbers for these rows, if they are only some of the caller's.
    """

    sites: Sites
    y: Tensor
    schema: Schema
    size: Tensor | None = None
    censored: Tensor | None = None
    rows: Tensor | None = None

    def __getitem__(self, which: Tensor | slice) -> "Observations":
        each = {name: x[which] for name, x in vars(self).items() if isinstance(x, Tensor | Sites)}
        if self.rows is None:
            each["rows"] = torch.arange(len(self.y), device=self.y.device)[which]
        return replace(self, **each)  # type: ignore[arg-type]

    def row_numbers(self, mask: Any) -> np.ndarray:
        """The caller's own, for a mask over these rows."""
        return row_numbers(mask) if self.rows is None else np.unique(self.rows.cpu().numpy()[row_numbers(mask)])

    def describe_rows(self, mask: Any) -> str:
        return name_rows(self.row_numbers(mask))

    def column(self, column: Column) -> Tensor:
        """``[n, k]``, a kernel's column or columns, by name."""
        return self.sites.coords[:, self.schema.columns[column]]

    def array(self, column: Column) -> np.ndarray:
        """`column`, in float64 for NumPy."""
        return self.column(column).detach().cpu().double().numpy()

    def with_coords(self, coords: Tensor) -> "Observations":
        return replace(self, sites=replace(self.sites, coords=coords))

    def with_kernel_covariates(self, covariates: Sequence[KernelCovariate]) -> "Observations":
        """Let kernels see these columns of the design."""
        schema = replace(self.schema, kernel_covariates=tuple(covariates))
        coords = schema.with_covariates(self.column(Place.PLACES), self.sites.X)
        sites, support, points = replace(self.sites, coords=coords), self.sites.support, self.sites.points
        if support is not None:
            places = self.schema.columns[Place.PLACES]
            steps = schema.with_covariates(points.coords[:, places], points.X) - coords[support.owner]
            sites = replace(sites, support=replace(support, steps=steps))
        return replace(self, sites=sites, schema=schema)

    def refuse_averages(self, taker: str, way_out: str) -> None:
        if self.schema.takes_averages:
            raise ValueError(f"{taker} does not take {'polygons' if self.schema.has_areas else 'depth='}; {way_out}")

    def refuse_classes(self, taker: str, way_out: str) -> None:
        if self.schema.classes is not None:
            raise ValueError(f"{taker} does not take a fit of classes or grades; {way_out}")

    def apart(self) -> list["Observations"]:
        """Each of several outcomes, at the rows in which it was measured."""
        found = []
        for name, y in zip(self.schema.outcomes, self.y.unbind(-1), strict=True):
            found.append(replace(self, y=y, schema=replace(self.schema, outcome=name, outcomes=()))[~y.isnan()])
        return found

    @property
    def flat_columns(self) -> slice:
        """Those of the design whose coefficients are not shrunk."""
        return slice(None if self.schema.trend == "linear" else int(self.schema.intercept))

    @property
    def flat_design(self) -> Tensor:
        return self.sites.X[:, self.flat_columns]

    @property
    def readings(self) -> Readings:
        return Readings(self.y, self.sites.relative_noise, self.size, self.censored)

    @property
    def limits(self) -> Tensor | None:
        """If any y is censored: those, with NaN for the others."""
        return None if self.censored is None else self.y.detach().where(self.censored != 0, torch.nan)

    def check_precision(self, dtype: torch.dtype) -> None:
        """Refuse a type that would visibly round the data, as float32 does to map coordinates in metres."""
        for name, values in {"coords": self.sites.coords, "X": self.sites.X, "y": self.y}.items():
            if dtype != values.dtype and values.numel():
                error, spread = (values.to(dtype) - values).abs().amax(0), values.std(0)
                if ((error > 1e-4 * spread) & (spread > 1e-14 * values.abs().amax(0))).any():
                    raise ValueError(f"{dtype} would round away differences in {name}; centre it, or use torch.float64")


def read_data(
    given: Request, groups: Sequence[Any] = (), fewest_sites: int = FEWEST_SITES, classes: Classes | None = None
) -> Observations:
    """Check and convert a training set. The result shares no memory with the input.

    Args:
        groups: The columns of X that have random effects.
        classes: Those of y, if it has any.
    """
    check_option(given.gaps, "gaps", (False, True))
    coords, X, relative_noise = given.coords, given.X, given.relative_noise
    y, measured = fill_gaps(given.y) if given.gaps else (given.y, None)
    check_option(given.intercept, "intercept", (True, False))
    check_option(given.trend, "trend", TRENDS)
    dtype = torch.float64 if given.dtype is None else given.dtype
    check_option(dtype, "dtype", (torch.float64, torch.float32))
    device = given.find_device()
    check_alignment(coords=coords, y=y, X=X, relative_noise=relative_noise, time=given.time, depth=given.depth)
    if classes is not None:
        y = classes.read(y)
    elif given.family != "binomial":
        refuse_classes(given.y)
    schema, outcome = Schema.of_coords(coords, given.lonlat, given.time, given.depth), _learn_outcome(y)
    if X is None and groups:
        raise ValueError(f"Random({groups[0]!r}) takes a column of X, but X is not given")
    if X is not None:
        schema = schema.with_given_covariates(Table.learn(X, "X", categorical=True, groups=groups))
    several = tuple(outcome.names) if len(outcome.names) > 1 else ()
    name = "y" if several else "".join(column_names(given.y, "y")[:1]) or "y"
    schema = replace(schema, outcome=name, outcomes=several, intercept=given.intercept)
    sites = schema.read(coords, X, relative_noise, given.time, given.depth)
    values = schema.read_outcome(y, sites)
    if len(sites) < fewest_sites:
        raise ValueError(f"coords has {len(sites)} sites; a fit needs at least {fewest_sites}")
    trend = (given.trend or "flexible") if schema.covariates.encoded_names else "linear"
    if classes is not None:
        schema = replace(schema, classes=classes, outcomes=() if classes.ordered else tuple(classes.names))
    data = Observations(sites, values, replace(schema, trend=trend))
    data.check_precision(dtype)
    if measured is not None:
        data = replace(data, y=values.where(measured.to(values.device), torch.nan))
    return snapshot(data, device, dtype)


def _learn_outcome(y: Any) -> Table:
    try:
        table = Table.learn(y, "y")
        if len(table.names) > 1:
            table.read(y, "y")
    except MissingValues as error:
        if np.ndim(y) < 2 or np.shape(y)[1] < 2:
            raise
        raise ValueError(
            f"{error}. If some outcomes were not measured at some sites, fit can take that with gaps=True"
        ) from None
    return table
