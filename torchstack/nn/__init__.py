"""Stacks inside neural networks."""

from .head import StackHead

__all__ = ["StackHead"]
