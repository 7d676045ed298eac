"""Stacks on disk. docs/file-format.md is the specification."""

from .archive import read_archive
from .layout import build_kernel, probe, write_stack

__all__ = ["build_kernel", "probe", "read_archive", "write_stack"]
