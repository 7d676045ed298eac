"""Candidates: a kernel and a noise ratio each. `proposals` fits them to data."""

from .grids import grid, scaled_grid, variogram_grid
from .model import (
    Candidates,
    ConjugateGP,
    as_candidates,
    by_kernel,
    copy_candidates,
    fixed_sills,
    for_evaluation,
    list_candidates,
    read_candidates,
)

__all__ = [
    "Candidates",
    "ConjugateGP",
    "as_candidates",
    "by_kernel",
    "copy_candidates",
    "fixed_sills",
    "for_evaluation",
    "grid",
    "list_candidates",
    "read_candidates",
    "scaled_grid",
    "variogram_grid",
]
