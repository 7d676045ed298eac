"""What can be asked of a fitted model: predictions, draws, totals, averages over areas, effects, and its export."""

from .drawing import drawing_for, require_draws
from .effects import effect_names, find_effect, names_season, response_curve, some_sites
from .export import to_arviz
from .frozen import FrozenStack
from .joint import joint_posterior
from .targets import check_distance, had_sizes, lacks_sizes, place, predict, read_more, read_targets
from .thresholds import HIGHEST_LEVEL, joint_regions, read_thresholds
from .totals import Averages, Totals, Wanted, average, find_totals, read_above, read_areas, read_groups
from .variogram import find_variogram

__all__ = [
    "HIGHEST_LEVEL",
    "Averages",
    "FrozenStack",
    "Totals",
    "Wanted",
    "average",
    "check_distance",
    "drawing_for",
    "effect_names",
    "find_effect",
    "find_totals",
    "find_variogram",
    "had_sizes",
    "joint_posterior",
    "joint_regions",
    "lacks_sizes",
    "names_season",
    "place",
    "predict",
    "read_above",
    "read_areas",
    "read_groups",
    "read_more",
    "read_targets",
    "read_thresholds",
    "require_draws",
    "response_curve",
    "some_sites",
    "to_arviz",
]
