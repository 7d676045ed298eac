"""The composite models, by the name in `Family.composite`."""

from .base import Composite
from .blend import Blend
from .product import Product

COMPOSITES: dict[str, type[Composite]] = {"blend": Blend, "product": Product}
