"""Correlation functions. A new kernel is a GPyTorch `Kernel` in a file here."""

from .bessel import effective_argument
from .distance import Distance
from .evaluation import correlate, metric, metric_axes
from .matern import Matern, TwoScale, register

__all__ = ["Distance", "Matern", "TwoScale", "correlate", "effective_argument", "metric", "metric_axes", "register"]
