"""One stack of conjugate candidates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components, Draws, LocalSill, Predictor, Problem, Simulation, choose_components, posterior
from ..distributions import InverseGammaMixture, Mixture, StudentTMixture
from ..families import Family
from ..inputs import Observations, Sites
from ..recipe import Recipe
from ..runtime.modes import full_precision
from ..runtime.ranks import gather, share
from ..runtime.tensors import CACHE, concatenate, requires_grad
from ..solvers import Drawing
from .base import Model, ModelScale, Targets, Work


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Single(Model):
    """p(ỹ | y) = Σ_g w_g p_g(ỹ | y), a mixture of the candidates' exact posteriors (Zhang, Tang and Banerjee, 2025).

    Attributes:
        method: How the weights were found.
        gram: ``[G, p + q, p + q]``, each candidate's M'K⁻¹M.
        local: The local sill, if it has one.
        warnings: A message for each iteration that did not converge.
    """

    recipe: Recipe | None
    family: Family
    problem: Problem
    candidates: Candidates
    weights: Tensor
    method: str
    gap: Tensor
    gram: Tensor
    held_out: Mixture
    log_marginal_likelihood: Tensor
    local: LocalSill | None = None
    warnings: tuple[str, ...] = ()

    @property
    def data(self) -> Observations:
        return self.problem.working.observations

    @property
    def direct(self) -> bool:
        return self.problem.working.direct

    @property
    def scale(self) -> ModelScale:
        return ModelScale(self.weights.new_ones(1), [self])

    def singles(self) -> Iterator["Single"]:
        yield self

    def describe_family(self) -> str:
        return self.family.describe_settings() + super().describe_family()

    def predictor(self) -> Predictor:
        """Made once if it holds no graph. Otherwise it must follow the caller's autograd mode at each call."""
        if (kept := vars(self).get(CACHE)) is not None:
            return kept
        with full_precision():
            predictor = Predictor(self.problem, self.candidates, self.weights, self.gram, self.local)
        with torch.enable_grad():
            has_graph = requires_grad((self.gram, self.problem, predictor.kernels))
        if not has_graph and not torch.is_inference_mode_enabled():
            vars(self)[CACHE] = predictor
        return predictor

    def components(self, sites: Sites, target: str, work: Work) -> Components:
        """`Predictor.predict`, with the sites shared among the ranks."""
        predictor, mine = self.predictor(), sites[share(len(sites), work.group)]
        parts = gather(lambda: predictor.predict(mine, target, work.progress), work.group, self.weights.device)
        found = concatenate(parts)
        # Under one sill the degrees of freedom are the same at every site, and a copy for each would slow quantiles.
        return found._replace(df=2 * predictor.posterior.shape[:, 0]) if self.local is None else found

    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        components = self.components(targets.sites, "signal" if target == "response" else target, work)
        weights = self.predictor().component_weights
        if target == "outcome":
            return self._family_of(self.predictor().order).outcome(components, weights, targets)
        if target == "response":
            return self.family.response(components, weights)
        return components.mixture(weights)

    def _family_of(self, candidates: Any) -> Family:
        """The family, with any settings that differ between these candidates."""
        return self.family

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        return self._draw(choose_components(self.predictor(), count, drawing.generator), targets, drawing, response)

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Tensor]:
        predictor = self.predictor()
        component = choose_components(predictor, count, drawing.generator)
        candidate = component if self.local is None else predictor.owner[component]
        for own in component[candidate.argsort(stable=True)].split(candidate.bincount().tolist()):
            for batch in own.tensor_split(math.ceil(len(own) / self.draws_per_batch(targets))) if len(own) else ():
                yield self._draw(batch, targets, drawing, response=True).outcome

    def _draw(self, component: Tensor, targets: Targets, drawing: Drawing, response: bool) -> Draws:
        whole_map = response or len(targets.sites) > drawing.exact_targets
        simulation, family = Simulation(self.predictor(), component, targets.sites, drawing, whole_map), self.family
        if response:
            return simulation.responses(family.mean_outcome)
        return simulation.outcomes(partial(family.draw_outcome, generator=drawing.generator, rows=targets))

    def coefficients(self) -> StudentTMixture:
        """The marginal posteriors of β = origin + basis u."""
        predictor, regression = self.predictor(), self.problem.regression
        shrinkage = predictor.shrinkage
        unseen = self.weights.new_zeros(()) if shrinkage is None else shrinkage.unseen_slope_variances()
        found = posterior.predictive(predictor.posterior, regression.origins, regression.basis, unseen)
        loc, scale = (x.movedim(0, -1).squeeze(1) for x in found)
        return StudentTMixture(predictor.weights, 2 * predictor.posterior.shape[:, 0], loc, scale)

    def coefficients_at(self, sites: Sites) -> StudentTMixture:
        """All the coefficients at some places, from their `Schema.coefficient_sites`. It uses the global sill."""
        predictor = Predictor(self.problem, self.candidates, self.weights, self.gram, None)
        found, whole = predictor.predict(sites, "coefficient", None), self.coefficients()
        varying = torch.tensor(self.data.schema.varying, device=sites.X.device)
        m = len(sites) // len(varying)

        def merge(everywhere: Tensor, local: Tensor) -> Tensor:
            return everywhere.expand(m, *everywhere.shape).index_copy(1, varying, local.unflatten(0, (m, len(varying))))

        loc, scale = merge(whole.loc, found.loc), merge(whole.scale, found.scale)
        return StudentTMixture(whole.weights, whole.df, loc, scale)

    def sill(self) -> InverseGammaMixture:
        predictor = self.predictor()
        shape, rate = predictor.posterior.shape[:, 0], predictor.posterior.rate.mT.squeeze(0)
        return InverseGammaMixture(predictor.weights, shape, rate)

    def nugget(self) -> InverseGammaMixture:
        sill = self.sill()
        return InverseGammaMixture(sill.weights, sill.shape, sill.rate * self.predictor().noise_ratio)

    def correlation(self) -> Tensor:
        """The weighted mean of the correlation matrices that the candidates' scale matrices of Σ imply."""
        predictor = self.predictor()
        scale = predictor.posterior.rate.rsqrt()
        each = predictor.rate_matrices() * scale[:, None] * scale[..., None]
        return each.movedim(0, -1) @ predictor.weights


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sampled(Single):
    """A stack whose candidates are the draws of NUTS, with equal weights. `MCMCFit` describes its fields."""

    draws: dict[str, Tensor] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    def _family_of(self, candidates: Any) -> Family:
        return family_of_draws(self.family, self.draws, candidates)

    def _draw(self, component: Tensor, targets: Targets, drawing: Drawing, response: bool) -> Draws:
        draws = super()._draw(component, targets, drawing, response)
        family = self._family_of(draws.candidate[:, None])
        if response or family is self.family:
            return draws
        nugget = draws.nugget[:, None] * targets.relative_noise
        return draws._replace(outcome=family.draw_outcome(draws.signal, nugget, drawing.generator, targets))


def family_of_draws(family: Any, draws: dict[str, Tensor], index: Any) -> Family:
    """The family with the values that some of the draws have for its settings, if NUTS has sampled any."""
    sampled = {name: draws[name].flatten()[index] for name in family.settings if name in draws}
    return replace(family, **sampled) if sampled else family
