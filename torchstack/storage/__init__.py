"""A model as bytes, in both directions. docs/file-format.md is the specification."""

from .archive import check_target, replacing, write_atomically
from .document import from_bytes, read_model, to_bytes, write_model

__all__ = ["check_target", "from_bytes", "read_model", "replacing", "to_bytes", "write_atomically", "write_model"]
