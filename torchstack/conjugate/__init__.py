"""The Gaussian model with a conjugate prior: its problem, its algebra, and the passes that score and predict."""

from . import posterior
from .components import Components
from .design import choose_sites
from .draws import Draws, JointDraws, choose_candidates
from .local_sill import LocalScorer, LocalSill, Variants
from .posterior import Posterior
from .prediction import Predictor
from .prior import Prior, apply_prior, prior_for_tasks, read_prior
from .problem import Problem, bind, check_degrees, check_repeats
from .regression import Regression
from .scoring import Scores, none_factorised, not_factorised, score, score_together, with_sills_from
from .tasks import TaskPosteriors

__all__ = [
    "Components",
    "Draws",
    "JointDraws",
    "LocalScorer",
    "LocalSill",
    "Posterior",
    "Predictor",
    "Prior",
    "Problem",
    "Regression",
    "Scores",
    "TaskPosteriors",
    "Variants",
    "apply_prior",
    "bind",
    "check_degrees",
    "check_repeats",
    "choose_candidates",
    "choose_sites",
    "none_factorised",
    "not_factorised",
    "posterior",
    "prior_for_tasks",
    "read_prior",
    "score",
    "score_together",
    "with_sills_from",
]
