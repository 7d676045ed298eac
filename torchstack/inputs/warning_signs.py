"""Data that can be fitted, but is probably not what its owner meant. A fit warns of each, and its summary again."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from .columns import Place
from .copies import find_copies
from .directions import names_degrees
from .least_squares import empty_levels, null_space
from .observations import Observations
from .schema import Schema
from .wild_values import SMALLEST_CODE, find_giants, find_wild, is_no_data_code, stragglers
from .working import Working

_STRAY = 20  # a stray site is this many times as far from the middle as any other
_FEWEST_SITES = 20


def data_warnings(working: Working, covariates: bool = True) -> list[str]:
    """All of them. Without `covariates`, X is taken as it is: a network's features may well be dead or alike."""
    return [*row_warnings(working.observations, covariates), *outcome_warnings(working)]


def row_warnings(data: Observations, covariates: bool = True) -> list[str]:
    """Those that do not depend on the scale on which y is modelled."""
    found = [
        collinearity(data) if covariates else None,
        _outcome_as_covariate(data) if covariates else None,
        _degrees(data),
        _stray_sites(data),
        *_spellings(data.schema),
        *(_no_data_codes(data) if covariates else ()),
        _copies(data),
    ]
    return [message for message in found if message]


def outcome_warnings(working: Working) -> list[str]:
    """Those about y, chiefly on the model's scale."""
    data, wild = working.observations, find_wild(working)
    if not working.values.equal(data.y):
        wild |= find_giants(data)
    if not wild.any():
        return []
    y = data.y.detach().cpu().double().numpy()
    rows = data.describe_rows(wild.reshape(len(y), -1).any(1))
    where = f" in {data.schema.outcomes[wild.nonzero()[1][0]]!r}" if y.ndim > 1 else ""
    other_family = ", or use family='student'" if working.direct else ""
    values = "value" if wild.sum() == 1 else "values"
    return [
        f"y has {wild.sum()} wild {values}, such as {y[wild][0]:g}{where} ({rows}); "
        f"drop no-data codes and errors, or give those rows a large relative_noise{other_family}"
    ]


def collinearity(data: Observations) -> str | None:
    X, schema = data.sites.X.detach().cpu().double().numpy(), data.schema
    if schema.trend != "linear":  # shrinkage is meant for such columns
        return None
    involved = (np.abs(null_space(np.r_[X, empty_levels(data)[1]])) > 1e-9).any(0)
    names = ", ".join(name for name, flag in zip(schema.coefficient_names, involved, strict=True) if flag)
    return f"X has collinear columns ({names}); only the prior tells their coefficients apart" if names else None


def _outcome_as_covariate(data: Observations) -> str | None:
    """As when a whole table is passed as X."""
    schema = data.schema
    if not schema.covariates.named or schema.outcome not in schema.covariates.encoded_names or data.y.ndim > 1:
        return None
    if not data.sites.X[:, schema.coefficient_names.index(schema.outcome)].equal(data.y):
        return None
    return f"X column {schema.outcome!r} is y itself, so the fit only seems to predict; drop it from X"


def _degrees(data: Observations) -> str | None:
    names = names_degrees(data.schema.coords.names)
    if data.schema.lonlat or len(names) < 2:
        return None
    if data.sites.coords[:, [data.schema.coords.names.index(name) for name in names]].abs().max() > 360:
        return None
    return (
        f"coords has the columns {data.schema.coords.names}, but its distances are planar; "
        "pass lonlat=True with longitude first, or rename the columns if you mean that"
    )


def _stray_sites(data: Observations) -> str | None:
    """A place that was not recorded is often (0, 0)."""
    places = data.array(Place.SPACE)
    distances = np.linalg.norm(places - np.median(places, 0), axis=1)
    distinct = np.unique(distances)
    if len(distinct) < _FEWEST_SITES or not (strays := distances > _STRAY * distinct[-4]).any():
        return None
    return (
        f"coords has sites far from all the others ({data.describe_rows(strays)}); "
        "check them for missing or swapped coordinates"
    )


def plain_spelling(level: str) -> str:
    """Without differences of case, width, spaces, or full stops outside numbers. A decimal has float32's digits."""
    text = unicodedata.normalize("NFKC", level).casefold()
    if re.fullmatch(r"-?\d+\.\d+", text):
        return f"{float(text):.7g}" if len(text) > 12 else text
    return "".join(re.sub(r"(?<!\d)[.。]|[.。](?!\d)", "", text).split())


def _spellings(schema: Schema) -> list[str]:
    found = []
    for name, levels in (schema.covariates.levels | schema.covariates.groups).items():
        alike = defaultdict(list)
        for level in levels:
            alike[plain_spelling(level)].append(repr(level))
        if pairs := [" and ".join(spellings) for spellings in alike.values() if len(spellings) > 1]:
            found.append(
                f"X column {name!r} has levels that differ only in case or spaces, or in stops ({'; '.join(pairs)}); "
                "spell them alike if they are one class"
            )
    return found


def _no_data_codes(data: Observations) -> list[str]:
    found, X = [], data.sites.X.detach().cpu().double().numpy()
    names = data.schema.coefficient_names
    for j in np.flatnonzero(np.abs(X).max(0) >= SMALLEST_CODE):
        name, column = names[j], X[:, j]
        for end in (column.min(), column.max()):
            if is_no_data_code(end) and (rows := stragglers(column) & (column == end)).any():
                found.append(
                    f"X column {name!r} holds {end:g} ({data.describe_rows(rows)}), which looks like a no-data code; "
                    "drop or fill those rows"
                )
    return found


def _copies(data: Observations) -> str | None:
    copies = find_copies(data)
    if not copies.any():
        return None
    return (
        f"the data has exact copies of earlier rows ({data.describe_rows(copies)}; {copies.sum():,} in all), "
        "which count as independent readings; drop them"
    )
