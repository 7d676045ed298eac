"""Sites and observations, in the one form that the rest of the package works with."""

import re
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any, Self

import narwhals.stable.v2 as nw
import torch
from torch import Tensor

from ..runtime.tensors import snapshot
from .arrays import as_tensor, check_option, describe_rows, find_device
from .tables import Table, column_names

_MIN_SITES = 3
_EARTH_RADIUS = 6371.0088  # km, the mean radius
_LONGITUDE = re.compile(r"longitude|(?<![a-z])(lon|long|lng)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"latitude|(?<![a-z])lat(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Sites:
    """Places: ``coords`` [n, d], the design matrix ``X`` [n, p] with any intercept, and ``relative_noise`` [n]."""

    coords: Tensor
    X: Tensor
    relative_noise: Tensor

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, rows: slice | Tensor) -> "Sites":
        return Sites(self.coords[rows], self.X[rows], self.relative_noise[rows])


@dataclass(frozen=True)
class Schema:
    """How a fit read its input, so that new sites are read in the same way."""

    coords: Table
    covariates: Table
    outcome: str
    intercept: bool
    lonlat: bool

    @classmethod
    def of_coords(cls, coords: Any, lonlat: bool) -> "Schema":
        """The schema of coordinates alone."""
        check_option(lonlat, "lonlat", (False, True))
        axes = Table.learn(coords, "coords")
        if not axes.names:
            raise ValueError("coords has 0 columns; it needs at least 1")
        if lonlat:
            _check_order(axes.names)
        return cls(axes, Table([], False, {}), "y", False, lonlat)

    @property
    def coefficient_names(self) -> list[str]:
        return ["intercept"] * self.intercept + self.covariates.encoded_names

    def read_coords(self, coords: Any, argument: str = "coords") -> Tensor:
        points = self.coords.read(coords, argument)
        if self.lonlat and not self.coords.named:  # otherwise the columns were picked by name
            _check_order(column_names(coords, argument))
        return _on_sphere(points) if self.lonlat else points

    def read(self, coords: Any, X: Any, relative_noise: Any, *, trend: bool = True) -> Sites:
        """Sites in float64. Without `trend` the design matrix is zero, and X may be left out."""
        check_alignment(coords=coords, X=X, relative_noise=relative_noise)
        points = self.read_coords(coords)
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
        return Sites(points, design * trend, noise)

    def read_outcome(self, y: Any, sites: Sites) -> Tensor:
        return _vector(y, "y", sites.coords)


@dataclass(frozen=True)
class Readings:
    """The outcome as the caller gave it. Each field is ``[n]``.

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
    """A Gaussian problem: the observations ``y`` [n] at their sites, on the model's scale.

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
    check_alignment(coords=coords, y=y, X=X, relative_noise=relative_noise)
    schema, outcome = Schema.of_coords(coords, given.lonlat), Table.learn(y, "y")
    covariates = schema.covariates if X is None else Table.learn(X, "X", categorical=True)
    schema = replace(
        schema, covariates=covariates, outcome=outcome.names[0] if outcome.named else "y", intercept=given.intercept
    )
    sites = schema.read(coords, X, relative_noise)
    values = schema.read_outcome(y, sites)
    if len(sites) < _MIN_SITES:
        raise ValueError(f"coords has {len(sites)} sites; a fit needs at least {_MIN_SITES}")
    data = Data(sites, values, schema)
    data.check_precision(dtype)
    return snapshot(data, device, dtype)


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
