"""The fit to a network's features, of which only the unseen rows can be trusted."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..api import Stack, make_job
from ..families import Family, log_score
from ..findings import refuse_or_warn
from ..inputs import Observations, Request
from ..models import Model
from ..stacking import Job, plan
from .minibatches import with_minibatch_prior

FEWEST_UNSEEN = 10


def fit_features(request: Request, family: Family, data: Observations, unseen: Tensor | None) -> Stack:
    """The unseen rows set the weights and the sill.

    Counts have no sill to widen, so slopes from rows that the network knows by heart would make them far too sure.
    There the seen rows always inform the field, but keep their features only if that predicts the unseen rows better.
    """

    def planned(data: Observations) -> Callable[[], Model]:
        job = _job(request, family, data)
        rows = () if unseen is None else tuple(unseen.nonzero()[:, 0].tolist())
        return plan(replace(job, unseen=unseen, recipe=replace(job.recipe, unseen=rows)))

    fit_whole = planned(data)
    refuse_or_warn(*family.findings(family.start(data), covariates=False))
    if unseen is None or not family.counts:
        return Stack(fit_whole())
    X = data.sites.X.where(unseen[:, None], data.sites.X[unseen].mean(0))
    models = [planned(replace(data, sites=replace(data.sites, X=X)))()]
    models += [fit_whole()] if unseen.sum() >= FEWEST_UNSEEN else []  # fewer rows cannot vouch for it
    return Stack(max(models, key=lambda model: log_score(model.held_out[unseen], data.readings[unseen]).sum().item()))


def _job(request: Request, family: Family, data: Observations) -> Job:
    return make_job(request if request.trend == "shrunk" else with_minibatch_prior(request, family, data), family, data)
