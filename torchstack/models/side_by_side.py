"""A member whose outcomes each have noise of their own, as the signals of classes do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..conjugate import Components, Draws, JointDraws, Predictor
from ..distributions import StudentTMixture
from ..inputs import Sites
from ..runtime.batching import batch_size
from ..runtime.modes import recording_gradients
from ..runtime.tensors import CACHE
from ..solvers import Drawing
from .base import Targets
from .member import Member, OutcomeSet


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SideBySide(Member):
    """The outcomes share the candidates and their weights, and are independent under each. `gram` has one for each."""

    def apart(self) -> list[Member]:
        kept = vars(self).setdefault(CACHE, {})
        if "apart" not in kept:
            fields: Any = {name: x for name, x in vars(self).items() if name != CACHE}
            with recording_gradients():
                each = zip(self.problem.apart(), self.gram.unbind(1), strict=True)
                kept["apart"] = [Member(**fields | {"problem": problem, "gram": gram}) for problem, gram in each]
        return kept["apart"]

    def across(self, find: Callable[[Member], StudentTMixture]) -> StudentTMixture:
        each = [find(own) for own in self.apart()]
        loc, scale = (torch.stack([getattr(own, name) for own in each], -2) for name in ("loc", "scale"))
        return StudentTMixture(each[0].weights, each[0].df, loc, scale)

    def predictor(self) -> Predictor:
        """The first outcome's, for what they all share: the candidates, their order and their sills."""
        return self.apart()[0].predictor()

    def outcome_sets(self) -> list[OutcomeSet]:
        return [
            OutcomeSet(own, self.data, slice(None), slice(j, j + 1), self.bases(), 1)
            for j, own in enumerate(self.apart())
        ]

    def components(self, sites: Sites, target: str) -> Components:
        each = [own.components(sites, target) for own in self.apart()]
        loc, scale = (torch.stack([own[j] for own in each], 1) for j in (1, 2))
        return Components(each[0].df, loc, scale, each[0].nugget[:, None].expand_as(loc))

    def _draw(self, chosen: Tensor, moments: Tensor, targets: Targets, drawing: Drawing, response: bool) -> Draws:
        signal, each = self.weights.new_empty(len(chosen), len(targets.sites), len(self.apart())), []
        for j, own in enumerate(self.apart()):
            joint = JointDraws(own.predictor(), chosen, targets.sites, drawing)
            draws = joint.responses(lambda signal, *_: signal, 1) if response else joint.fields()
            signal[..., j] = draws.outcome if response else draws.signal
            each.append((draws.coefficients, draws.latent.clone()))
        coefficients, latent = (torch.stack(own, -1) for own in zip(*each, strict=True))
        draws = draws._replace(coefficients=coefficients, latent=latent, signal=latent if response else signal)
        nugget = (draws.nugget[:, None] * targets.relative_noise)[..., None]
        if not response:
            return draws._replace(outcome=self.family.draw_outcome(signal, nugget, drawing.generator, targets))
        size = batch_size(40 * signal.shape[0] * signal.shape[2], signal.device)
        for part, noise in zip(signal.split(size, 1), nugget.split(size, 1), strict=True):  # in place, to save memory
            part.copy_(self.family.mean_outcome(part, noise))
        return draws._replace(outcome=signal)

    def coefficients(self) -> StudentTMixture:
        return self.across(Member.coefficients)

    def coefficients_at(self, sites: Sites) -> StudentTMixture:
        return self.across(lambda own: own.coefficients_at(sites))


def member_of(**fields: Any) -> Member:
    """Of the kind that its problem needs."""
    return (SideBySide if fields["problem"].working.has_own_noises else Member)(**fields)
