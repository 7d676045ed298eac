"""A training set, in the one form that the rest of the package works with."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..runtime.tensors import snapshot
from .arrays import MissingValues, check_option, find_device
from .schema import Schema, Sites, check_alignment
from .tables import Table

FEWEST_SITES = 3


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
    fewest_sites: int = FEWEST_SITES  # a minibatch may have fewer

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """For a function that has further arguments of its own."""
        return cls(**{name: value for name, value in arguments.items() if name in cls.__dataclass_fields__})

    def find_device(self) -> torch.device:
        return find_device(self.device, self.coords, self.y, self.X, self.relative_noise)


def read_data(given: Given) -> Data:
    """Check and convert a training set. The result shares no memory with the input."""
    coords, y, X, relative_noise = given.coords, given.y, given.X, given.relative_noise
    check_option(given.intercept, "intercept", (True, False))
    dtype = torch.float64 if given.dtype is None else given.dtype
    check_option(dtype, "dtype", (torch.float64, torch.float32))
    device = given.find_device()
    check_alignment(coords=coords, y=y, X=X, relative_noise=relative_noise, time=given.time)
    schema, outcome = Schema.of_coords(coords, given.lonlat, given.time), _learn_outcome(y)
    covariates = schema.covariates if X is None else Table.learn(X, "X", categorical=True)
    several = tuple(outcome.names) if len(outcome.names) > 1 else ()
    name = outcome.names[0] if outcome.named and len(outcome.names) == 1 else "y"
    schema = replace(schema, covariates=covariates, outcome=name, outcomes=several, intercept=given.intercept)
    sites = schema.read(coords, X, relative_noise, given.time)
    if given.varying is not None and len(sites) >= FEWEST_SITES:
        schema = replace(schema, varying=_read_varying(given.varying, schema, sites.X.detach()))
        sites = schema.read(coords, X, relative_noise, given.time)
    values = schema.read_outcome(y, sites)
    if len(sites) < given.fewest_sites:
        raise ValueError(f"coords has {len(sites)} sites; a fit needs at least {given.fewest_sites}")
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
