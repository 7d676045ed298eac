"""Kinds of outcome. A new family is a file here that implements `Family`, and an entry in `FAMILIES`."""

from . import hurdle
from .base import Family, log_score
from .choice import CONJUGATE, FAMILIES, name_model, read_outcome, suggest_family
from .counts import Binomial, Poisson
from .gaussian import Gaussian
from .hurdle import Hurdle
from .iteration import MOST_SWEEPS, Iteration, settle
from .student import Student
from .transformed import POWERS, BoxCox

__all__ = [
    "CONJUGATE",
    "FAMILIES",
    "MOST_SWEEPS",
    "POWERS",
    "Binomial",
    "BoxCox",
    "Family",
    "Gaussian",
    "Hurdle",
    "Iteration",
    "Poisson",
    "Student",
    "hurdle",
    "log_score",
    "name_model",
    "read_outcome",
    "settle",
    "suggest_family",
]
