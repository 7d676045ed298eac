"""Stacks inside neural networks."""

from .batches import NeighborBatches
from .head import StackHead

__all__ = ["NeighborBatches", "StackHead"]
