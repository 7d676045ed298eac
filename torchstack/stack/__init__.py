"""The result of a fit, its summary, and its file in both directions."""

from .file import load
from .stack import MCMCFit, Stack

__all__ = ["MCMCFit", "Stack", "load"]
