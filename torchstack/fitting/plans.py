"""A fit in two halves: all the checks, which are quick, and then the work."""

from collections.abc import Callable

from ..models import Model, Work
from .blend import plan_blend
from .cokriging import plan_cokriging
from .job import Job
from .product import plan_product
from .steps import pose
from .weighing import fit_single

Plan = Callable[[Work], Model]


def _plan_single(job: Job) -> Plan:
    posed = pose(job)
    return lambda work: fit_single(posed, work)


PLANS: dict[str | None, Callable[[Job], Plan]] = {None: _plan_single, "blend": plan_blend, "product": plan_product}


def plan(job: Job) -> Plan:
    """Check all that the job's stacks need, and return the function that fits them."""
    if job.data.measured is not None:
        return plan_cokriging(job)
    return PLANS[job.family.composite](job)
