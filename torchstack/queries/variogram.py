"""The posteriors of the range, the sill, the nugget, the smoothness and the anisotropy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components
from ..distributions import CERTAIN, InverseGammaMixture, blend
from ..inputs import trend_residuals
from ..models import Member, Stacked
from ..proposals import draw_kernels
from ..recipe import Recipe
from ..runtime.ranks import among
from ..runtime.tensors import CACHE, snapshot

_BANDWIDTH = 0.3  # of the draws' standard deviation in the log; each stands for the values around it
LEVELS = 0.5, 0.025, 0.975


@dataclass(frozen=True)
class Variogram:
    """For a fit that proposed its kernels, from draws of their posterior. Otherwise, from its candidates.

    Attributes:
        fields: Each draw's `describe_field`, with its weight.
    """

    sill: InverseGammaMixture
    nugget: InverseGammaMixture
    fields: list[tuple[float, dict[str, Any]]]
    bandwidth: float

    def _values(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Those of the draws that have one, and their weights."""
        found = np.array([(field[name], weight) for weight, field in self.fields if name in field]).reshape(-1, 2)
        return found[:, 0], found[:, 1] / found[:, 1].sum()

    @cached_property
    def range(self) -> InverseGammaMixture:
        if any("range" not in field for _, field in self.fields):
            raise ValueError("only Matérn kernels have a range; read your own kernel's from stack.candidates")
        values, weights = map(self.sill.rate.new_tensor, self._values("range"))
        return _around(values, weights, self.bandwidth)

    def quantiles(self, name: str) -> list[float] | None:
        """The median and the ends of the 95% interval, if the field more likely than not has this property."""
        if sum(weight for weight, field in self.fields if name in field) < 0.5:
            return None
        values, weights = self._values(name)
        if name == "azimuth":  # measured from the mean direction, since 0° and 180° are one
            centre = np.angle(weights @ np.exp(2j * np.radians(values)), deg=True) / 2 % 180
            values = (values - centre + 90) % 180 - 90 + centre
        order = values.argsort()
        return values[order][weights[order].cumsum().searchsorted(LEVELS)].tolist()


def _around(values: Tensor, weights: Tensor, bandwidth: float, most_shape: float = CERTAIN) -> InverseGammaMixture:
    """A component at each value, along the last dimension, with at least this share of their spread.

    That is their spread in the log or as they are, whichever is less. A tail towards 0 must not blur the largest.
    """

    def variance(x: Tensor) -> Tensor:
        return ((x - (x @ weights)[..., None]).square() @ weights)[..., None]

    positive = values.clamp_min(torch.finfo(values.dtype).tiny)
    relative = variance(positive.log()).minimum((variance(values).sqrt() / positive).square())
    shape = (1 / (bandwidth**2 * relative + 1 / most_shape)).clamp_min(3)
    return InverseGammaMixture(weights, shape, shape * values)


def find_variogram(stack: Stacked) -> Variogram:
    """The draws take a few times as long as a small fit, so they are made when first asked for."""
    recipe = stack.recipe
    if recipe is None or not recipe.search_terms or stack.method in ("single", "mcmc"):
        each = [(weight, member, g) for weight, (member, g) in zip(stack.weights.tolist(), stack.owners, strict=True)]
        fields = [(weight, member.describe_field(member.candidates[g])) for weight, member, g in each if weight > 0]
        return Variogram(stack.sill(), stack.nugget(), fields, 0)
    if CACHE not in vars(stack):
        with among(None, stack.gap.device), torch.no_grad():
            sills, nuggets, described = zip(*(_draw(x, recipe) for x in stack.members.values()), strict=True)
        fields = [(share * w, x) for share, own in zip(stack.shares.tolist(), described, strict=True) for w, x in own]
        shares = stack.shares.detach()
        vars(stack)[CACHE] = Variogram(blend(shares, sills), blend(shares, nuggets), fields, _BANDWIDTH)
    return vars(stack)[CACHE]


def _draw(member: Member, recipe: Recipe) -> tuple[InverseGammaMixture, InverseGammaMixture, list[Any]]:
    predictor, working = member.predictor(), member.problem.working
    drawn = draw_kernels(member.family, working, member.search(recipe))
    candidates: Candidates = snapshot(drawn.candidates, working.values.device, working.values.dtype)
    weights, sills = map(working.values.new_tensor, (drawn.weights, drawn.sills))
    if (
        working.values.ndim > 1 and not working.pseudo
    ):  # the likelihood saw them standardised, and each keeps its own share of their mean
        own = predictor.weights @ (predictor.posterior.rate / predictor.posterior.shape)
        variances = own.new_tensor(trend_residuals(working.observations, working.values).var(0))
        sills = (own / (own / variances)[variances > 0].mean().nan_to_num(1))[:, None] * sills
    shape = predictor.posterior.shape[0].item()
    sill, nugget = (_around(sills * x, weights, _BANDWIDTH, shape) for x in member.sills_and_nuggets(candidates))
    fields = [(weight, member.describe_field(x)) for weight, x in zip(drawn.weights, candidates, strict=True)]
    return sill, nugget if member.family.has_nugget else _own_noise(member), fields


def _own_noise(member: Member) -> InverseGammaMixture:
    """It stands for the nugget, so that members with and without one can be mixed."""
    fields = vars(member.held_out)
    loc, scale = ((fields[name] * fields["weights"]).sum(-1) for name in ("loc", "scale"))
    variance, doubt = member.family.own_noise(member.problem.working, Components(loc, loc, scale, 0 * loc))
    shape = (1 / doubt).clamp_min(3)[None]
    return InverseGammaMixture(torch.ones_like(shape), shape, shape * variance)
