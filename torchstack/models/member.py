"""A member of a stack: a family, its working problem, and candidates with their inner weights."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP
from ..conjugate import (
    Components,
    Draws,
    JointDraws,
    LocalSill,
    Predictor,
    Problem,
    choose_candidates,
    posterior,
    score,
)
from ..distributions import CERTAIN, InverseGammaMixture, Mixture, StudentTMixture
from ..families import Family
from ..findings import Finding
from ..inputs import Observations, Sites
from ..recipe import Recipe
from ..runtime.batching import showing
from ..runtime.modes import full_precision, recording_gradients
from ..runtime.ranks import split
from ..runtime.tensors import CACHE, concatenate, requires_grad
from ..solvers import Drawing
from ..terms.description import describe_field
from ..terms.field import has_field
from ..trends import Basis
from .base import Targets, draws_per_batch
from .linearised import linearise, needs_linearising


class OutcomeSet(NamedTuple):
    """Outcomes that have the same rows of a member's problem, and the same bases.

    Attributes:
        member: The one whose predictor has them.
        data: Those rows, with the caller's columns.
        rows: Where they are in the problem.
        outcomes: Which of the member's they are.
        bases: Each with its place among the shrunk columns.
        unit: Of the problem's values, on the model's scale.
    """

    member: "Member"
    data: Observations
    rows: Tensor | slice
    outcomes: slice
    bases: list[tuple[Basis, slice]]
    unit: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Member:
    """p(ỹ | y) = Σ_g w_g p_g(ỹ | y), a mixture of the candidates' exact posteriors (Zhang, Tang and Banerjee, 2025).

    Attributes:
        gram: ``[G, p + q, p + q]``, each candidate's M'K⁻¹M.
        held_out: The cross-validation prediction of each of the problem's rows.
        local: The local sill, if it has one.
        findings: One for each iteration that did not converge.
    """

    family: Family
    problem: Problem
    candidates: Candidates
    weights: Tensor
    gap: Tensor
    gram: Tensor
    held_out: Mixture
    log_marginal_likelihood: Tensor
    local: LocalSill | None = None
    findings: tuple[Finding, ...] = ()

    # How the caller's rows and the problem's correspond. Here they are the same.

    @property
    def data(self) -> Observations:
        return self.problem.working.observations

    @property
    def direct(self) -> bool:
        return self.problem.working.direct

    def rows_at(self, sites: Sites, noisy: bool = False) -> Sites:
        """The problem's rows for the signal at these sites, or for new readings there."""
        return sites

    def by_site(self, values: Tensor) -> Tensor:
        """From differences on the problem's scale, at such rows, to those on the model's scale at their sites."""
        return values

    def held_out_by_site(self) -> Mixture:
        return self.held_out

    def folds_by_site(self) -> Tensor | None:
        return self.problem.fold_labels()

    def outcome_sets(self) -> list[OutcomeSet]:
        return [OutcomeSet(self, self.data, slice(None), slice(None), self.bases(), 1)]

    def apart(self) -> list["Member"]:
        """One for each group of outcomes that has factors of its own."""
        return [self]

    def across(self, find: Callable[["Member"], StudentTMixture]) -> StudentTMixture:
        """What each of those has, with the outcomes along the last dimension."""
        return find(self)

    def describe_rows(self) -> str:
        """What the summary says of them, after the family."""
        return ""

    def moved(self, step: Tensor) -> Self:
        """With this added to the intercept of each outcome."""
        regression, fields = self.problem.regression, self.held_out.parameters_on_model_scale()
        origin = torch.cat([regression.origin[:1] + step, regression.origin[1:]])
        df = step.new_tensor(CERTAIN) if fields["df"] is None else fields["df"]
        noisy = Components(df, fields["loc"] + step[..., None], fields["scale"], step.new_zeros(()))
        held_out = self.family.stored_outcome(noisy, fields["weights"], self.data.readings)
        return replace(
            self, problem=replace(self.problem, regression=replace(regression, origin=origin)), held_out=held_out
        )

    # Predictions and draws.

    def predictor(self) -> Predictor:
        """Made once, outside any inference mode. One that records a graph is made for each call."""
        kept = vars(self).setdefault(CACHE, {})
        if "has graph" not in kept:
            with recording_gradients():
                kept["has graph"] = requires_grad((self.gram, self.problem, self.candidates))
        records = kept["has graph"] and torch.is_grad_enabled()
        if records or "predictor" not in kept:
            with full_precision(), recording_gradients(records):
                predictor = Predictor(self.problem, self.candidates, self.weights, self.gram, self.local)
            if records:
                return predictor
            kept["predictor"] = predictor
        return kept["predictor"]

    def components(self, sites: Sites, target: str) -> Components:
        """On the model's scale, for the "outcome", the "signal" or the "latent" field."""
        predictor = self.predictor()

        def predict(part: slice) -> Components:
            own = sites[part]
            if target == "latent" or not needs_linearising(self.family, own):
                return predictor.predict(own, target)
            signal = linearise(predictor, self.family, own).signal
            return signal.noisy() if target == "outcome" else signal

        found = concatenate(split(predict, len(sites)))
        # Under one sill the degrees of freedom are the same at every site, and a copy for each would slow quantiles.
        return found._replace(df=2 * predictor.posterior.shape[:, 0]) if self.local is None else found

    def predict(self, targets: Targets, target: str) -> Mixture:
        components = self.components(targets.sites, "signal" if target == "response" else target)
        weights = self.predictor().component_weights
        if target == "outcome":
            return self.family.for_candidates(self.predictor().order).outcome(components, weights, targets)
        if target == "response":
            return self.family.response(components, weights)
        return components.mixture(weights)

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool) -> Draws:
        chosen = choose_candidates(self.predictor(), count, drawing.generator)
        draws = self._draw(chosen, self._moments(targets.sites), self.linearised(targets), drawing, response)
        return draws if has_field(self.candidates[0].kernel) else draws._replace(sill=0 * draws.sill)

    def response_batches(self, count: int, targets: Targets, drawing: Drawing) -> Iterator[Draws]:
        size, moments = draws_per_batch(targets, self.data), self._moments(targets.sites)
        chosen, targets = choose_candidates(self.predictor(), count, drawing.generator), self.linearised(targets)
        each = chosen.sort().values.split(chosen.bincount().tolist())
        for batch in chain(*(own.tensor_split(math.ceil(len(own) / size)) for own in each if len(own))):
            yield self._draw(batch, moments, targets, drawing, response=True)

    def linearised(self, targets: Targets) -> Targets:
        """With the shares and the offsets of any averages. A candidate has the mean offset of its variants."""
        if not needs_linearising(self.family, targets.sites):
            return targets
        predictor = self.predictor()
        with showing(False):
            shares, offsets, *_ = linearise(predictor, self.family, targets.sites)
        if self.local is not None:
            is_own = predictor.owner[:, None] == torch.arange(len(predictor.order), device=offsets.device)
            offsets = offsets @ (self.local.weights[:, None] * is_own / predictor.weights)
        offsets = offsets.view(len(offsets), -1, len(predictor.order))
        return targets._replace(sites=targets.sites.with_shares(shares), offsets=offsets)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """For counts: each row's noisy signal given all the others, as a normal for each candidate with weight."""
        if self.problem.folds is None:
            return vars(self.held_out)["loc"], vars(self.held_out)["scale"]
        return score(replace(self.problem, folds=None), self.candidates).held_out(self.weights > 0)[1:3]

    def fitted(self) -> Mixture:
        """For counts: each row's response with its own effect."""
        family, weights = self.family.for_candidates(self.weights > 0), self.weights[self.weights > 0]
        return family.own_response(*self.left_out(), weights, self.data.readings[:, None])

    def _moments(self, sites: Sites) -> Tensor:
        """For `Family.around`, so that draws have the ceiling that a prediction has."""
        if self.family.ceiling is None:
            return sites.relative_noise  # any values serve
        with showing(False):
            return self.components(sites, "signal").noisy().moments(self.predictor().component_weights)

    def _draw(self, chosen: Tensor, moments: Tensor, targets: Targets, drawing: Drawing, response: bool) -> Draws:
        joint = JointDraws(self.predictor(), chosen, targets.sites, drawing, targets.offsets)
        family_of = self.family.for_draws(self.weights, len(chosen), drawing.generator)

        def find_response(signal: Tensor, nugget: Tensor, rows: Tensor, part: slice) -> Tensor:
            return family_of(rows).around(moments[part]).mean_outcome(signal, nugget)

        def draw_outcome(signal: Tensor, nugget: Tensor, rows: slice) -> Tensor:
            own = family_of(rows).around(moments).for_candidates(joint.candidate[rows, None])
            return own.draw_outcome(signal, nugget, drawing.generator, targets)

        return (
            joint.responses(find_response, self.data.schema.response_count)
            if response
            else joint.outcomes(draw_outcome)
        )

    # Parameters.

    def bases(self) -> list[tuple[Basis, slice]]:
        """Each with its place among the shrunk columns."""
        shrinkage = self.problem.regression.shrinkage
        return [] if shrinkage is None else list(shrinkage.spans())

    def coefficients(self) -> StudentTMixture:
        """The marginal posteriors of β = origin + basis u."""
        regression = self.problem.regression
        return self.combinations(regression.origins, regression.basis, self._unseen_slope_variances())

    def _unseen_slope_variances(self) -> Tensor:
        shrinkage = self.predictor().shrinkage
        return self.weights.new_zeros(()) if shrinkage is None else shrinkage.unseen_slope_variances()

    def combinations(self, offset: Tensor, direction: Tensor, variance: Tensor) -> StudentTMixture:
        """The posterior of offset + direction·u + N(0, σ² variance), for each of the problem's rows that they have."""
        predictor = self.predictor()
        found = posterior.predictive(predictor.posterior, offset, direction, variance)
        loc, scale = (self.by_site(x.movedim(0, -1).squeeze(1)) for x in found)
        return StudentTMixture(predictor.weights, 2 * predictor.posterior.shape[:, 0], loc, scale)

    def coefficients_at(self, sites: Sites) -> StudentTMixture:
        """All the coefficients at some places, from their `Schema.coefficient_sites`. It uses the global sill."""
        predictor = Predictor(self.problem, self.candidates, self.weights, self.gram, None)
        found, whole = predictor.predict(self.rows_at(sites), "coefficient"), self.coefficients()
        varying = torch.tensor(self.data.schema.varying, device=sites.X.device)
        m = len(sites) // len(varying)

        def merge(everywhere: Tensor, local: Tensor) -> Tensor:
            local = self.by_site(local).unflatten(0, (m, len(varying)))
            return everywhere.expand(m, *everywhere.shape).index_copy(1, varying, local)

        return StudentTMixture(whole.weights, whole.df, merge(whole.loc, found.loc), merge(whole.scale, found.scale))

    def sill(self) -> InverseGammaMixture:
        return self._times_sill(0)

    def nugget(self) -> InverseGammaMixture:
        return self._times_sill(1)

    def _times_sill(self, which: int) -> InverseGammaMixture:
        predictor = self.predictor()
        shape, rate = predictor.posterior.shape[:, 0], predictor.posterior.rate.mT.squeeze(0)
        factor = self.sills_and_nuggets([self.candidates[g] for g in predictor.order])[which]
        return InverseGammaMixture(predictor.weights, shape, rate * factor)

    def sills_and_nuggets(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """At σ² = 1, with the candidates along the last dimension."""
        ratios = torch.stack([model.noise_ratio for model in candidates])
        return ratios.new_tensor([has_field(model.kernel) for model in candidates]), ratios

    def describe_field(self, candidate: ConjugateGP) -> dict[str, Any]:
        return describe_field(candidate.kernel, self.problem.working.observations)

    def search(self, recipe: Recipe) -> Recipe:
        """That by which its problem's kernels are proposed."""
        return recipe.searching()

    def correlation(self) -> Tensor:
        """The weighted mean of the candidates' correlation matrices between the outcomes."""
        matrices = self._between_outcomes()
        scale = matrices.diagonal(dim1=1, dim2=2).rsqrt()
        return (matrices * scale[:, None] * scale[..., None]).movedim(0, -1) @ self.predictor().weights

    def _between_outcomes(self) -> Tensor:
        """``[candidates, q, q]``, in proportion to their covariance at one site."""
        return self.predictor().rate_matrices()
