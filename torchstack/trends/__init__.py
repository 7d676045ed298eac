"""The terms that are columns of the regression, whose coefficients are shrunk: slopes, curves, levels and cycles."""

from .basis import Basis, Unseen
from .block import Block, TrendTerm
from .by_outcome import OfOutcome, Owner, owners_of_trends
from .choice import bind_trend_terms, blocks_for, calendar_cycles
from .levels import Random
from .occasions import Occasions
from .season import Season
from .shrinkage import FittedTrend, Shrinkage, join_trends, suit_together
from .smooth import Smooth
from .tendency import Tendency

__all__ = [
    "Basis",
    "Block",
    "FittedTrend",
    "Occasions",
    "OfOutcome",
    "Owner",
    "Random",
    "Season",
    "Shrinkage",
    "Smooth",
    "Tendency",
    "TrendTerm",
    "Unseen",
    "bind_trend_terms",
    "blocks_for",
    "calendar_cycles",
    "join_trends",
    "owners_of_trends",
    "suit_together",
]
