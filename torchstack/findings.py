"""Every warning and suggestion. A check returns a `Finding`, which is data, and only this file turns one into words."""

import inspect
import os
import string
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

_IF_LEFT_OVER = "if that attribute is left over from arithmetic, remove it with drop_attrs(deep=False)"

# A new fit refuses these. One that was stored with them says so in its summary.
_FAULTS_OF_DATA = {
    "no-data code": "{where} holds {code:g} ({rows:rows}), a no-data code that lies far from all its other values; "
    "drop or fill those rows, or if it is a true value, change its last digit",
    "y in X": "X column {name!r} is y itself, so the fit only seems to predict; drop it from X",
    "no absences": "y has presences and no absences, so their chance would be near 1 everywhere; add the places that "
    "were searched in vain, or count the presences in cells and use family='poisson'",
}
_OF_DATA = {
    "wild values": "y has {count} wild value{count:s}, such as {example:g}{outcome} ({rows:rows}); "
    "drop any errors, or give those rows a large relative_noise{way_out}",
    "or student": ", or use family='student'",
    "in outcome": " in {name!r}",
    "collinear": "X has collinear columns ({columns}); only the prior tells their coefficients apart",
    "stray sites": "coords has sites far from all the others ({rows:rows}); "
    "check them for missing or swapped coordinates",
    "like levels": "X column {name!r} has levels that differ only in case or spaces, or in stops ({sets:sets}); "
    "spell them alike if they are one class",
    "copies": "the data has exact copies of earlier rows ({rows:rows}; {count:,} in all), "
    "which count as independent readings; drop them",
    "split stations": "coords has rows that nearly repeat a place at other times ({rows:rows}), which count as "
    "other stations and make the cross-validation optimistic; give each station one set of coordinates",
    "heights": "{argument} has heights, which are not used; "
    "drop them with force_2d(), and pass them in X if they matter",
    "position or name": "{taker} takes {position} as a position, which is the column {name!r}; "
    "write '{position}' for the column of that name",
    "few amounts": "y is above 0 in {count} of its rows, too few to fit the amounts; "
    "they are assumed, so trust only the chance of a zero",
    "among amounts": "where y is above 0, {finding}",
    "all on bounds": "y is on its bounds in nearly every row; family='binomial' suits presence and absence",
    "many on bounds": "y has many values on its bounds, which several outcomes and float32 can place only roughly, "
    "so the intervals may be too narrow; fit each outcome alone, in float64",
    "shares as percentages": "bounds is (0, 100), but no y is above 1; if these are shares, pass bounds=(0, 1)",
    "other columns": "the candidates' terms were fitted to the columns {theirs!r}, but are used for {ours!r}",
    "term held": "the candidates hold the term {label!r} already, and keep their variance; pass variance= to propose",
    "tiny minibatches": "minibatches with fewer than {fewest} rows teach nothing; raise the batch size",
}
_OF_FITS = {
    "of outcome": "for {name!r}, {finding}",
    "of part": "for the {label}, {finding}",
    "stored": "{text}",
    "not factorised": "could not factorise, and gave weight 0 to, {candidates:candidates}",
    "unsettled": "the iteration for the pseudo-data did not converge in {sweeps} sweeps, so the fit may be rough",
    "unsettled sills": "the estimate of the sill did not converge in {steps} steps for candidate {candidates}; "
    "give the candidates sill=",
    "unsettled averages": "the averages did not settle in {steps} linearisations, so the map may not add up to them",
    "unsettled kernels": "the optimiser did not converge for candidate {candidates}, so its ranges and variances may "
    "not be the likeliest; the held-out scores still hold",
    "unsettled weights": "the weights did not converge: their gap of {gap:.1e} is above {tolerance:g}, "
    "so they are not optimal",
    "no structure": "no spatial structure was found: the trend alone predicts held-out sites about as well",
    "lower edge": "all weight is on the edge of the grid, at the smallest {name}; widen it with smaller values",
    "upper edge": "all weight is on the edge of the grid, at the largest {name}; widen it with larger values",
    "high r_hat": "R-hat is above {limit} for {names}; raise warmup_steps and num_samples",
    "few draws": "the effective sample size is below {limit} for {names}; raise num_samples",
    "divergences": "NUTS had {count} divergences; leave num_samples out, so that it adapts, or narrow the priors",
    "wrong total": "the held-out means{outcome} average {predicted:.3g}, but the data's mean is {seen:.3g}, "
    "so the map's means and totals will be off too; {way_out}",
    "of name": " of {name!r}",
    "check candidates": "check the candidates' variances and the prior, or leave them out to stack other noise",
    "narrow priors": "narrow the priors of the variances, or use fit, which stacks other noise",
    "check family": "check the intercept and the folds, or try family='auto'",
}
_OF_TARGETS = {
    "far targets": "the targets lie far outside the data, where the map is only the trend; "
    "check that they have the fit's units, coordinate system and order of columns",
    "far covariates": "{columns:columns}; predictions there mean little, so check for other units",
    "far covariate": "X column {name!r} holds {value:g} ({rows:rows}), "
    "but the data's values run from {low:g} to {high:g}",
    "missed stations": "most targets lie right beside a station but not on it ({rows:rows}), and so lack its own "
    "effect; if they are the stations, pass the coordinates that the fit had",
    "absurd means": "the mean is more than {times} times the largest reading in {rows:rows} of the targets, since the "
    "model's scale is extrapolated there; check their covariates, times and levels, and trust the medians more than "
    "the means",
    "extrapolated total": "up to {share:.0%} of a total comes from places where X column {name!r} is outside {low:g} "
    "to {high:g}, the range that the means were fitted on, so it may be far too high; "
    "check its units, and leave those places out or clip it to that range",
    "no correlation": "the correlation is undefined, because the prediction or y is constant",
}
_OF_MAPS = {
    "empty totals": "areas has no weight in {rows:rows}, so their totals are 0",
    "empty means": "areas has no weight in {rows:rows}, so their weighted means are NaN",
    "just outside range": "{name} holds {value:g}, just outside its valid range of {low:g} to {high:g}, so those "
    f"cells count as missing; {_IF_LEFT_OVER}",
    "range not followed": "{name} declares a valid range of {low:g} to {high:g}, but runs from {least:g} to {most:g}, "
    "so the range is left out; blank any invalid cells with where(), and remove the range with drop_attrs(deep=False)",
    "code among values": "{name} has the no-data value {code:g} in the midst of its values, and {count:,} cells that "
    f"hold it count as missing; {_IF_LEFT_OVER}",
    "bad range": "{name} has a valid range that is not two numbers, so it is left out; mend or remove that attribute",
    "lost crs": "{name} has lost its CRS, {mapping!r}, and so is taken to be in the fit's; "
    "open its file with decode_coords='all', or use rio.write_crs",
    "unreadable crs": "{name} has a CRS that rioxarray cannot read, and so is taken to be in the fit's; "
    "use rio.write_crs",
}
_SUGGESTIONS = {
    "binary": "y is 0 or 1, which suits family='binomial'",
    "many zeros": "{share:.0%} of y is 0, which suits family='hurdle'{counts}",
    "skewed": "y is skewed, which suits family={family!r}{counts}",
    "or counts": ", or 'poisson' or 'negbin' if these are counts",
    "cycle": "the data has a cycle, which a forecast would lose; try terms=[Season({period!r})]",
}
WORDS = _FAULTS_OF_DATA | _OF_DATA | _OF_FITS | _OF_TARGETS | _OF_MAPS | _SUGGESTIONS


