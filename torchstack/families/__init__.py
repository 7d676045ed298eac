"""Kinds of outcome. A new family is a file here that implements `Family`, and an entry in `FAMILIES`."""

from .base import Family, log_score
from .choice import (
    FAMILIES,
    check_sills,
    find_family,
    gaussian_or_count_families,
    name_model,
    read_options,
    read_outcome,
    read_size,
)
from .dispersed import NegativeBinomial
from .gaps import link_tensors, outcomes_apart, warnings_of
from .iteration import Iteration, PseudoData, find_pseudo_data
from .suggestion import suggest_family, suggest_for_means

__all__ = [
    "FAMILIES",
    "Family",
    "Iteration",
    "NegativeBinomial",
    "PseudoData",
    "check_sills",
    "find_family",
    "find_pseudo_data",
    "gaussian_or_count_families",
    "link_tensors",
    "log_score",
    "outcomes_apart",
    "warnings_of",
    "name_model",
    "read_options",
    "read_outcome",
    "read_size",
    "suggest_family",
    "suggest_for_means",
]
