"""The Gaussian model with a conjugate prior: its problem, its algebra, and the passes that score and predict."""

from . import posterior
from .components import Components
from .design import choose_sites
from .draws import Draws, JointDraws, choose_candidates
from .local_sill import LocalScorer, LocalSill, Variants
from .prediction import Predictor
from .prior import Prior, apply_prior, read_prior
from .problem import Problem, check_degrees, check_repeats
from .regression import Regression
from .scoring import Scores, none_factorised, not_factorised, score, score_together, with_sills_from

__all__ = [
    "Components",
    "Draws",
    "LocalScorer",
    "LocalSill",
    "Predictor",
    "Prior",
    "Problem",
    "Regression",
    "Scores",
    "JointDraws",
    "Variants",
    "apply_prior",
    "check_degrees",
    "check_repeats",
    "choose_candidates",
    "choose_sites",
    "not_factorised",
    "none_factorised",
    "posterior",
    "read_prior",
    "score",
    "score_together",
    "with_sills_from",
]
