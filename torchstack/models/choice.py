"""The composite models, by name."""

from .base import Composite
from .blend import Blend
from .cokriging import Cokriging
from .product import Product

COMPOSITES: dict[str, type[Composite]] = {kind.name: kind for kind in (Blend, Product, Cokriging)}
