"""What can be asked of a fitted model: predictions, draws, totals, averages over areas, effects, and its export."""

from .drawing import drawing_for, require_draws
from .effects import effect_names, find_effect, some_sites
from .export import to_arviz
from .targets import check_distance, had_sizes, lacks_sizes, place, predict, read_targets
from .totals import Averages, Totals, Wanted, average, read_groups, total_draws, total_means
from .variogram import find_variogram

__all__ = [
    "find_variogram",
    "Averages",
    "Totals",
    "Wanted",
    "average",
    "check_distance",
    "drawing_for",
    "effect_names",
    "find_effect",
    "had_sizes",
    "lacks_sizes",
    "place",
    "predict",
    "read_groups",
    "read_targets",
    "require_draws",
    "some_sites",
    "to_arviz",
    "total_draws",
    "total_means",
]
