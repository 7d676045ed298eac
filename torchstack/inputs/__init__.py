"""Whatever a user brings is checked and converted here, once."""

from .arrays import (
    as_count,
    as_number,
    as_tensor,
    check_level,
    check_option,
    describe_rows,
    find_device,
    refuse_rows,
    refuse_several,
    row_numbers,
    snap_to_whole,
)
from .classes import Classes
from .columns import Column, Columns, KernelCovariate, Place
from .compass import compass
from .copies import find_copies
from .directions import direction, is_north_first, names_degrees, unbroken_longitudes
from .fine_scale import hide_fine_scale, with_averaged_nugget
from .gaps import fill_gaps, read_with_gaps
from .geometry import WGS84, as_geometries, check_crs, is_same_crs, reproject
from .least_squares import empty_levels, null_space, principal_components, trend_residuals
from .levels import MOST_LEVELS, number_levels
from .long_form import LongForm, LongRows, own_design
from .observations import FEWEST_SITES, Observations, Readings, read_data
from .odd_targets import check_new_levels, far_covariates, far_targets
from .ordering import outwards, own_axes
from .pieces import Cut, for_all_cells, read_depths
from .qualifiers import read_sides
from .repeats import first_rows, label_rows
from .request import Request, Takes
from .scales import space_units
from .schema import Schema, check_alignment, read_censored, read_each, read_mask, to_cartesian
from .sites import Sites, Support
from .stations import distance_per_unit, has_revisits, merge_stations, snap_to_stations, split_stations, typical_step
from .tables import Table, abridge, read_labels, refuse_classes, sorted_labels
from .tasks import Tasks, extent, mean_of_rows, refuse_tasks
from .times import Clock
from .warning_signs import (
    codes_in_outcomes,
    collinearity,
    data_findings,
    outcome_findings,
    row_findings,
)
from .wild_values import find_wild, is_no_data_code, refuse_coded_amounts
from .working import Working

__all__ = [
    "FEWEST_SITES",
    "MOST_LEVELS",
    "WGS84",
    "Classes",
    "Clock",
    "Column",
    "Columns",
    "Cut",
    "KernelCovariate",
    "LongForm",
    "LongRows",
    "Observations",
    "Place",
    "Readings",
    "Request",
    "Schema",
    "Sites",
    "Support",
    "Table",
    "Takes",
    "Tasks",
    "Working",
    "abridge",
    "as_count",
    "as_geometries",
    "as_number",
    "as_tensor",
    "check_alignment",
    "check_crs",
    "check_level",
    "check_new_levels",
    "check_option",
    "codes_in_outcomes",
    "collinearity",
    "compass",
    "data_findings",
    "describe_rows",
    "direction",
    "distance_per_unit",
    "empty_levels",
    "extent",
    "far_covariates",
    "far_targets",
    "fill_gaps",
    "find_copies",
    "find_device",
    "find_wild",
    "first_rows",
    "for_all_cells",
    "has_revisits",
    "hide_fine_scale",
    "is_no_data_code",
    "is_north_first",
    "is_same_crs",
    "label_rows",
    "mean_of_rows",
    "merge_stations",
    "names_degrees",
    "null_space",
    "number_levels",
    "outcome_findings",
    "outwards",
    "own_axes",
    "own_design",
    "principal_components",
    "read_censored",
    "read_data",
    "read_depths",
    "read_each",
    "read_labels",
    "read_mask",
    "read_sides",
    "read_with_gaps",
    "refuse_classes",
    "refuse_coded_amounts",
    "refuse_rows",
    "refuse_several",
    "refuse_tasks",
    "reproject",
    "row_findings",
    "row_numbers",
    "snap_to_stations",
    "snap_to_whole",
    "sorted_labels",
    "space_units",
    "split_stations",
    "to_cartesian",
    "trend_residuals",
    "typical_step",
    "unbroken_longitudes",
    "with_averaged_nugget",
]
