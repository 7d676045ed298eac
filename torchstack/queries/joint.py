"""The joint posterior at some sites. Its means and variances are those of `predict`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..distributions import JointPosterior
from ..families.gaussian import Gaussian
from ..inputs import Sites, check_option
from ..models import Member, Model
from ..runtime.batching import require_memory
from ..runtime.tensors import concatenate
from .targets import read_targets


def joint_posterior(
    model: Model, coords: Any, X: Any, time: Any, depth: Any, target: str, relative_noise: Any
) -> JointPosterior:
    """As `Stack.posterior`."""
    _check_target(model, target, relative_noise)
    batch: tuple[int, ...] = ()
    if isinstance(coords, Tensor | np.ndarray) and coords.ndim > 2:
        batch, rows = tuple(coords.shape[:-2]), coords.ndim - 1
        coords, X, time, depth, relative_noise = (
            x.reshape(-1, *x.shape[rows:]) if getattr(x, "ndim", 0) >= rows else x
            for x in (coords, X, time, depth, relative_noise)
        )
    targets = read_targets(model, coords, X, time, relative_noise, trend=target != "latent", depth=depth)
    sites, groups = (targets if target == "latent" else model.for_main(targets)).sites, int(np.prod(batch))
    if len(sites) == 0:
        raise ValueError("coords has no rows, so there is no joint distribution")
    stack, event = model.main, (len(sites) // groups, *model.data.y.shape[1:])
    components = sum(len(member.predictor().component_weights) for member in stack.members.values())
    work, needed = f"a joint posterior at {event[0]:,} sites", 40 * groups * components * int(np.prod(event)) ** 2
    require_memory(needed, sites.coords.device, work, "use sample, which needs no matrix")

    own = "signal" if target == "response" else target
    each = [_components(member, sites, groups, own) for member in stack.members.values()]
    df, loc, matrix = (x.reshape(*batch, *x.shape[1:]) for x in concatenate(each, 1))
    weights = [
        share * x.predictor().component_weights for share, x in zip(stack.shares, stack.members.values(), strict=True)
    ]
    return JointPosterior(torch.cat(weights), df, loc, matrix, event)


def _check_target(model: Model, target: str, relative_noise: Any) -> None:
    check_option(target, "target", ("outcome", "response", "signal", "latent"))
    if relative_noise is not None and target != "outcome":
        raise ValueError(f'relative_noise applies to target="outcome" only; the {target} has no noise')
    if model.data.schema.outcomes:
        model.data.refuse_classes("posterior", "draw their signals with rsample")
    family, is_alone = model.family, len(model.all_members()) == 1
    is_student_t = {"outcome": is_alone and isinstance(family, Gaussian), "response": is_alone and family.linear}
    if not is_student_t.get(target, True):
        raise ValueError(
            f'this fit\'s {target} has no joint density in closed form; pass target="signal", which is on the scale '
            f"of {family.scale.removeprefix('that of ')}, or draw it with rsample"
        )


def _components(member: Member, sites: Sites, groups: int, target: str) -> tuple[Tensor, Tensor, Tensor]:
    """For each group of sites and each component: its df, its location ``[k]`` and its scale matrix ``[k, k]``.

    Under a local sill each site has degrees of freedom of its own. A component takes their harmonic mean.
    """
    found = member.components(sites, target)
    df, loc, scale = (x.expand_as(found.loc).reshape(groups, -1, found.loc.shape[-1]).mT for x in found[:3])
    shared = df.reciprocal().mean(-1, keepdim=True).reciprocal()
    scale = scale * (df / (df - 2) * (shared - 2) / shared).sqrt()
    return shared[..., 0], loc, _correlations(member, sites, groups, target) * scale[..., None] * scale[..., None, :]


def _correlations(member: Member, sites: Sites, groups: int, target: str) -> Tensor:
    """``[groups, C, k, k]``."""
    predictor, rows = member.predictor(), member.rows_at(sites, noisy=target == "outcome")
    each = predictor.joint(rows, [len(rows) // groups] * groups, trend=target != "latent")
    matrices = torch.stack([torch.stack(covariances) for _, covariances in each], 1)
    if target == "outcome":
        matrices = matrices + (predictor.noise_ratio[:, None] * rows.relative_noise.view(groups, 1, -1)).diag_embed()
    between = predictor.rate_matrices()
    matrices = (matrices[..., :, None, :, None] * between[:, None, :, None, :]).flatten(-2).flatten(-3, -2)
    variance = matrices.diagonal(dim1=-2, dim2=-1)
    unit = variance.where(variance > 0, torch.inf).rsqrt()
    matrices = ((matrices + matrices.mT) / 2 * unit[..., None] * unit[..., None, :]).diagonal_scatter(
        torch.ones_like(unit), 0, -2, -1
    )
    return matrices if predictor.local is None else matrices[:, predictor.owner]
