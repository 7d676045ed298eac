"""A model as one file, in both directions. docs/file-format.md is the specification."""

from .archive import write_atomically
from .layout import from_bytes, to_bytes

__all__ = ["from_bytes", "to_bytes", "write_atomically"]
