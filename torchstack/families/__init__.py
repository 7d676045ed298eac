"""Kinds of outcome. A new family is one class that implements `Family`, and an entry in `FAMILIES`."""

from .base import Family, add_noise, log_score
from .choice import (
    FAMILIES,
    check_sills,
    check_takes,
    conjugate_families,
    family_for,
    find_family,
    gaussian_or_count_families,
    name_model,
    outcomes_apart,
    read_options,
    read_outcome,
    read_size,
)
from .counts import matched
from .dispersed import NegativeBinomial
from .iteration import Iteration, PseudoData, find_pseudo_data

__all__ = [
    "FAMILIES",
    "Family",
    "Iteration",
    "NegativeBinomial",
    "PseudoData",
    "add_noise",
    "check_sills",
    "check_takes",
    "conjugate_families",
    "family_for",
    "find_family",
    "find_pseudo_data",
    "gaussian_or_count_families",
    "log_score",
    "matched",
    "name_model",
    "outcomes_apart",
    "read_options",
    "read_outcome",
    "read_size",
]
