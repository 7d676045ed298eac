"""Figures, with Matplotlib. Each function draws on `ax`, or on new axes, and returns the axes."""

from ..runtime.extras import needs_extra

with needs_extra("plot", "matplotlib"):
    import matplotlib.pyplot as plt  # noqa: F401

from .checks import calibration, density, intervals, weights
from .curves import effects
from .indices import totals
from .maps import field, mean, stddev
from .studies import study
from .variograms import semivariogram

__all__ = [
    "calibration",
    "density",
    "effects",
    "field",
    "intervals",
    "mean",
    "semivariogram",
    "stddev",
    "study",
    "totals",
    "weights",
]
