"""A fit's tables, what its summary says, and how that is set as text or as HTML."""

from .content import Summary, summarise
from .layout import as_html, as_text
from .tabulation import as_frames

__all__ = [
    "Summary",
    "as_frames",
    "as_html",
    "as_text",
    "summarise",
]
