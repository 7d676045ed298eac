"""Fitted models: one conjugate stack, and the composites that are made of several."""

from .base import Composite, Model, Targets, Work
from .blend import Blend
from .cokriging import Cokriging
from .long_form import LongForm
from .product import Product
from .single import Sampled, Single, family_of_draws

__all__ = [
    "Blend",
    "Cokriging",
    "Composite",
    "LongForm",
    "Model",
    "Product",
    "Sampled",
    "Single",
    "Targets",
    "Work",
    "family_of_draws",
]
