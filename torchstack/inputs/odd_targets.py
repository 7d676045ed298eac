"""Targets that can be predicted, but are probably not what their owner meant."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from ..findings import Finding
from .arrays import describe_rows, row_numbers
from .levels import meaning
from .observations import Observations
from .sites import Sites
from .tables import Table, column_names
from .warning_signs import plain_spelling
from .wild_values import is_no_data_code

_FAR = 2  # diagonals of the data's box
_NEARLY_ALL = 0.98
_FAR_COVARIATE = 5  # times the range of the data's own
_LAYER_VALUES = 30  # distinct ones; fewer may be a scenario, or the years of a forecast
_FEWEST_ROWS = 10  # the range of fewer says little about a covariate


def far_targets(sites: Tensor, targets: Tensor, axes: Callable[[], Tensor]) -> Finding | None:
    """A warning if nearly all targets lie far outside the data's box, along the axes that matter to the kernel."""
    low, high = sites.detach().aminmax(dim=0)
    outside = (targets.detach() - targets.detach().clamp(low, high)).abs()
    # A grid in other units may still start at the origin, inside the data.
    if not (outside > _FAR * (high - low)).any(1).double().mean() > _NEARLY_ALL:
        return None
    size = axes().norm(dim=1)
    reach = _FAR * ((high - low) * size).norm()
    if not (reach > 0) & (((outside * size).norm(dim=1) > reach).double().mean() > _NEARLY_ALL):
        return None
    return Finding("far targets")


def far_covariates(data: Observations, targets: Sites) -> Finding | None:
    """A warning if some target has a covariate far beyond the data's. A no-data code beyond them is refused."""
    if not len(targets) or len(data.y) < _FEWEST_ROWS:
        return None
    low, high, least, most = (
        x.cpu().double().numpy() for X in (data.sites.points.X, targets.X) for x in X.detach().aminmax(dim=0)
    )
    found = []
    for j in np.flatnonzero((least < low) | (most > high)):
        column = targets.X[:, j].detach().cpu().double().numpy()
        beyond = np.abs(column - column.clip(low[j], high[j]))
        rows = (beyond > _FAR_COVARIATE * (high[j] - low[j])) & (high[j] > low[j])
        if np.mean(beyond > high[j] - low[j]) > _NEARLY_ALL and len(np.unique(column)) >= _LAYER_VALUES:
            rows |= (beyond > 0) & (high[j] > low[j])  # a whole layer in other units
        for end in filter(is_no_data_code, (least[j], most[j])):
            if (coded := (column == end) & (beyond > (high[j] - low[j]) / 10)).any():
                raise ValueError(
                    f"X column {data.schema.coefficient_names[j]!r} holds the no-data code {end:g} "
                    f"({describe_rows(coded)}); drop or fill those rows, or for a raster, use rio.write_nodata"
                )
        if rows.any():
            facts = {"name": data.schema.coefficient_names[j], "value": column[(rows * beyond).argmax()]}
            found.append(Finding("far covariate", **facts, rows=row_numbers(rows), low=low[j], high=high[j]))
    return Finding("far covariates", columns=found) if found else None


def _type_of_level(level: str) -> tuple[type, bool]:
    """A time with a zone never equals one without."""
    return type(found := meaning(level)), getattr(found, "tzinfo", None) is None


def check_new_levels(table: Table, X: Any) -> None:
    """Refuse new levels of a random effect, or its absence, where that is probably the fit's own in another form."""
    given = column_names(X, "X") if table.groups and table.named else []
    for name, other in product(set(table.groups) - set(given), given):
        if plain_spelling(name) == plain_spelling(other):
            raise ValueError(f"X has the column {other!r}, and the fit has {name!r}; spell them alike, or leave it out")
    for name, (new, are_all) in table.new_levels(X, "X").items():
        known, start = table.groups[name], f"X column {name!r} has the level"
        spellings = {plain_spelling(level): level for level in known}
        for level in new:
            if (alike := spellings.get(plain_spelling(level))) is not None:
                raise ValueError(f"{start} {level!r}, and the fit has {alike!r}; spell them alike, or rename it")
        is_made_up = len(new) == 1 and (isinstance(meaning(new[0]), str) or new[0].startswith("-"))
        if are_all and not is_made_up and not set(map(_type_of_level, new)) & set(map(_type_of_level, known)):
            raise ValueError(
                f"{start} {new[0]!r}, but the fit's are of another kind, such as {known[0]!r}, so none would get its "
                "effect; give them the fit's labels, or leave the column out for the average level"
            )
