"""The terms that are columns of the regression, whose coefficients are shrunk: slopes, curves, levels and cycles."""

from .basis import Basis, Unseen
from .block import Block, TrendTerm
from .choice import bind_trend_terms, blocks_for
from .levels import Random
from .season import Season
from .shrinkage import Shrinkage
from .smooth import Smooth

__all__ = [
    "Basis",
    "Block",
    "Random",
    "Season",
    "Shrinkage",
    "Smooth",
    "TrendTerm",
    "Unseen",
    "bind_trend_terms",
    "blocks_for",
]
