"""What can be asked of a fitted model: predictions, draws, totals, averages over areas, effects, and its export."""

from .drawing import drawing_for, require_draws
from .effects import effect_names, find_effect, some_sites
from .export import to_arviz
from .frozen import FrozenStack
from .joint import joint_posterior
from .targets import check_distance, had_sizes, lacks_sizes, place, predict, read_more, read_targets
from .totals import Averages, Totals, Wanted, average, read_groups, total_draws, total_means
from .variogram import find_variogram

__all__ = [
    "Averages",
    "FrozenStack",
    "Totals",
    "Wanted",
    "average",
    "check_distance",
    "drawing_for",
    "effect_names",
    "find_effect",
    "find_variogram",
    "had_sizes",
    "joint_posterior",
    "lacks_sizes",
    "place",
    "predict",
    "read_groups",
    "read_more",
    "read_targets",
    "require_draws",
    "some_sites",
    "to_arviz",
    "total_draws",
    "total_means",
]
