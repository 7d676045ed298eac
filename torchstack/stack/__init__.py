"""The result of a fit as its user sees it, and what the adapters need of it."""

from .averages import Wanted, average
from .file import load
from .prediction import predict_part, warn_if_far
from .sampling import draw_map
from .stack import MCMCFit, Stack, face_of
from .totals import Totals
from .totals_check import wrong_total
from .views import (
    candidate_covariances,
    find_outcome,
    has_pseudo_data,
    is_count,
    is_direct,
    is_discrete,
    latent_at_data,
    model_scale_data,
    name_response,
    name_scale,
    ranked_effects,
    response_bounds,
    size_name,
    summary_of,
    warn_if_size_is_missing,
    weighted_candidates,
)

__all__ = [
    "MCMCFit",
    "Stack",
    "Totals",
    "Wanted",
    "average",
    "candidate_covariances",
    "draw_map",
    "face_of",
    "find_outcome",
    "latent_at_data",
    "load",
    "model_scale_data",
    "has_pseudo_data",
    "is_count",
    "is_direct",
    "is_discrete",
    "name_response",
    "response_bounds",
    "name_scale",
    "predict_part",
    "ranked_effects",
    "size_name",
    "summary_of",
    "warn_if_far",
    "warn_if_size_is_missing",
    "weighted_candidates",
    "wrong_total",
]
