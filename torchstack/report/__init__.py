"""A fit as one HTML page, for `Stack.report`."""

from ..runtime.extras import needs_extra

with needs_extra("plot", "matplotlib", "Stack.report"):
    import matplotlib  # noqa: F401

from .brief import Brief
from .page import write_report

__all__ = ["Brief", "write_report"]
