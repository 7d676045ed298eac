"""The door: whatever a user brings is checked and converted here, once."""

from .arrays import as_count, as_number, as_tensor, check_option, describe_rows, find_device, warn
from .data import Data, Given, Schema, Sites, check_alignment, describe_collinearity, read_data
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
    "describe_collinearity",
    "describe_rows",
    "find_device",
    "read_data",
    "read_labels",
    "warn",
]
