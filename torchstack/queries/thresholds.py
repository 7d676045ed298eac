"""Where the response exceeds a threshold."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Draws
from ..inputs import Sites, as_tensor
from ..models import Model, Targets
from ..runtime.tensors import concatenate
from .drawing import drawing_for

_DRAWS = 1000
_FAILURES = 10  # draws at least lie beyond the level
_FEWEST_FAILURES = 3  # of one candidate's draws, for a level of its own
HIGHEST_LEVEL = 0.999


def read_thresholds(model: Model, values: Any, name: str, target: str = "response") -> np.ndarray:
    """Grades become their codes. Values that the target cannot reach are refused, as being in the wrong units."""
    classes, family, is_of_y = model.data.schema.classes, model.family, target in ("outcome", "response")
    if classes is not None and is_of_y and np.prod(np.shape(values)):
        if not classes.ordered:
            raise ValueError(f"classes have no order, so they take no {name}; each has its own probability")
        return classes.read(values, name).cpu().numpy().reshape(-1)
    limits = as_tensor(values, name).cpu().numpy().reshape(-1)
    if not is_of_y:
        return limits
    low, high = -math.inf if family.linear else 0, math.inf
    if family.bounded and not (family.counts and target == "outcome"):
        low, high = getattr(family, "bounds", (0, 1))
    if (outside := limits[(limits < low) | (limits > high)]).size:
        raise ValueError(
            f"{name} has {outside[0]:g}, but the {target} lies between {low:g} and {high:g}; check its units"
        )
    return limits


def joint_regions(
    model: Model, sites: Sites, below: Tensor, limits: np.ndarray, level: float, seed: int, progress: bool | None
) -> tuple[Tensor, Tensor]:
    """Masks of the sites that are all above each limit, and of those outside which none is, each with that chance.

    These are the excursion sets of Bolin and Lindgren (2015). Sites join a region in the order of their own chances, so
    all that is kept of a draw is the first site at which it fails.

    A region holds under each candidate, and not merely on average. Rough and smooth fields may predict equally well, so
    the weights hardly tell them apart, but a rough one crosses a limit in far more places.

    Args:
        below: ``[m, limits]`` or ``[m, q, limits]``, the chance that the response is not above.
    """
    if not len(sites):
        return below > 1, below > 1
    count, chances = max(_DRAWS, math.ceil(_FAILURES / (1 - level))), below.movedim(-1, 0).contiguous()

    def summarise(draws: Draws) -> tuple[Tensor, Tensor]:
        each = (_first_failures(draws.outcome > x, own) for x, own in zip(limits.tolist(), chances, strict=True))
        return draws.candidate, torch.stack(list(each), -1)

    with drawing_for(model, count * len(sites), seed, progress) as drawing:
        candidate, failures = concatenate(list(map(summarise, model.response_batches(count, Targets(sites), drawing))))
    # Those with too few draws to show the level are taken together, as NUTS's all are.
    candidate = candidate.where(candidate.bincount()[candidate] * (1 - level) >= _FEWEST_FAILURES, -1)
    each = [failures[candidate == g] for g in candidate.unique()]
    # At this rank, one more draw passes with that chance.
    ends = torch.stack([x.kthvalue(max(math.floor((len(x) + 1) * (1 - level)), 1), 0).values for x in each]).amin(0)
    return below < ends[0], -below < ends[1]


def _first_failures(is_above: Tensor, below: Tensor) -> Tensor:
    """For each draw, the least chance of a site that is below; and minus the greatest of one that is above."""
    return torch.stack([below.where(~is_above, math.inf).amin(1), -below.where(is_above, -math.inf).amax(1)], 1)
