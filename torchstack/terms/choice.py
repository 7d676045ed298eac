"""Which terms a model has, and which columns they take."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from ..inputs import Column, KernelCovariate, Observations, Place
from .base import Summand, Term
from .factor import Factor
from .factors import Along, Loading
from .field import Field, NoField
from .over_time import ChangingField, Persistent, Regional, Station
from .validity import check_factors, check_formulas
from .varying import Varying

_AXES = (Place.TIME,), (Place.DEPTH,), (Place.TIME, Place.DEPTH)
# The proposals have those that suit.
DEFAULT_TERMS = [Field(), *map(ChangingField, _AXES), Regional(), Persistent(), Station()]


def list_terms(terms: Any, varying: Any) -> list[Term]:
    """The caller's ``terms=``, after one for each column in ``varying=``."""
    listed = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if terms is None:
        listed = []
    for term in listed:
        if not isinstance(term, Term):
            hint = "; return a factor from the factors() of a Term" if isinstance(term, Factor) else ""
            raise TypeError(f"terms must be a list of terms, such as [torchstack.Varying('depth')]; got {term!r}{hint}")
        if not isinstance(getattr(term, "name", None), str):
            raise TypeError(
                f"the term {type(term).__name__} needs a name for the summary; set name = '...' in its class"
            )
    if varying is None:
        return listed
    columns = varying if isinstance(varying, Iterable) and not isinstance(varying, str) else [varying]
    return [*map(Varying, columns), *listed]


def bind_terms(
    terms: list[Term], data: Observations, proposed: bool, spatial: bool = True
) -> tuple[tuple[Summand, ...], Observations]:
    """All the summands of a model, the field first, and the data with the columns that they need."""
    defaults = [term for term in DEFAULT_TERMS if term.suits(data)] if proposed else [Field()]
    if not spatial:
        defaults = [NoField(), *(term for term in defaults[1:] if not isinstance(term, Persistent))]
    covariates: dict[int, KernelCovariate] = {}  # by their positions in the design
    summands: list[Summand] = []
    for term in [*defaults, *terms]:
        summand = term.summand(proposed)
        for columns in _columns(summand, data):
            prefix = f"{len(summands)}."
            factors = tuple(
                factor.bound(_register(column, factor, data, covariates), f"{prefix}{j}.")
                for j, (factor, column) in enumerate(zip(summand.factors, columns, strict=True))
            )
            summands.append(replace(summand, factors=factors, prefix=prefix))
    data = data.with_kernel_covariates(list(covariates.values())) if covariates else data
    labels = [label_term(summand.name, summand.covariates, data) for summand in summands]
    for label in labels:
        if labels.count(label) > 1 or label == "nugget":
            raise ValueError(f"the term {label!r} is listed twice, or the model has it already; drop or rename one")
    check_formulas(summands, data)
    return tuple(summands), data


def label_term(name: str, covariates: Iterable[int], data: Observations) -> str:
    """A term's name, with those of its covariates: ``varying (depth)``."""
    names = [data.schema.kernel_covariate_names[j] for j in covariates]
    return f"{name} ({', '.join(names)})" if names else name


def _columns(summand: Summand, data: Observations) -> Iterator[tuple[Column, ...]]:
    """Each way to give the factors their columns. Here a number is a position in the design matrix."""
    check_factors(summand.factors, summand.name)
    for columns in product(*(_choices(factor, summand.name, data) for factor in summand.factors)):
        if len(set(columns)) < len(columns):
            raise ValueError(f"two factors of the term {summand.name!r} take the same column; join them in one formula")
        yield columns


def _choices(factor: Factor, name: str, data: Observations) -> list[Column]:
    """A factor's column; or for a `Loading` of a categorical column, each of its dummies."""
    schema, column, kind = data.schema, factor.column, type(factor).__name__
    if isinstance(factor, Along | Loading) and column is Place.SPACE:
        raise ValueError(f"{kind} takes one column, so it cannot take SPACE; use OverSpace, or put a coordinate in X")
    if column in (Place.TIME, Place.DEPTH) and column not in schema.columns.axes:
        raise ValueError(f"the term {name!r} needs {column.value}s; pass {column.value}=")
    if isinstance(column, Place):
        return [column]
    own_name, positions = schema.find_covariate(column, name)
    if own_name in schema.covariates.groups:
        raise ValueError(f"the term {name!r} cannot take the column {own_name!r}, which has a Random term; drop one")
    if own_name in schema.covariates.levels and not isinstance(factor, Loading):
        raise ValueError(f"the term {name!r} needs numbers for its {kind}, but the column {own_name!r} is categorical")
    design = data.sites.X.detach()
    if not positions or any(design[:, j].amin() == design[:, j].amax() for j in positions):
        raise ValueError(f"{name} has the column {own_name!r}, which is constant; drop that term")
    return list(positions)


def _register(column: Column, factor: Factor, data: Observations, covariates: dict[int, KernelCovariate]) -> Column:
    """Add a column of the design to the kernel's covariates, and return its position among them."""
    if isinstance(column, Place):
        return column
    if column not in covariates:
        values = data.sites.X[:, column].detach().double()
        covariates[column] = KernelCovariate(column, values.mean().item(), values.std(correction=0).item(), False)
    if isinstance(factor, Loading):
        covariates[column] = covariates[column]._replace(varies=True)
    return list(covariates).index(column)
