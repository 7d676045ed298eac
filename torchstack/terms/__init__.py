"""Terms: the summands of the latent field. These names are for writing your own, to pass as ``terms=``."""

from ..inputs import Place
from .base import Term
from .factor import Factor
from .factors import Along, Loading, OverSpace, SameStation
from .form import Parameter

SPACE = Place.SPACE
TIME = Place.TIME

__all__ = ["SPACE", "TIME", "Along", "Factor", "Loading", "OverSpace", "Parameter", "SameStation", "Term"]
