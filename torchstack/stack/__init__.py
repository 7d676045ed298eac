"""The result of a fit as its user sees it, and what the adapters need of it."""

from .averages import Wanted, average
from .file import load
from .stack import MCMCFit, Stack, face_of
from .totals_check import wrong_total
from .views import (
    candidate_covariances,
    latent_at_data,
    model_scale_data,
    name_scale,
    ranked_effects,
    weighted_candidates,
)

__all__ = [
    "MCMCFit",
    "Stack",
    "Wanted",
    "average",
    "candidate_covariances",
    "face_of",
    "latent_at_data",
    "load",
    "model_scale_data",
    "name_scale",
    "ranked_effects",
    "weighted_candidates",
    "wrong_total",
]
