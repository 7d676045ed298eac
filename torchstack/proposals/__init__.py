"""The default candidates: forms of kernel with named parameters, and the optimiser that fits them."""

from .defaults import propose, propose_for

__all__ = ["propose", "propose_for"]
