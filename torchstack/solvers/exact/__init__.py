"""Dense linear algebra, with no approximation."""

from .solver import Exact

__all__ = ["Exact"]
