"""Where the response exceeds a threshold."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs import Sites, as_tensor
from ..models import Model, Targets
from .drawing import drawing_for

_DRAWS = 1000
_FAILURES = 10  # draws at least lie beyond the level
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

    Args:
        below: ``[m, limits]`` or ``[m, q, limits]``, the chance that the response is not above.
    """
    if not len(sites):
        return below > 1, below > 1
    count, failures = max(_DRAWS, math.ceil(_FAILURES / (1 - level))), []
    chances = below.movedim(-1, 0).contiguous()
    with drawing_for(model, count * len(sites), seed, progress) as drawing:
        for batch in model.response_batches(count, Targets(sites), drawing):
            each = [_first_failures(batch > limit, own) for limit, own in zip(limits.tolist(), chances, strict=True)]
            failures.append(torch.stack(each, -1))
    first_below, first_above = torch.cat(failures, 1)
    rank = math.floor((count + 1) * (1 - level))  # at which one more draw passes with that chance
    return below < first_below.kthvalue(max(rank, 1), 0).values, -below < first_above.kthvalue(max(rank, 1), 0).values


def _first_failures(is_above: Tensor, below: Tensor) -> Tensor:
    """For each draw, the least chance of a site that is below; and minus the greatest of one that is above."""
    return torch.stack([below.where(~is_above, math.inf).amin(1), -below.where(is_above, -math.inf).amax(1)])
