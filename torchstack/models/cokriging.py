"""Co-kriging: outcomes that are measured at different sites, and sharpen each other."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..conjugate import Components, Draws, posterior
from ..distributions import InverseGammaMixture, Mixture, StudentTMixture, join
from ..families import Family
from ..inputs import Observations, Place, Sites, Working
from ..recipe import Recipe
from ..solvers import Drawing
from ..terms.between import covariances_between
from .base import Composite, ModelScale, Targets, Work
from .long_form import LongForm
from .single import Single

_EXACT_TARGETS = 4000  # in the long form, which has two for each site and outcome


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cokriging(Composite):
    """One Gaussian stack of the `LongForm`, whose kernels are sums of terms B ⊗ R.

    Attributes:
        family: With a link of its own for each outcome.
        parts: That stack, as "long".
        whole: All the rows.
    """

    shows_parts = False
    recipe: Recipe | None
    family: Family
    parts: dict[str, Single]
    whole: Observations
    form: LongForm
    gap: Tensor
    held_out: Mixture
    log_marginal_likelihood: Tensor

    @classmethod
    def of(
        cls, recipe: Recipe | None, family: Family, long: Single, whole: Observations, form: LongForm, evidence: Tensor
    ) -> Self:
        return cls(
            recipe=recipe,
            family=family,
            parts={"long": long},
            whole=whole,
            form=form,
            gap=long.gap,
            held_out=_held_out(family, long, whole, form),
            log_marginal_likelihood=evidence,
        )

    @property
    def long(self) -> Single:
        return self.parts["long"]

    @property
    def data(self) -> Observations:
        return self.whole

    @property
    def scale(self) -> ModelScale:
        return self.long.scale

    def predict(self, targets: Targets, target: str, work: Work) -> Mixture:
        sites = self.form.targets(self.whole, targets.sites, noisy=target == "outcome")
        found = self.long.components(sites, "outcome" if target == "outcome" else "signal", work)
        loc, scale = (x.unflatten(0, (-1, len(self.form.unit))) for x in (found.loc, found.scale))
        predictor, origin, unit = self.long.predictor(), self.form.origin[:, None], self.form.unit[:, None]
        sills = predictor.posterior.rate[:, 0] / predictor.posterior.shape[:, 0]
        nugget = targets.relative_noise[:, None, None] * sills * self._variances(predictor.order)[1].mT
        components = Components(found.df, origin * (target != "latent") + unit * loc, unit * scale, nugget)
        if target == "outcome":
            return self.family.outcome(components, predictor.weights, targets)
        if target == "response":
            return self.family.response(components, predictor.weights)
        return components.mixture(predictor.weights)

    def draw(self, count: int, targets: Targets, drawing: Drawing, response: bool = False) -> Draws:
        """The noise that outcomes share is part of the long form's field, so each target is drawn with and without."""
        form, m, q = self.form, len(targets.sites), len(self.form.unit)
        each = [form.targets(self.whole, targets.sites, noisy) for noisy in (False, True)[: 2 - response]]
        sites = Sites(*(torch.cat([getattr(own, name) for own in each]) for name in ("coords", "X", "relative_noise")))
        drawing = replace(drawing, exact_targets=min(drawing.exact_targets, _EXACT_TARGETS))
        draws = self.long.draw(count, Targets(sites), drawing, response)
        sill, nugget = (
            draws.sill[:, None] * x[draws.candidate] for x in self._variances(range(len(self.long.weights)))
        )
        last = form.origin + form.unit * draws.outcome[:, len(sites) - m * q :].view(count, m, q)
        if response:
            outcome = self.family.mean_outcome(last, targets.relative_noise[:, None] * nugget[:, None])
        else:
            outcome = self.family.draw_outcome(last, last.new_zeros(()), drawing.generator, targets)
        latent, signal = (
            form.unit * x[:, : m * q].unflatten(1, (m * (not response), q)) for x in (draws.latent, draws.signal)
        )
        offset, matrix = form.coefficient_map()
        coefficients = (offset + draws.coefficients @ matrix.mT).view(count, len(form.centre), q)
        return Draws(draws.candidate, coefficients, sill, nugget, latent, outcome)._replace(signal=form.origin + signal)

    def _covariances(self, candidates: Any) -> tuple[Tensor, Tensor]:
        """``[candidates, q, q]`` at σ² = 1 and at one site: of the latent fields, and of the noise."""
        fields, noises, unit = [], [], self.form.unit
        for g in candidates:
            model = self.long.candidates[g]
            field, noise = covariances_between(model.kernel)
            fields.append(field)
            noises.append(noise + model.noise_ratio * torch.ones_like(unit).diag())
        return torch.stack(fields) * unit * unit[:, None], torch.stack(noises) * unit * unit[:, None]

    def _variances(self, candidates: Any) -> list[Tensor]:
        return [x.diagonal(dim1=1, dim2=2) for x in self._covariances(candidates)]

    def coefficients(self) -> StudentTMixture:
        predictor, regression = self.long.predictor(), self.long.problem.regression
        offset, matrix = self.form.coefficient_map()
        origins, basis = offset[:, None] + matrix @ regression.origins, matrix @ regression.basis
        found = posterior.predictive(predictor.posterior, origins, basis, offset.new_zeros(()))
        loc, scale = (x[..., 0].mT.unflatten(0, (len(self.form.centre), len(self.form.unit))) for x in found)
        return StudentTMixture(predictor.weights, 2 * predictor.posterior.shape[:, 0], loc, scale)

    def sill(self) -> InverseGammaMixture:
        return self._times_sill(self._variances(self.long.predictor().order)[0])

    def nugget(self) -> InverseGammaMixture:
        return self._times_sill(self._variances(self.long.predictor().order)[1])

    def _times_sill(self, variances: Tensor) -> InverseGammaMixture:
        sill = self.long.sill()
        return InverseGammaMixture(sill.weights, sill.shape, sill.rate * variances.mT)

    def correlation(self) -> Tensor:
        """At one site, with the noise."""
        predictor = self.long.predictor()
        covariance = torch.add(*self._covariances(predictor.order))
        scale = covariance.diagonal(dim1=1, dim2=2).rsqrt()
        return (covariance * scale[:, None] * scale[..., None]).movedim(0, -1) @ predictor.weights

    def outcome_rows(self) -> list[tuple[Working, float]]:
        working, marks = self.long.problem.working, self.long.data.column(Place.OUTCOME).unbind(1)
        return [(working[own > 0], unit**2) for own, unit in zip(marks, self.form.unit.tolist(), strict=True)]

    def describe_family(self) -> str:
        assert self.whole.measured is not None
        counts = zip(self.whole.schema.outcomes, self.whole.measured.sum(0).tolist(), strict=True)
        listed = ", ".join(f"{name} at {count:,}" for name, count in counts)
        return f"{super().describe_family()} Co-kriging, with {listed}."


def _held_out(family: Family, long: Single, whole: Observations, form: LongForm) -> Mixture:
    """Each measured value's prediction from the other sites, and each missing value's from all the data."""
    assert whole.measured is not None
    missing, found = ~whole.measured.flatten(), long.held_out
    if missing.any():
        unmeasured = long.predict(Targets(form.targets(whole, whole.sites, noisy=True)[missing]), "outcome", Work())
        found = join([found, unmeasured])
    found = found[missing.int().argsort(stable=True).argsort().view(whole.y.shape)]
    assert isinstance(found, StudentTMixture)
    origin, unit = form.origin[:, None], form.unit[:, None]
    components = Components(found.df, origin + unit * found.loc, unit * found.scale, unit.new_zeros(()))
    return family.outcome(components, found.weights, whole.readings)
