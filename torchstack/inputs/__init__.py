"""The door: whatever a user brings is checked and converted here, once."""

from .arrays import as_count, as_number, as_tensor, check_option, describe_rows, find_device, warn
from .data import Data, Given, Schema, Sites, check_alignment, read_data
from .doubts import doubts, far_targets, find_copies, find_wild, null_space, trend_residuals
from .repeats import label_rows
from .tables import Table, read_labels

__all__ = [
    "Data",
    "Given",
    "Schema",
    "Sites",
    "Table",
    "as_count",
    "as_number",
    "as_tensor",
    "check_alignment",
    "check_option",
    "describe_rows",
    "doubts",
    "far_targets",
    "find_copies",
    "find_device",
    "find_wild",
    "label_rows",
    "null_space",
    "read_data",
    "read_labels",
    "trend_residuals",
    "warn",
]
