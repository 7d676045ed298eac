"""Simulate from the model, and compare stacking with NUTS and with the truth."""

from .comparison import Comparison, compare
from .monte_carlo import monte_carlo_log_density
from .simulation import SETTINGS, Setting, Simulation, paper_options, simulate
from .study import study

__all__ = [
    "Comparison",
    "SETTINGS",
    "Setting",
    "Simulation",
    "compare",
    "monte_carlo_log_density",
    "paper_options",
    "simulate",
    "study",
]
