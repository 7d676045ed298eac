"""Correlation functions. A new kernel is a GPyTorch `Kernel` in a file here."""

from .bessel import effective_argument
from .distance import Distance, squared_distances
from .evaluation import correlate
from .features import features, linear_axes
from .matern import Matern, TwoScale, correlate_distances_, is_isotropic_matern, register
from .structured import SpaceTime, Varying, brief

__all__ = [
    "Distance",
    "Matern",
    "SpaceTime",
    "TwoScale",
    "Varying",
    "brief",
    "correlate",
    "correlate_distances_",
    "effective_argument",
    "features",
    "is_isotropic_matern",
    "linear_axes",
    "register",
    "squared_distances",
]
