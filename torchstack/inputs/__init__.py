"""The door: whatever a user brings is checked and converted here, once."""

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
    warn,
)
from .data import FEWEST_SITES, Data, Given, Readings, read_data
from .directions import direction, is_north_first, names_degrees
from .geometry import as_geometries, check_crs, reproject
from .repeats import first_rows, label_rows
from .schema import Schema, Sites, check_alignment, read_each, read_mask
from .tables import Table, read_labels
from .times import Clock, pace, station_step
from .warning_signs import data_warnings, far_targets, find_copies, find_wild, null_space, trend_residuals, warn_of_data

__all__ = [
    "FEWEST_SITES",
    "Clock",
    "Data",
    "Given",
    "Readings",
    "Schema",
    "Sites",
    "Table",
    "as_count",
    "as_geometries",
    "as_number",
    "as_tensor",
    "check_alignment",
    "check_crs",
    "check_level",
    "check_option",
    "describe_rows",
    "data_warnings",
    "direction",
    "far_targets",
    "find_copies",
    "find_device",
    "find_wild",
    "first_rows",
    "is_north_first",
    "label_rows",
    "names_degrees",
    "null_space",
    "pace",
    "read_data",
    "read_each",
    "read_labels",
    "read_mask",
    "refuse_rows",
    "refuse_several",
    "reproject",
    "station_step",
    "trend_residuals",
    "warn",
    "warn_of_data",
]
