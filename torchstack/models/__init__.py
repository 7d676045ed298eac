"""Fitted models: one conjugate stack, and the composites that are made of several."""

from .base import Composite, Groups, Model, Targets, Work
from .blend import Blend
from .choice import COMPOSITES
from .cokriging import Cokriging
from .long_form import LongForm
from .product import Product
from .single import Sampled, Single, family_of_draws

__all__ = [
    "COMPOSITES",
    "Blend",
    "Cokriging",
    "Composite",
    "LongForm",
    "Groups",
    "Model",
    "Product",
    "Sampled",
    "Single",
    "Targets",
    "Work",
    "family_of_draws",
]
