"""Correlation functions. A new kernel is a GPyTorch `Kernel` in a file here."""

from .bessel import effective_argument
from .evaluation import correlate, metric
from .matern import Matern, TwoScale, register

__all__ = ["Matern", "TwoScale", "correlate", "effective_argument", "metric", "register"]
