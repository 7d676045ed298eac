"""Which bases a model has."""

from collections.abc import Sequence

from ..inputs import Observations, Working
from .block import Block, TrendTerm
from .by_outcome import owners_of_trends
from .season import Season
from .slopes import slope_blocks

_CALENDAR = "1D", "7D", "365.25D"


def bind_trend_terms(terms: Sequence[TrendTerm], data: Observations) -> tuple[TrendTerm, ...]:
    """Check them against the data, and name their columns."""
    bound = tuple(term.bound(data) for term in terms)
    labels = [term.label for term in bound]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"the term {label!r} is listed twice; drop one")
    return bound


def calendar_cycles(given: Sequence[TrendTerm], data: Observations) -> list[TrendTerm]:
    """Those that a default fit tries: each that the dates span twice, unless it is given."""
    found: list[TrendTerm] = []
    for season in (Season(period) for period in _CALENDAR):
        if season.suits(data) and not any(isinstance(term, Season) and term.is_near(season) for term in given):
            found.append(season)
    return found


def blocks_for(terms: Sequence[TrendTerm], working: Working) -> list[Block]:
    """Those that every candidate has: any shrunk slopes, and then the terms'."""
    found: list[Block] = []
    for owner in owners_of_trends(working):
        own = [] if working.schema.trend == "linear" else slope_blocks(owner.working)
        own += [block for term in terms for block in term.blocks(owner.working.observations)]
        found += map(owner.adopt, own)
    return found
