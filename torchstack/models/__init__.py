"""Fitted models. A stack is members and their shares, and a hurdle is a product of two stacks."""

from .base import Model, Targets
from .cokriging import Cokriging
from .linearised import Linearised, linearise, needs_linearising
from .member import Member, OutcomeSet
from .mixed import Mixed
from .product import Product
from .side_by_side import member_of
from .stacked import Sampled, Stacked

__all__ = [
    "Cokriging",
    "Linearised",
    "Member",
    "Mixed",
    "Model",
    "OutcomeSet",
    "Product",
    "Sampled",
    "Stacked",
    "Targets",
    "linearise",
    "member_of",
    "needs_linearising",
]
