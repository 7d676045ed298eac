"""Figures, with Matplotlib. Each function draws on `ax`, or on new axes, and returns the axes."""

from ..runtime.extras import needs_extra

with needs_extra("plot", "matplotlib"):
    import matplotlib.pyplot as plt  # noqa: F401

from .checks import calibration, density, intervals, weights
from .classes import confusion
from .curves import effects
from .indices import totals
from .maps import field, likeliest, mean, stddev
from .studies import study
from .variograms import semivariogram

__all__ = [
    "calibration",
    "confusion",
    "density",
    "effects",
    "field",
    "intervals",
    "likeliest",
    "mean",
    "semivariogram",
    "stddev",
    "study",
    "totals",
    "weights",
]
