"""The Gaussian model with a conjugate prior: its problem, its algebra, and the passes that score and predict."""

from . import posterior
from .components import Components
from .design import choose_sites
from .draws import Draws
from .local_scoring import LocalScorer
from .local_sill import LocalSill, Variants
from .prediction import Predictor
from .prior import Prior, Regression, apply_prior, prior_tensors
from .problem import Problem, Request, check_degrees, check_repeats, default_solver, read_problem
from .scoring import Scores, describe_failures, none_factorised, score, score_together, with_sills_from

__all__ = [
    "Components",
    "Draws",
    "LocalScorer",
    "LocalSill",
    "Predictor",
    "Prior",
    "Problem",
    "Regression",
    "Request",
    "Scores",
    "Variants",
    "apply_prior",
    "check_degrees",
    "check_repeats",
    "choose_sites",
    "default_solver",
    "describe_failures",
    "none_factorised",
    "posterior",
    "prior_tensors",
    "read_problem",
    "score",
    "score_together",
    "with_sills_from",
]
