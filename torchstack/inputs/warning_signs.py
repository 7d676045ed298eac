"""Data that can be fitted, but is probably not what its owner meant. A fit warns of each, and its summary again."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import torch
from scipy.special import pdtrc

from .data import Data
from .directions import names_degrees
from .least_squares import empty_levels, null_space
from .repeats import label_rows
from .schema import Schema
from .wild_values import SMALLEST_CODE, find_giants, find_wild, is_no_data_code, stragglers


def data_warnings(data: Data, covariates: bool = True) -> list[str]:
    """All of them. Without `covariates`, X is taken as it is: a network's features may well be dead or alike."""
    return [*row_warnings(data, covariates), *outcome_warnings(data)]


def row_warnings(data: Data, covariates: bool = True) -> list[str]:
    """Those that do not depend on the scale on which y is modelled."""
    found = [
        collinearity(data) if covariates else None,
        _degrees(data),
        *_spellings(data.schema),
        *(_no_data_codes(data) if covariates else ()),
        _copies(data),
    ]
    return [message for message in found if message]


def outcome_warnings(data: Data) -> list[str]:
    """Those about y, chiefly on the model's scale."""
    wild = find_wild(data)
    if data.original is not None and data.y is not data.readings.y:
        wild |= find_giants(data)
    if not wild.any():
        return []
    y = data.readings.y.detach().cpu().double().numpy()
    rows = data.describe_rows(wild.reshape(len(y), -1).any(1))
    where = f" in {data.schema.outcomes[wild.nonzero()[1][0]]!r}" if y.ndim > 1 else ""
    other_family = ", or use family='student'" if data.original is None else ""
    values = "value" if wild.sum() == 1 else "values"
    return [
        f"y has {wild.sum()} wild {values}, such as {y[wild][0]:g}{where} ({rows}); "
        f"drop no-data codes and errors, or give those rows a large relative_noise{other_family}"
    ]


def collinearity(data: Data) -> str | None:
    X, schema = data.sites.X.detach().cpu().double().numpy(), data.schema
    if schema.trend != "linear":  # shrinkage is meant for such columns
        return None
    involved = (np.abs(null_space(np.r_[X, empty_levels(data)[1]])) > 1e-9).any(0)
    names = ", ".join(name for name, flag in zip(schema.coefficient_names, involved, strict=True) if flag)
    return f"X has collinear columns ({names}); only the prior tells their coefficients apart" if names else None


def _degrees(data: Data) -> str | None:
    names = names_degrees(data.schema.coords.names)
    if data.schema.lonlat or len(names) < 2:
        return None
    if data.sites.coords[:, [data.schema.coords.names.index(name) for name in names]].abs().max() > 360:
        return None
    return (
        f"coords has the columns {data.schema.coords.names}, but its distances are planar; "
        "pass lonlat=True with longitude first, or rename the columns if you mean that"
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


def _no_data_codes(data: Data) -> list[str]:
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


def find_copies(data: Data) -> np.ndarray:
    """A mask of the rows that repeat an earlier one, if rounded readings would not agree so often by chance."""
    columns = [x for x in (data.sites.coords, data.sites.X, data.sites.groups) if x is not None]
    copies, site = np.zeros(len(data.y), bool), label_rows(torch.column_stack(columns))
    if site.max() + 1 == len(site) or data.readings.size is not None:  # counts agree by chance
        return copies
    y = data.readings.y.detach().cpu().double().numpy().reshape(len(site), -1)
    y = (y * np.sqrt(np.arange(1, y.shape[1] + 1))).sum(1)  # one number for each row
    values, counts = np.unique(y, return_counts=True)
    floor = y == values[counts.argmax()]
    rows = np.flatnonzero(~floor if np.ptp(site[floor]) else np.ones_like(floor))  # zeros, or a detection limit
    rows = rows[np.lexsort((y[rows], site[rows]))]
    steps, together = np.diff(y[rows]), np.diff(site[rows]) == 0
    tied = together & (steps == 0)
    if not tied.any():
        return copies
    # Sorted readings tie by chance about as often as the resolution is a share of their usual step.
    usual = np.median(steps[together & ~tied]) if (together & ~tied).any() else y.std()
    chance = 2 * together.sum() * np.diff(values).min(initial=np.inf) / (usual or 1)
    copies[rows[1:][tied]] = pdtrc(tied.sum() - 1, min(chance, 1e9)) < 1e-3
    return copies


def _copies(data: Data) -> str | None:
    copies = find_copies(data)
    if not copies.any():
        return None
    return (
        f"the data has exact copies of earlier rows ({data.describe_rows(copies)}; {copies.sum():,} in all), "
        "which count as independent readings; drop them"
    )
