"""The public face, which alone knows the defaults. The adapters take what else they need of a fit from `views`."""

from .defaults import make_job, prepared, read_job
from .entry import condition, cross_validate, fit, propose
from .many import Stacks, fit_many
from .stack import MCMCFit, Stack, load

__all__ = [
    "MCMCFit",
    "Stack",
    "Stacks",
    "condition",
    "cross_validate",
    "fit",
    "fit_many",
    "load",
    "make_job",
    "prepared",
    "propose",
    "read_job",
]
