"""Sites and observations, in the one form that the rest of the package works with."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Number
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import snapshot
from .arrays import MissingValues, as_tensor, check_option, describe_rows, find_device
from .tables import Table, column_names
from .times import Clock

_MIN_SITES = 3
_EARTH_RADIUS = 6371.0088  # km, the mean radius
_LONGITUDE = re.compile(r"longitude|(?<![a-z])(lon|long|lng)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"latitude|(?<![a-z])lat(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Sites:
    """Places: ``coords`` [n, d], the design matrix ``X`` [n, p] with any intercept, and ``relative_noise`` [n].

    `coords` is all that a kernel sees: space, then any time, then for varying coefficients a column of ones and the
    standardised covariates.
    """

    coords: Tensor
    X: Tensor
    relative_noise: Tensor

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, rows: slice | Tensor) -> "Sites":
        return Sites(self.coords[rows], self.X[rows], self.relative_noise[rows])


@dataclass(frozen=True)
class Schema:
    """How a fit read its input, so that new sites are read in the same way.

    Attributes:
        outcomes: The names of y's columns, if it has several.
        varying: For each coefficient that varies, its position in the design, and its column's mean and spread.
    """

    coords: Table
    covariates: Table
    outcome: str
    intercept: bool
    lonlat: bool
    clock: Clock | None = None
    outcomes: Sequence[str] = ()
    varying: Sequence[tuple[int, float, float]] = ()

    @property
    def space(self) -> int:
        """The number of a kernel's columns that are space."""
        return len(self.coords.names) + self.lonlat

    @property
    def places(self) -> int:
        """And of those that are space or time."""
        return self.space + (self.clock is not None)

    @classmethod
    def of_coords(cls, coords: Any, lonlat: bool, time: Any = None) -> "Schema":
        """The schema of coordinates alone."""
        check_option(lonlat, "lonlat", (False, True))
        axes = Table.learn(coords, "coords")
        if not axes.names:
            raise ValueError("coords has 0 columns; it needs at least 1")
        if lonlat:
            _check_order(axes.names)
        return cls(axes, Table([], False, {}), "y", False, lonlat, None if time is None else Clock.learn(time))

    @property
    def coefficient_names(self) -> list[str]:
        return ["intercept"] * self.intercept + self.covariates.encoded_names

    def read_coords(self, coords: Any, argument: str = "coords") -> Tensor:
        points = self.coords.read(coords, argument)
        if self.lonlat and not self.coords.named:  # otherwise the columns were picked by name
            _check_order(column_names(coords, argument))
        return _on_sphere(points) if self.lonlat else points

    def read_places(self, coords: Any, time: Any, names: tuple[str, str] = ("coords", "time")) -> Tensor:
        if (time is None) != (self.clock is None):
            raise ValueError(
                f"{names[1]} is needed, since the data has times"
                if time is None
                else f"{names[1]} is given, but the data has no times"
            )
        check_alignment(**dict(zip(names, (coords, time), strict=True)))
        points = self.read_coords(coords, names[0])
        if self.clock is None:
            return points
        return torch.column_stack([points, self.clock.read(time, len(points), names[1]).to(points)])

    def read(self, coords: Any, X: Any, relative_noise: Any, time: Any = None, *, trend: bool = True) -> Sites:
        """Sites in float64. Without `trend` the design matrix is zero, and X may be left out."""
        check_alignment(coords=coords, X=X, relative_noise=relative_noise, time=time)
        points = self.read_places(coords, time)
        n = len(points)
        if X is not None:
            design = _with_rows(self.covariates.read(X, "X"), "X", points)
        elif self.covariates.names and trend:
            raise ValueError(f"X has 0 columns, but the fit used {len(self.covariates.names)}: {self.covariates.names}")
        else:
            design = points.new_zeros(n, len(self.covariates.encoded_names))
        design = torch.cat([points.new_ones(n, int(self.intercept)), design], 1)
        noise = points.new_ones(n)
        if relative_noise is not None:
            noise = read_each(relative_noise, "relative_noise", points)
            if (noise < 0).any():
                raise ValueError(f"relative_noise must be 0 or greater; see {describe_rows(noise < 0)}")
        if self.varying:  # without X, the varying covariates are at their means
            loadings = [(design[:, j] - mean) / spread * (X is not None) for j, mean, spread in self.varying]
            points = torch.column_stack([points, torch.ones_like(noise), *loadings])
        return Sites(points, design * trend, noise)

    def coefficient_sites(self, coords: Any, time: Any) -> Sites:
        """For each place and then each varying coefficient, a site whose signal is that coefficient."""
        points, count = self.read_places(coords, time), len(self.varying)
        columns, _, spreads = zip(*self.varying, strict=True)
        loadings = torch.nn.functional.pad(points.new_tensor(spreads).reciprocal().diag(), (1, 0))
        design = points.new_ones(len(self.coefficient_names)).diag()[list(columns)]
        points = torch.cat([points.repeat_interleave(count, 0), loadings.repeat(len(points), 1)], 1)
        return Sites(points, design.repeat(len(points) // count, 1), points.new_ones(len(points)))

    def read_outcome(self, y: Any, sites: Sites) -> Tensor:
        """``[n]``, or ``[n, q]`` for several outcomes."""
        if not self.outcomes:
            return _vector(y, "y", sites.coords)
        return _with_rows(Table.learn(y, "y").read(y, "y"), "y", sites.coords)


@dataclass(frozen=True)
class Readings:
    """The outcome as the caller gave it. Each field is ``[n]``, but several outcomes make y ``[n, q]``.

    Attributes:
        size: The trials or exposure of a count.
        censored: Where y is a limit that the value lies below.
        guess: For pseudo-data, a first value on the model's scale, from which the default prior is made.
    """

    y: Tensor
    relative_noise: Tensor
    size: Tensor | None = None
    censored: Tensor | None = None
    guess: Tensor | None = None

    def __getitem__(self, rows: Any) -> "Readings":
        return replace(self, **{name: field[rows] for name, field in vars(self).items() if field is not None})


@dataclass(frozen=True)
class Data:
    """A Gaussian problem: the observations ``y``, [n] or [n, q], at their sites, on the model's scale.

    Attributes:
        original: What a family made them from, if they are not the caller's own.
        known_noise: ``[n]``, a variance that adds to the nugget, and does not scale with the sill.
    """

    sites: Sites
    y: Tensor
    schema: Schema
    original: Readings | None = None
    known_noise: Tensor | None = None

    def __getitem__(self, rows: Tensor) -> "Data":
        original = None if self.original is None else self.original[rows]
        known_noise = None if self.known_noise is None else self.known_noise[rows]
        return Data(self.sites[rows], self.y[rows], self.schema, original, known_noise)

    @property
    def readings(self) -> Readings:
        return self.original or Readings(self.y, self.sites.relative_noise)

    @property
    def pseudo(self) -> bool:
        """Whether y and its noise stand in for a likelihood that is not Gaussian, and are found by iteration."""
        return self.readings.guess is not None

    def check_precision(self, dtype: torch.dtype) -> None:
        """Refuse a type that would visibly round the data, as float32 does to map coordinates in metres."""
        for name, values in {"coords": self.sites.coords, "X": self.sites.X, "y": self.y}.items():
            if dtype != values.dtype and values.numel():
                error, spread = (values.to(dtype) - values).abs().amax(0), values.std(0)
                if ((error > 1e-4 * spread) & (spread > 1e-14 * values.abs().amax(0))).any():
                    raise ValueError(f"{dtype} would round away differences in {name}; centre it, or use torch.float64")


@dataclass(frozen=True, kw_only=True)
class Given:
    """The arguments of `fit` that describe a training set, unchecked, as the caller gave them."""

    coords: Any
    y: Any
    X: Any = None
    family: str = "gaussian"
    trials: Any = None
    exposure: Any = None
    censored: Any = None
    time: Any = None
    varying: Any = None
    intercept: bool = True
    lonlat: bool = False
    relative_noise: Any = None
    device: torch.device | str | None = None
    dtype: torch.dtype | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """For a function that has further arguments of its own."""
        return cls(**{name: value for name, value in arguments.items() if name in cls.__dataclass_fields__})


def read_data(given: Given) -> Data:
    """Check and convert a training set. The result shares no memory with the input."""
    coords, y, X, relative_noise = given.coords, given.y, given.X, given.relative_noise
    check_option(given.intercept, "intercept", (True, False))
    dtype = torch.float64 if given.dtype is None else given.dtype
    check_option(dtype, "dtype", (torch.float64, torch.float32))
    device = find_device(given.device, coords, y, X, relative_noise)
    check_alignment(coords=coords, y=y, X=X, relative_noise=relative_noise, time=given.time)
    schema, outcome = Schema.of_coords(coords, given.lonlat, given.time), _learn_outcome(y)
    covariates = schema.covariates if X is None else Table.learn(X, "X", categorical=True)
    several = tuple(outcome.names) if len(outcome.names) > 1 else ()
    name = outcome.names[0] if outcome.named and len(outcome.names) == 1 else "y"
    schema = replace(schema, covariates=covariates, outcome=name, outcomes=several, intercept=given.intercept)
    sites = schema.read(coords, X, relative_noise, given.time)
    if given.varying is not None and len(sites) >= _MIN_SITES:
        schema = replace(schema, varying=_read_varying(given.varying, schema, sites.X.detach()))
        sites = schema.read(coords, X, relative_noise, given.time)
    values = schema.read_outcome(y, sites)
    if len(sites) < _MIN_SITES:
        raise ValueError(f"coords has {len(sites)} sites; a fit needs at least {_MIN_SITES}")
    data = Data(sites, values, schema)
    data.check_precision(dtype)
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
            f"{error}. Several outcomes must all be measured at every site; or else put the columns in long form with "
            "time=, or fit one outcome with the others as covariates"
        ) from None
    return table


def _read_varying(varying: Any, schema: Schema, design: Tensor) -> tuple[tuple[int, float, float], ...]:
    """A categorical column's dummies all vary."""
    table, found = schema.covariates, list[tuple[int, float, float]]()
    for column in varying if isinstance(varying, Iterable) and not isinstance(varying, str) else [varying]:
        position = isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < len(table.names)
        if not (position or (isinstance(column, str) and column in table.names)):
            raise ValueError(f"varying takes names or positions of the columns of X, {table.names}; got {column!r}")
        index = int(column) if position else table.names.index(column)
        first, last = (len(replace(table, names=table.names[:end]).encoded_names) for end in (index, index + 1))
        for j in range(schema.intercept + first, schema.intercept + last):
            if design[:, j].amin() == design[:, j].amax() or j in [taken for taken, *_ in found]:
                raise ValueError(f"varying has the column {table.names[index]!r}, which is constant or listed twice")
            found.append((j, design[:, j].mean().item(), design[:, j].std(correction=0).item()))
    return tuple(found)


def check_alignment(**values: Any) -> None:
    """Rows are matched by position, so pandas inputs must agree on what their rows are."""
    indexed = [(name, value.index) for name, value in values.items() if _is_pandas(value)]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if len(index) == len(reference) and not index.equals(reference):
            raise ValueError(f"the pandas indexes of {first} and {name} disagree; align them, or pass arrays")


def _is_pandas(value: Any) -> bool:
    return nw.dependencies.is_pandas_like_dataframe(value) or nw.dependencies.is_pandas_like_series(value)


def _with_rows(tensor: Tensor, name: str, points: Tensor) -> Tensor:
    if len(tensor) != len(points):
        raise ValueError(f"{name} has {len(tensor)} rows, but coords has {len(points)}")
    return tensor.to(points.device)


def _vector(value: Any, name: str, points: Tensor) -> Tensor:
    table = Table.learn(value, name)
    if len(table.names) != 1:
        raise ValueError(f"{name} has {len(table.names)} columns; it must have shape [n] or [n, 1]")
    return _with_rows(table.read(value, name), name, points)[:, 0]


def read_each(value: Any, name: str, points: Tensor) -> Tensor:
    """``[n]``, from a vector, or from one number for all the points."""
    if isinstance(value, Number) or getattr(value, "shape", None) == ():
        return as_tensor(value, name).to(points.device).repeat(len(points))
    return _vector(value, name, points)


def names_degrees(names: list[str]) -> list[str]:
    """The first name that means longitude, and the first that means latitude."""
    return [name for word in (_LONGITUDE, _LATITUDE) for name in [x for x in names if word.search(x)][:1]]


def _check_order(names: list[str]) -> None:
    if names and (names[0].lower().startswith("lat") or _LATITUDE.search(names[0])):
        raise ValueError(f"lonlat=True takes longitude first, but the columns {names} look swapped")


def _on_sphere(degrees: Tensor) -> Tensor:
    """Points in space, in kilometres, then any further columns. All kernels suit chords; many fail on arcs."""
    if degrees.shape[1] < 2:
        raise ValueError("lonlat=True needs at least 2 columns, longitude and latitude; coords has 1")
    if (bad := degrees[:, 0].abs() > 360).any():
        raise ValueError(f"coords has longitudes beyond ±360 ({describe_rows(bad)}); lonlat=True takes degrees")
    if (bad := degrees[:, 1].abs() > 90).any():
        raise ValueError(f"coords has latitudes beyond ±90 ({describe_rows(bad)}); are the columns swapped?")
    # One place must give one point, however it is spelt, or repeated sites would go unnoticed.
    longitude, latitude = (degrees[:, 0] % 360).deg2rad(), degrees[:, 1].deg2rad()
    ring = latitude.cos() * (degrees[:, 1].abs() < 90)
    unit = torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], 1)
    return torch.cat([_EARTH_RADIUS * unit, degrees[:, 2:]], 1)
