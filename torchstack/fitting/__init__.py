"""From the caller's arguments to a recipe, candidates, held-out predictions, weights and a stack."""

from .blend import pose_alternatives
from .entry import condition, cross_validate, fit, propose
from .job import Job, Request, make_job, read_job, warn_of_data
from .plans import plan
from .steps import Posed, candidates_for, pose, score_candidates
from .validation import validate
from .weighing import weigh

__all__ = [
    "Job",
    "Posed",
    "Request",
    "candidates_for",
    "condition",
    "cross_validate",
    "fit",
    "make_job",
    "plan",
    "pose",
    "pose_alternatives",
    "propose",
    "read_job",
    "score_candidates",
    "validate",
    "warn_of_data",
    "weigh",
]
