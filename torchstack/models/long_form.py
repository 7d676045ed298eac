"""Several outcomes as one, with a row for each site and outcome."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Sites, Table, Working, label_rows, trend_residuals


@dataclass(frozen=True)
class LongForm:
    """Each outcome is standardised, and has coefficients of its own.

    Readings of different outcomes at one place share their noise: the first of each, then the second of each, and so
    on. So do targets there, as the next reading of their outcome. An outcome that was not measured at a site thus
    learns from the others' noise, and one that was is predicted as a new reading.

    Attributes:
        origin, unit: ``[q]``, of the outcomes on the model's scale.
        centre: ``[p]``, what is taken from the design.
    """

    origin: Tensor
    unit: Tensor
    centre: Tensor

    @classmethod
    def of(cls, whole: Observations, outcomes: list[Working]) -> Self:
        """From all the rows, and each outcome's own on the model's scale."""
        origin = torch.stack([own.values.detach().mean() for own in outcomes])
        spreads = [
            max(trend_residuals(own.observations, own.values).std(), 1e-9 * own.values.abs().max().item()) or 1
            for own in outcomes
        ]
        centre = whole.sites.X.detach().mean(0)
        centre[: whole.schema.intercept] = 0
        return cls(origin * whole.schema.intercept, origin.new_tensor(spreads), centre * whole.schema.intercept)

    def data(self, whole: Observations, outcomes: list[Working]) -> Observations:
        """The measured values on the model's scale, site by site."""
        measured, q = whole.measured, len(self.unit)
        assert measured is not None
        site, outcome = measured.nonzero().unbind(1)
        place = label_rows(whole.sites.coords)[site.cpu().numpy()]
        reading = _keys(place, _repeats(place * q + outcome.cpu().numpy()), len(measured))
        sites = self._rows(whole.sites[site], outcome, reading)
        names = [f"{name} of {outcome}" for outcome in whole.schema.outcomes for name in whole.schema.coefficient_names]
        covariates = Table(names, False, {})
        schema = replace(whole.schema, covariates=covariates, intercept=False, outcomes=(), long_outcomes=q)
        values = torch.cat([own.values for own in outcomes])[outcome.argsort(stable=True).argsort()]
        return Observations(sites, (values - self.origin[outcome]) / self.unit[outcome], schema)

    def targets(self, whole: Observations, sites: Sites, noisy: bool) -> Sites:
        """``[m × q]``, site by site. Unless they are `noisy`, they have no noise of either kind."""
        measured, n, m, q = whole.measured, len(whole.y), len(sites), len(self.unit)
        assert measured is not None
        reading = np.full((m, q), -1.0)
        if noisy and m:
            place = label_rows(torch.cat([whole.sites.coords, sites.coords]))
            counts = np.zeros((n + m, q), np.int64)
            np.add.at(counts, place[:n], measured.cpu().numpy())
            own = counts[place[n:]]
            is_new = own == own.max(1, keepdims=True)  # no other outcome has that reading yet
            reading = np.where(is_new, -2.0 - np.arange(m)[:, None], _keys(place[n:, None], own, n))
        site, outcome = (x.flatten().to(self.unit.device) for x in torch.from_numpy(np.indices((m, q))))
        own = sites[site]
        return self._rows(replace(own, relative_noise=own.relative_noise * noisy), outcome, reading.ravel())

    def _rows(self, sites: Sites, outcome: Tensor, reading: np.ndarray) -> Sites:
        marks = torch.eye(len(self.unit), dtype=self.unit.dtype, device=self.unit.device)[outcome]
        coords = torch.column_stack([sites.coords, marks, sites.relative_noise.sqrt(), marks.new_tensor(reading)])
        centred = sites.X - sites.X[:, :1] * self.centre  # the latent field has no intercept, and so no trend
        return Sites(coords, (marks[:, :, None] * centred[:, None]).flatten(1), sites.relative_noise)

    def coefficient_map(self) -> tuple[Tensor, Tensor]:
        """The offset ``[p × q]`` and the matrix that turn the long form's coefficients into the caller's ``[p, q]``."""
        p, q = len(self.centre), len(self.unit)
        uncentre, first = torch.diag(torch.ones_like(self.centre)), torch.zeros_like(self.centre)
        first[:1] = 1
        matrix = torch.einsum("ik,jl->ijlk", uncentre - first[:, None] * self.centre, self.unit.diag())
        return (first[:, None] * self.origin).flatten(), matrix.reshape(p * q, q * p)


def _repeats(labels: np.ndarray) -> np.ndarray:
    """How often each label has come before."""
    order = np.argsort(labels, kind="stable")
    return (np.arange(len(labels)) - np.searchsorted(labels[order], labels[order]))[np.argsort(order)]


def _keys(place: np.ndarray, repeat: np.ndarray, count: int) -> np.ndarray:
    """A number for each reading at each of `count` places. Its fraction keeps a cluster's mean from equalling one."""
    whole = place + count * repeat
    return whole + np.sin(whole) ** 2 / 2
