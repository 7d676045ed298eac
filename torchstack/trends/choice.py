"""Which bases a model has."""

from collections.abc import Sequence

from ..inputs import Observations, Working
from .block import Block, TrendTerm
from .slopes import slope_blocks


def bind_trend_terms(terms: Sequence[TrendTerm], data: Observations) -> tuple[TrendTerm, ...]:
    """Check them against the data, and name their columns."""
    bound = tuple(term.bound(data) for term in terms)
    labels = [term.label for term in bound]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"the term {label!r} is listed twice; drop one")
    return bound


def blocks_for(terms: Sequence[TrendTerm], working: Working) -> list[Block]:
    """Those that every candidate has: any shrunk slopes, and then the terms'."""
    slopes = [] if working.schema.trend == "linear" else slope_blocks(working)
    return [*slopes, *(block for term in terms for block in term.blocks(working.observations))]
