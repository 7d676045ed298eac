"""Co-kriging: outcomes that are measured at different sites, and sharpen each other."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import torch
from torch import Tensor

from ..candidates import Candidates
from ..conjugate import Components, Draws, JointDraws
from ..distributions import Mixture, StudentTMixture, join
from ..families import add_noise
from ..inputs import LongForm, LongRows, Observations, Sites
from ..recipe import Recipe
from ..runtime.tensors import concatenate
from ..solvers import Drawing
from ..terms.between import coregionalise, covariances_between
from ..trends import OfOutcome
from .base import Targets
from .member import Member, OutcomeSet

_EXACT_TARGETS = 4000  # in the long form, which has two for each site and outcome


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cokriging(Member):
    """A member whose problem is the `LongForm`, with kernels that are sums of terms B ⊗ R.

    Attributes:
        family: With a link of its own for each outcome.
        whole: The caller's rows.
    """

    whole: Observations

    @property
    def long(self) -> LongRows:
        return cast(LongRows, self.problem.working.observations)

    @property
    def form(self) -> LongForm:
        return self.long.form

    @property
    def data(self) -> Observations:
        return self.whole

    @property
    def direct(self) -> bool:
        return False

    def rows_at(self, sites: Sites, noisy: bool = False) -> Sites:
        return self.form.targets(self.whole, sites, noisy)

    def by_site(self, values: Tensor) -> Tensor:
        return self.form.unit[:, None] * values.unflatten(0, (-1, len(self.form.unit)))

    def held_out_by_site(self) -> Mixture:
        """Each measured value's prediction from the other sites, and each missing value's from all the data."""
        whole, found = self.whole, self.held_out
        if (missing := whole.y.isnan().flatten()).any():
            unmeasured = super().components(self.form.targets(whole, whole.sites, noisy=True)[missing], "outcome")
            found = join([found, unmeasured.mixture(self.predictor().component_weights)])
        found = found[missing.int().argsort(stable=True).argsort().view(whole.y.shape)]
        assert isinstance(found, StudentTMixture)
        origin, unit = self.form.origin[:, None], self.form.unit[:, None]
        components = Components(found.df, origin + unit * found.loc, unit * found.scale, unit.new_zeros(()))
        return self.family.outcome(components, found.weights, whole.readings)

    def folds_by_site(self) -> Tensor | None:
        labels, last_rows = self.problem.fold_labels(), (~self.whole.y.isnan()).sum(1).cumsum(0) - 1
        return None if labels is None else labels[last_rows.clamp_min(0).cpu()]

    def outcome_sets(self) -> list[OutcomeSet]:
        bases = [(cast(OfOutcome, basis), span) for basis, span in self.bases()]
        found = []
        for j, (data, unit) in enumerate(zip(self.long.apart(), self.form.unit.tolist(), strict=True)):
            own = [(basis.plain, span) for basis, span in bases if basis.outcome == j]
            found.append(OutcomeSet(self, data, cast(Tensor, data.rows), slice(j, j + 1), own, unit))
        return found

    def moved(self, step: Tensor) -> Self:
        long = replace(self.long, form=replace(self.form, origin=self.form.origin + step))
        return replace(self, problem=replace(self.problem, working=replace(self.problem.working, observations=long)))

    def describe_rows(self) -> str:
        listed = ", ".join(f"{own.schema.outcome} at {len(own.y):,}" for own in self.whole.apart())
        return f" Co-kriging, with {listed}."

    def components(self, sites: Sites, target: str) -> Components:
        found = super().components(self.form.targets(self.whole, sites, noisy=target == "outcome"), target)
        predictor, shape = self.predictor(), (-1, len(self.form.unit))
        owners = predictor.order if self.local is None else self.local.variants.candidate.tolist()
        loc = self.by_site(found.loc) + self.form.origin[:, None] * (target != "latent")
        df = found.df if self.local is None else found.df.unflatten(0, shape)
        nugget = found.nugget.unflatten(0, shape) * self._whole_noise(owners).mT
        return Components(df, loc, self.by_site(found.scale), nugget)

    def _draw(self, chosen: Tensor, moments: Tensor, targets: Targets, drawing: Drawing, response: bool) -> Draws:
        """The noise that outcomes share is part of the long form's field, so each target is drawn without and with."""
        form, count, shape = self.form, len(chosen), (len(targets.sites), len(self.form.unit))
        each = [form.targets(self.whole, targets.sites, noisy) for noisy in ((False,) if response else (False, True))]
        sites = Sites(*concatenate([tuple(vars(own).values()) for own in each]))
        drawing = replace(drawing, exact_targets=min(drawing.exact_targets, _EXACT_TARGETS))
        joint, everyone = JointDraws(self.predictor(), chosen, sites, drawing), range(len(self.weights))

        def by_site(values: Tensor, copy: int = 0) -> Tensor:
            return values.view(count, len(each), *shape)[:, copy]

        if response:
            draws = joint.fields()
            nugget = by_site(draws.outcome) * self._whole_noise(everyone)[draws.candidate, None]
            outcome = self.family.around(moments).mean_outcome(form.origin + form.unit * by_site(draws.signal), nugget)
        else:
            draws = joint.outcomes(lambda signal, nugget, _: add_noise(signal, nugget, drawing.generator))
            noisy = form.origin + form.unit * by_site(draws.outcome, 1)
            outcome = self.family.around(moments).draw_outcome(noisy, noisy.new_zeros(()), drawing.generator, targets)
        sill, nugget = (draws.sill[:, None] * x[draws.candidate] for x in self._variances(self.candidates))
        coefficients = (draws.coefficients @ form.uncentring().mT).view(count, len(form.centre), shape[1])
        coefficients = form.intercepts() + form.unit * coefficients
        found = Draws(draws.candidate, coefficients, sill, nugget, form.unit * by_site(draws.latent), outcome)
        return found._replace(signal=form.origin + form.unit * by_site(draws.signal))

    def coefficients(self) -> StudentTMixture:
        """Slopes have an unseen part only if they are shrunk, and the design is then not centred."""
        regression, matrix, unseen = self.problem.regression, self.form.uncentring(), self._unseen_slope_variances()
        unseen = unseen @ matrix.mT if unseen.ndim else unseen
        found = self.combinations(matrix @ regression.origins, matrix @ regression.basis, unseen)
        return StudentTMixture(found.weights, found.df, found.loc + self.form.intercepts()[..., None], found.scale)

    def sills_and_nuggets(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        sills, nuggets = self._variances(candidates)
        return sills.mT, nuggets.mT

    def search(self, recipe: Recipe) -> Recipe:
        recipe = recipe.searching()
        return replace(
            recipe, terms=coregionalise(recipe.terms, len(self.form.unit), self.whole.schema.columns.has_time)
        )

    def _between_outcomes(self) -> Tensor:
        return torch.add(*self._covariances([self.candidates[g] for g in self.predictor().order]))

    def _covariances(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """``[candidates, q, q]`` at σ² = 1 and at one site: of the latent fields, and of the noise."""
        fields, noises, unit = [], [], self.form.unit
        for model in candidates:
            field, noise = covariances_between(model.kernel)
            fields.append(field)
            noises.append(noise + model.noise_ratio * torch.ones_like(unit).diag())
        return torch.stack(fields) * unit * unit[:, None], torch.stack(noises) * unit * unit[:, None]

    def _variances(self, candidates: Candidates) -> list[Tensor]:
        return [x.diagonal(dim1=1, dim2=2) for x in self._covariances(candidates)]

    def _whole_noise(self, candidates: Any) -> Tensor:
        """``[candidates, q]``: each outcome's noise variance on the model's scale, over the problem's nugget."""
        models = [self.candidates[g] for g in candidates]
        return self._variances(models)[1] / torch.stack([model.noise_ratio for model in models])[:, None]
