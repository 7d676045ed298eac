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
from .columns import Column, Columns, KernelCovariate, Place
from .compass import compass
from .copies import find_copies
from .directions import direction, is_north_first, names_degrees
from .gaps import fill_gaps
from .geometry import WGS84, as_geometries, check_crs, is_same_crs, reproject
from .least_squares import empty_levels, null_space, principal_components, trend_residuals
from .levels import MOST_LEVELS, number_levels
from .long_form import LongForm, LongRows, own_design
from .observations import FEWEST_SITES, Observations, Readings, read_data
from .odd_targets import check_new_levels, far_covariates, far_targets
from .ordering import outwards
from .repeats import first_rows, label_rows
from .request import Request, Takes
from .scales import space_units
from .schema import Schema, Sites, check_alignment, read_each, read_mask
from .stations import distance_per_unit, merge_stations, snap_to_stations, split_stations, typical_step
from .tables import Table, abridge, read_labels, sorted_labels
from .times import Clock
from .warning_signs import (
    codes_in_outcomes,
    collinearity,
    data_findings,
    outcome_findings,
    row_findings,
)
from .wild_values import find_wild, is_no_data_code
from .working import Working

__all__ = [
    "WGS84",
    "snap_to_whole",
    "FEWEST_SITES",
    "MOST_LEVELS",
    "Clock",
    "Column",
    "Columns",
    "LongForm",
    "LongRows",
    "Observations",
    "own_design",
    "Request",
    "Takes",
    "KernelCovariate",
    "Place",
    "Readings",
    "Schema",
    "Sites",
    "Table",
    "Working",
    "abridge",
    "as_count",
    "as_geometries",
    "as_number",
    "as_tensor",
    "check_alignment",
    "check_crs",
    "check_level",
    "check_option",
    "codes_in_outcomes",
    "collinearity",
    "compass",
    "data_findings",
    "describe_rows",
    "direction",
    "distance_per_unit",
    "far_covariates",
    "far_targets",
    "check_new_levels",
    "fill_gaps",
    "find_copies",
    "find_device",
    "find_wild",
    "sorted_labels",
    "space_units",
    "empty_levels",
    "first_rows",
    "is_north_first",
    "is_no_data_code",
    "is_same_crs",
    "label_rows",
    "merge_stations",
    "names_degrees",
    "null_space",
    "outwards",
    "number_levels",
    "outcome_findings",
    "principal_components",
    "read_data",
    "read_each",
    "read_labels",
    "read_mask",
    "refuse_rows",
    "refuse_several",
    "reproject",
    "row_findings",
    "snap_to_stations",
    "split_stations",
    "trend_residuals",
    "typical_step",
    "row_numbers",
]
