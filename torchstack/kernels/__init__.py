"""Correlation functions. A new kernel is a GPyTorch `Kernel` in a file here."""

from .bessel import effective_argument, matern_and_derivative
from .distance import Distance, squared_distances
from .evaluation import brief, correlate
from .features import Features, features, linear_axes
from .matern import UNUSED_CONSTRAINT, Matern, TwoScale, correlate_distances_, is_isotropic_matern, register
from .parts import Part, independent_parts

__all__ = [
    "UNUSED_CONSTRAINT",
    "Distance",
    "Features",
    "Matern",
    "Part",
    "TwoScale",
    "brief",
    "correlate",
    "correlate_distances_",
    "effective_argument",
    "features",
    "independent_parts",
    "is_isotropic_matern",
    "linear_axes",
    "matern_and_derivative",
    "register",
    "squared_distances",
]
