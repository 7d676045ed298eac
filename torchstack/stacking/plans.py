"""A fit in two halves: all the checks, which are quick, and then the work."""

from collections.abc import Callable

from ..families.hurdle import Hurdle
from ..models import Model
from .auto import plan_auto
from .cokriging import plan_cokriging
from .job import Job
from .members import fit_stack
from .product import plan_product, with_extra_zeros
from .steps import pose


def plan(job: Job) -> Callable[[], Model]:
    """Check all that the job needs, and return the function that fits it."""
    if job.recipe.families:
        return plan_auto(job, plan)
    if job.recipe.gaps:
        return plan_cokriging(job)
    if isinstance(job.family, Hurdle):
        return plan_product(job, job.family)
    posed = pose(job)
    return lambda: with_extra_zeros(job, fit_stack(posed))
