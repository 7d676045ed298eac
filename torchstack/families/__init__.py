"""Kinds of outcome. A new family is a file here that implements `Family`."""

from .base import Family
from .gaussian import Gaussian

__all__ = ["Family", "Gaussian"]
