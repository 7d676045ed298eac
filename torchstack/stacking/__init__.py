"""From a job to its candidates, their held-out predictions, their weights, and a model."""

from .job import Job, to_be_dealt, with_given_candidates
from .plans import plan
from .steps import Posed, Scored, find_candidates, pose, score_candidates
from .updating import update
from .validation import validate
from .weighing import tabulate, weigh

__all__ = [
    "Job",
    "Posed",
    "Scored",
    "find_candidates",
    "plan",
    "pose",
    "score_candidates",
    "tabulate",
    "to_be_dealt",
    "update",
    "validate",
    "weigh",
    "with_given_candidates",
]
