"""Fit the terms' parameters by restricted likelihood: for proposals, and for terms added to given candidates."""

from .doubt import draw_kernels
from .given import add_terms
from .proposing import propose_for

__all__ = ["add_terms", "draw_kernels", "propose_for"]
