"""Correlation functions. A new kernel is a GPyTorch `Kernel` in a file here."""

from .bessel import effective_argument, matern_and_derivative
from .distance import Distances, by_axis, distances, squared_distances
from .evaluation import brief, correlate, correlate_between
from .features import Features, features, linear_axes
from .matern import Matern, TwoScale, is_isotropic_matern, is_plain_matern
from .parameters import UNUSED_CONSTRAINT, Positives, load_plain_state, log_prior, make_plain_, register
from .parts import Part, independent_parts
from .plain import plain_correlation

__all__ = [
    "Distances",
    "Features",
    "Matern",
    "Part",
    "Positives",
    "TwoScale",
    "UNUSED_CONSTRAINT",
    "brief",
    "by_axis",
    "correlate",
    "correlate_between",
    "distances",
    "effective_argument",
    "features",
    "independent_parts",
    "is_isotropic_matern",
    "is_plain_matern",
    "linear_axes",
    "load_plain_state",
    "log_prior",
    "make_plain_",
    "matern_and_derivative",
    "plain_correlation",
    "register",
    "squared_distances",
]
