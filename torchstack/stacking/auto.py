"""``family="auto"``: fit each family that the values allow, and compare like with like.

A density and a probability cannot be compared, and nor can they be mixed. So the families are grouped by where they
put point masses. Each group is stacked, and the group with the best held-out CRPS is the fit.
"""

from collections.abc import Callable
from dataclasses import replace

import torch

from ..distributions import crps_each
from ..families import FAMILIES, family_for
from ..inputs import Observations
from ..models import Mixed, Model
from ..runtime.ranks import once
from .job import Job
from .shares import share_out

_ROWS = 2000  # these suffice to rank the groups


def plan_auto(job: Job, plan: Callable[[Job], Callable[[], Model]]) -> Callable[[], Mixed]:
    plans = {name: plan(_for_family(job, name)) for name in job.recipe.families}

    def fit() -> Mixed:
        groups: dict[tuple[bool, bool], dict[str, Model]] = {}
        for name, fit_one in plans.items():
            model = fit_one()
            groups.setdefault((model.family.counts, model.family.has_atoms(model.data.readings)), {})[name] = model
        stacks = [_stack(job, models) for _, models in sorted(groups.items(), reverse=True)]
        return stacks[once(_best)(stacks, job.data)] if len(stacks) > 1 else stacks[0]

    return fit


def _for_family(job: Job, name: str) -> Job:
    kind, data = FAMILIES[name], job.data
    if kind.size_name is None or data.size is None:
        data = replace(data, size=None if kind.size_name is None else torch.ones_like(data.sites.relative_noise))
    family = family_for(kind, data, job.family.options if kind.takes_bounds and job.family.takes_bounds else {}, False)
    return replace(job, recipe=replace(job.recipe, families=()), family=family, data=data)


def _stack(job: Job, models: dict[str, Model]) -> Mixed:
    """Those that get a share, the largest first."""
    each = list(models.items())
    shares, gap = share_out(replace(job, data=each[0][1].data), [model.held_out for model in models.values()])
    order = [k for k in shares.argsort(descending=True, stable=True).tolist() if shares[k] > 0]
    gap = torch.stack([gap, *(model.gap for model in models.values())]).amax()
    return Mixed.of(job.recipe, dict(each[k] for k in order), shares[order], gap)


@torch.no_grad()
def _best(stacks: list[Mixed], data: Observations) -> int:
    """The first has just the values that y can take, so another must beat it by a standard error."""
    rows = slice(None, None, -(-len(data.y) // _ROWS))
    scores = torch.stack([crps_each(stack.held_out[rows], data.y[rows]) for stack in stacks])
    losses = scores - scores[0]
    return int((losses.mean(1) + losses.std(1) / losses.shape[1] ** 0.5).argmin())
