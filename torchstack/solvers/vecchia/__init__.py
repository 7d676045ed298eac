"""The nearest-neighbour approximation of Vecchia (1988), with prediction by tiles."""

from .solver import Vecchia

__all__ = ["Vecchia"]
