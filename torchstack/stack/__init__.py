"""The result of a fit, its summary, and its file in both directions."""

from .averages import Wanted, average
from .file import from_bytes, load, to_bytes
from .parts import HurdleStack, PowerStack
from .stack import MCMCFit, Stack

__all__ = ["HurdleStack", "MCMCFit", "PowerStack", "Stack", "Wanted", "average", "from_bytes", "load", "to_bytes"]
