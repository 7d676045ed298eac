"""The fit to a network's features, of which only the unseen rows can be trusted."""

from dataclasses import replace

from torch import Tensor

from ..api import Stack, make_job
from ..families import Family, log_score
from ..findings import refuse_or_warn
from ..inputs import Observations, Request, data_findings
from ..stacking import Job, plan
from .minibatches import with_minibatch_prior

FEWEST_UNSEEN = 10


def fit_features(request: Request, family: Family, data: Observations, unseen: Tensor | None) -> Stack:
    """The unseen rows set the weights and the sill.

    Counts have no sill to widen, so slopes from rows that the network knows by heart would make them far too sure.
    There the seen rows stay only if they help to predict the unseen ones.
    """
    job = _job(request, family, data)
    rows = () if unseen is None else tuple(unseen.nonzero()[:, 0].tolist())
    fit_model = plan(replace(job, unseen=unseen, recipe=replace(job.recipe, unseen=rows)))
    refuse_or_warn(*data_findings(family.start(job.data), covariates=False))
    whole = Stack(fit_model())
    if unseen is None or not family.counts or unseen.sum() < FEWEST_UNSEEN:
        return whole
    few = replace(data[unseen], rows=None)
    alone = Stack(plan(_job(request, family, few))())
    gain = log_score(whole.held_out[unseen], few.readings) - log_score(alone.held_out, few.readings)
    return whole if gain.sum() >= 0 else alone


def _job(request: Request, family: Family, data: Observations) -> Job:
    return make_job(request if request.trend == "shrunk" else with_minibatch_prior(request, family, data), family, data)