class Finding:
    """One of the kinds in `WORDS`, with its facts. A fact may be another finding, or None to leave a clause out."""

    def __init__(self, kind: str, /, **facts: Any) -> None:
        self.kind, self.facts = kind, facts

    def __str__(self) -> str:
        return _Wording().format(WORDS[self.kind], **self.facts)

    def __repr__(self) -> str:
        return f"Finding({self.kind!r}, **{self.facts})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Finding) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


def _first(items: Sequence[Any], count: int, separator: str, others: str) -> str:
    return separator.join(map(str, items[:count])) + others.format(len(items) - count) * (len(items) > count)


def name_rows(numbers: Any) -> str:
    """``rows 17, 40``."""
    return f"row{'s' * (len(numbers) > 1)} {_first(numbers, 5, ', ', ', …')}"


_FORMATS: dict[str, Any] = {
    "s": lambda count: "" if count == 1 else "s",
    "rows": name_rows,
    "sets": lambda sets: "; ".join(" and ".join(map(repr, own)) for own in sets),
    "columns": lambda found: _first(found, 3, "; ", ", and {:,} more columns are as far out"),
    "candidates": lambda found: _first([f"candidate {g}, {x}" for g, x in found.items()], 5, "; ", "; and {} more"),
}


class _Wording(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec in _FORMATS:
            return _FORMATS[format_spec](value)
        if isinstance(value, list):
            return ", ".join(map(str, value))
        return "" if value is None else format(value, format_spec)


_HAS_WARNED = ContextVar("has_warned", default=False)
_OUR_FRAMES = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)


@contextmanager
def having_warned() -> Iterator[None]:
    """For input that is read a second time. A filter would silence the other threads too."""
    before = _HAS_WARNED.set(True)
    try:
        yield
    finally:
        _HAS_WARNED.reset(before)


def refuse_or_warn(*findings: Finding) -> None:
    """For the data of a new fit."""
    for finding in findings:
        if finding.facts.get("finding", finding).kind in _FAULTS_OF_DATA:
            raise ValueError(str(finding))
    warn(*findings)


def warn(*findings: Finding | None) -> None:
    """Warn of each that there is, pointing at the caller's own line."""
    for finding in () if _HAS_WARNED.get() else filter(None, findings):
        level, frame = 1, inspect.currentframe()
        while frame and (
            frame.f_code.co_filename.startswith(_OUR_FRAMES) or frame.f_globals.get("__name__") == "contextlib"
        ):
            level, frame = level + 1, frame.f_back
        warnings.warn(str(finding), stacklevel=level)
