"""Correlation functions. A new kernel is a GPyTorch `Kernel` in a file here."""

from .bessel import effective_argument
from .distance import Distance, squared_distances
from .evaluation import correlate
from .features import features, linear_axes
from .matern import Matern, TwoScale, register
from .structured import SpaceTime, Varying

__all__ = [
    "Distance",
    "Matern",
    "SpaceTime",
    "TwoScale",
    "Varying",
    "correlate",
    "effective_argument",
    "features",
    "linear_axes",
    "register",
    "squared_distances",
]
