"""Several outcomes as one, with a row for each site and outcome."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .columns import Place
from .least_squares import trend_residuals
from .observations import Observations
from .repeats import label_rows
from .schema import Schema
from .sites import Sites
from .tables import Table


@dataclass(frozen=True)
class LongForm:
    """Each outcome is standardised, and has columns of its own in the design.

    Readings of different outcomes at one place share their noise: the first of each, then the second of each, and so
    on. So do targets there, as the next reading of their outcome. An outcome that was not measured at a site thus
    learns from the others' noise, and one that was is predicted as a new reading.

    Attributes:
        schema: The caller's.
        origin, unit: ``[q]``, of the outcomes on the model's scale.
        centre: ``[p]``, what is taken from the design, so that the default prior suits a linear trend.
    """

    schema: Schema
    origin: Tensor
    unit: Tensor
    centre: Tensor

    @classmethod
    def of(cls, whole: Observations, values: list[Tensor]) -> Self:
        """From all the rows, and each outcome's measured values on the model's scale."""
        schema, origin = whole.schema, torch.stack([own.detach().mean() for own in values])
        each = zip(whole.apart(), values, strict=True)
        spreads = [max(trend_residuals(data, x).std(), 1e-9 * x.abs().max().item()) or 1 for data, x in each]
        centre = whole.sites.X.detach().mean(0) * (schema.intercept and schema.trend == "linear")
        centre[: schema.intercept] = 0
        return cls(schema, origin * schema.intercept, origin.new_tensor(spreads), centre)

    def rows(self, whole: Observations, values: list[Tensor]) -> "LongRows":
        """The measured values, site by site."""
        site, outcome = (~whole.y.isnan()).nonzero().unbind(1)
        place = label_rows(whole.column(Place.PLACES))[site.cpu().numpy()]
        reading = _keys(place, _repeats(place * len(self.unit) + outcome.cpu().numpy()), len(whole.y))
        y = torch.cat(values)[outcome.argsort(stable=True).argsort()]
        sites = self._sites(whole.sites[site], outcome, reading)
        return self.holding(sites, (y - self.origin[outcome]) / self.unit[outcome])

    def holding(self, sites: Sites, y: Tensor) -> "LongRows":
        covariates = Table(self.schema.coefficient_names * len(self.unit), False, {})
        schema = replace(self.schema, covariates=covariates, intercept=False, outcomes=(), long_outcomes=len(self.unit))
        return LongRows(sites, y, schema, form=self)

    def targets(self, whole: Observations, sites: Sites, noisy: bool) -> Sites:
        """``[m × q]``, site by site. Unless they are `noisy`, they lack the noise that outcomes share."""
        n, m, q = len(whole.y), len(sites), len(self.unit)
        reading = np.full((m, q), -1.0)
        if noisy and m:
            place = label_rows(torch.cat([whole.sites.coords, sites.coords])[:, self.schema.columns[Place.PLACES]])
            counts = np.zeros((n + m, q), np.int64)
            np.add.at(counts, place[:n], (~whole.y.isnan()).cpu().numpy())
            own = counts[place[n:]]
            is_new = own == own.max(1, keepdims=True)  # no other outcome has that reading yet
            reading = np.where(is_new, -2.0 - np.arange(m)[:, None], _keys(place[n:, None], own, n))
        site, outcome = (x.flatten().to(self.unit.device) for x in torch.from_numpy(np.indices((m, q))))
        return self._sites(sites[site], outcome, reading.ravel(), noisy)

    def _sites(self, sites: Sites, outcome: Tensor, reading: np.ndarray, noisy: bool = True) -> Sites:
        marks = torch.eye(len(self.unit), dtype=self.unit.dtype, device=self.unit.device)[outcome]
        places, covariates = sites.coords.tensor_split([self.first_mark], 1)
        own = marks, sites.relative_noise.sqrt() * noisy, marks.new_tensor(reading)
        centred = sites.X - sites.X[:, :1] * self.centre  # the latent field has no intercept, and so no trend
        X = (marks[:, :, None] * centred[:, None]).flatten(1)
        return replace(sites, coords=torch.column_stack([places, *own, covariates]), X=X)

    @property
    def first_mark(self) -> int:
        """The first outcome's position among a kernel's columns."""
        return self.schema.space + self.schema.columns.has_time

    def uncentring(self) -> Tensor:
        """From the long form's coefficients to ``[p × q]`` for the caller's design, still in standard units."""
        p, q = len(self.centre), len(self.unit)
        one = torch.ones_like(self.centre).diag()
        one[:1] -= self.centre
        return torch.einsum("ik,jl->ijlk", one, torch.ones_like(self.unit).diag()).reshape(p * q, q * p)

    def intercepts(self) -> Tensor:
        """``[p, q]``, what the origins add to the coefficients."""
        return (torch.arange(len(self.centre), device=self.origin.device) == 0)[:, None] * self.origin


def own_design(X: Tensor, outcome: int, centre: Tensor) -> Tensor:
    """The caller's design, from the long form's. It is 0 in the rows of the other outcomes."""
    own = X[:, outcome * len(centre) : (outcome + 1) * len(centre)]
    return own + own[:, :1] * centre


@dataclass(frozen=True)
class LongRows(Observations):
    """A row for each measured value, standardised."""

    form: LongForm = field(kw_only=True)

    def apart(self) -> list[Observations]:
        """Each outcome's rows, with the caller's columns. Their `rows` are positions among these."""
        form, found = self.form, []
        places, _, covariates = self.sites.coords.tensor_split(
            [form.first_mark, form.first_mark + len(form.unit) + 2], 1
        )
        for j, (name, mark) in enumerate(zip(form.schema.outcomes, self.column(Place.OUTCOME).unbind(1), strict=True)):
            sites = replace(
                self.sites, coords=torch.cat([places, covariates], 1), X=own_design(self.sites.X, j, form.centre)
            )
            found.append(Observations(sites, self.y, replace(form.schema, outcome=name, outcomes=()))[mark > 0])
        return found

    @property
    def flat_columns(self) -> slice:
        if self.schema.trend == "linear" or not self.form.schema.intercept:
            return super().flat_columns
        return slice(None, None, len(self.form.centre))


def _repeats(labels: np.ndarray) -> np.ndarray:
    """How often each label has come before."""
    order = np.argsort(labels, kind="stable")
    return (np.arange(len(labels)) - np.searchsorted(labels[order], labels[order]))[np.argsort(order)]


def _keys(place: np.ndarray, repeat: np.ndarray, count: int) -> np.ndarray:
    """A number for each reading at each of `count` places. Its fraction keeps a cluster's mean from equalling one."""
    whole = place + count * repeat
    return whole + np.sin(whole) ** 2 / 2
