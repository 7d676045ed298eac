"""Data that can be fitted, but is probably not what its owner meant. A fit refuses or warns of each."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from ..findings import Finding
from .columns import Place
from .copies import find_copies
from .least_squares import empty_levels, null_space
from .observations import Observations
from .schema import Schema
from .wild_values import SMALLEST_CODE, far_codes, find_giants, find_wild, is_no_data_code, stragglers
from .working import Working

_STRAY = 20  # a stray site is this many times as far from the middle as any other
_FEWEST_SITES = 20


def data_findings(working: Working, covariates: bool = True) -> list[Finding]:
    """All of them. Without `covariates`, X is taken as it is: a network's features may well be dead or alike."""
    data = working.observations
    return [*codes_in_outcomes(data), *row_findings(data, covariates), *outcome_findings(working)]


def row_findings(data: Observations, covariates: bool = True) -> list[Finding]:
    """Those that do not depend on the scale on which y is modelled."""
    found = [
        collinearity(data) if covariates else None,
        _outcome_as_covariate(data) if covariates else None,
        _stray_sites(data),
        *_spellings(data.schema),
        *(_codes_in_covariates(data) if covariates else ()),
        _copies(data),
    ]
    return list(filter(None, found))


def outcome_findings(working: Working) -> list[Finding]:
    """Those about y, chiefly on the model's scale."""
    data, wild = working.observations, find_wild(working)
    if not working.values.equal(data.y):
        wild |= find_giants(data)
    if not wild.any():
        return []
    y = data.y.detach().cpu().double().numpy()
    facts = {"count": wild.sum(), "example": y[wild][0], "rows": data.row_numbers(wild.reshape(len(y), -1).any(1))}
    outcome = Finding("in outcome", name=data.schema.outcomes[wild.nonzero()[1][0]]) if y.ndim > 1 else None
    return [Finding("wild values", **facts, outcome=outcome, way_out=Finding("or student") if working.direct else None)]


def collinearity(data: Observations) -> Finding | None:
    X, schema = data.sites.X.detach().cpu().double().numpy(), data.schema
    if schema.trend != "linear":  # shrinkage is meant for such columns
        return None
    involved = (np.abs(null_space(np.r_[X, empty_levels(data)[1]])) > 1e-9).any(0)
    names = [name for name, flag in zip(schema.coefficient_names, involved, strict=True) if flag]
    return Finding("collinear", columns=names) if names else None


def _outcome_as_covariate(data: Observations) -> Finding | None:
    """As when a whole table is passed as X."""
    schema = data.schema
    if not schema.covariates.named or schema.outcome not in schema.covariates.encoded_names or data.y.ndim > 1:
        return None
    if not data.sites.X[:, schema.coefficient_names.index(schema.outcome)].equal(data.y):
        return None
    return Finding("y in X", name=schema.outcome)


def _stray_sites(data: Observations) -> Finding | None:
    """A place that was not recorded is often (0, 0)."""
    places = data.array(Place.SPACE)
    distances = np.linalg.norm(places - np.median(places, 0), axis=1)
    distinct = np.unique(distances)
    if len(distinct) < _FEWEST_SITES or not (strays := distances > _STRAY * distinct[-4]).any():
        return None
    return Finding("stray sites", rows=data.row_numbers(strays))


def plain_spelling(level: str) -> str:
    """Without differences of case, width, spaces, or full stops outside numbers. A decimal has float32's digits."""
    text = unicodedata.normalize("NFKC", level).casefold()
    if re.fullmatch(r"-?\d+\.\d+", text):
        return f"{float(text):.7g}" if len(text) > 12 else text
    return "".join(re.sub(r"(?<!\d)[.。]|[.。](?!\d)", "", text).split())


def _spellings(schema: Schema) -> list[Finding]:
    found = []
    for name, levels in (schema.covariates.levels | schema.covariates.groups).items():
        alike = defaultdict(list)
        for level in levels:
            alike[plain_spelling(level)].append(level)
        if sets := [spellings for spellings in alike.values() if len(spellings) > 1]:
            found.append(Finding("like levels", name=name, sets=sets))
    return found


def codes_in_outcomes(data: Observations) -> list[Finding]:
    y = data.y.detach().cpu().double().numpy().reshape(len(data.y), -1)
    found, names = [], [f"y column {name!r}" for name in data.schema.outcomes] or ["y"]
    for j in range(y.shape[1]):
        if (rows := far_codes(y[:, j])).any():
            found.append(Finding("no-data code", where=names[j], code=y[rows, j][0], rows=data.row_numbers(rows)))
    return found


def _codes_in_covariates(data: Observations) -> list[Finding]:
    found, X = [], data.sites.X.detach().cpu().double().numpy()
    names = data.schema.coefficient_names
    for j in np.flatnonzero(np.abs(X).max(0) >= SMALLEST_CODE):
        where, column = f"X column {names[j]!r}", X[:, j]
        for end in (column.min(), column.max()):
            if is_no_data_code(end) and (rows := stragglers(column) & (column == end)).any():
                found.append(Finding("no-data code", where=where, code=end, rows=data.row_numbers(rows)))
    return found


def _copies(data: Observations) -> Finding | None:
    copies = find_copies(data)
    return Finding("copies", rows=data.row_numbers(copies), count=copies.sum()) if copies.any() else None
