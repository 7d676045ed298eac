"""Small objects as records of named fields, in both directions. No name in a file is ever imported."""

from functools import partial
from typing import Any

import numpy as np

from ..inputs import Place
from ..solvers import Exact, Vecchia
from ..terms.factor import FACTORS, Factor
from ..terms.form import Parameter
from ..trends import OfOutcome, Random, Season, Smooth
from ..trends.levels import Levels
from ..trends.nystrom import Nystrom
from ..trends.occasions import TimeLevels
from ..trends.season import Cycle, Drift
from ..trends.slopes import Slopes
from ..trends.standard import Standard
from ..trends.surfaces import Surfaces, Warp
from ..trends.tendency import Ramp, Walk
from .archive import Carried, Document

_BASIS = "label", "covariates", "slopes"
RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "Exact": (Exact, ()),
    "Vecchia": (Vecchia, ("neighbors", "axes_rows")),
    "Parameter": (Parameter, ("centre", "width", "reach")),
    "Smooth": (Smooth, ("columns", "variance")),
    "Random": (Random, ("column", "variance")),
    "Season": (Season, ("period", "variance")),
    "Slopes": (Slopes, (*_BASIS, "standard", "directions", "scale")),
    "Surfaces": (Surfaces, (*_BASIS, "warp", "process", "goes_on")),
    "Levels": (Levels, (*_BASIS, "group")),
    "Ramp": (Ramp, (*_BASIS, "time", "middle", "span")),
    "Walk": (Walk, (*_BASIS, "time", "middle", "span")),
    "TimeLevels": (TimeLevels, (*_BASIS, "time", "times")),
    "Cycle": (Cycle, (*_BASIS, "period", "time")),
    "Drift": (Drift, (*_BASIS, "period", "time", "centre", "unit", "process")),
    "OfOutcome": (OfOutcome, (*_BASIS, "basis", "outcome", "mark", "centre")),
    "Standard": (Standard, ("references", "mean", "weight", "intercept")),
    "Warp": (Warp, ("matrix", "knots", "values")),
    "Nystrom": (Nystrom, ("centres", "root", "mean", "usual")),
}
_TYPES = {kind: name for name, (kind, _) in RECORDS.items()}


def pick(source: object, *names: str) -> Document:
    return {name: getattr(source, name) for name in names}


def is_ours(value: object) -> bool:
    return type(value).__module__.startswith("torchstack.")


def encode(value: Any) -> Any:
    """One of the `RECORDS`, a factor, a column, a plain value, or a sequence of those."""
    if isinstance(value, list | tuple):
        return [encode(x) for x in value]
    if isinstance(value, Place):
        return {"type": "Place", "name": value.value}
    if isinstance(value, (Factor, *_TYPES)):
        return _record(value) if is_ours(value) else Carried(value, partial(_record, value))
    return value


def _record(value: Any) -> Document:
    """A user's subclass of one of the `RECORDS` is written as that one."""
    if isinstance(value, Factor):
        attributes = {name: encode(_checked(x)) for name, x in vars(value).items()}
        return {"type": "Factor", "name": value.saved_name(), "attributes": attributes}
    name = next(_TYPES[kind] for kind in type(value).__mro__ if kind in _TYPES)
    return {"type": name} | {field: encode(getattr(value, field)) for field in RECORDS[name][1]}


def _checked(attribute: Any) -> Any:
    if isinstance(attribute, list | tuple):
        return [_checked(x) for x in attribute]
    if not isinstance(attribute, None | int | float | str | np.generic | Place | Parameter | Factor):
        raise TypeError(
            f"a factor holds {attribute!r:.60}, which cannot be saved; keep only numbers and text in its attributes"
        )
    return attribute


def decode(value: Any) -> Any:
    """The inverse of `encode`. What a pickle carried is whole already."""
    if isinstance(value, list):
        return tuple(decode(x) for x in value)
    if not isinstance(value, dict):
        return value
    if value["type"] == "Place":
        return Place(value["name"])
    if value["type"] == "Factor":
        if value["name"] not in FACTORS:
            name = value["name"].removeprefix("user.")
            raise ValueError(f"the file has a term with the factor {name}; define or import that class before loading")
        kind, fields = FACTORS[value["name"]], value["attributes"]
    else:
        kind, names = RECORDS[value["type"]]
        fields = {name: value[name] for name in names}
    made = object.__new__(kind)  # a constructor takes a user's arguments, which may not be the fields
    vars(made).update({name: decode(x) for name, x in fields.items()})
    return made
