"""The bases of a fit, with the prior variances of their coefficients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..inputs import Schema, Sites
from .basis import Basis, Unseen
from .block import TrendTerm

ABSENT = -40.0  # the log variance of a column that a candidate lacks


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Columns Φ of the trend, whose coefficients are N(0, σ² λ) with a λ for each column and each candidate.

    Attributes:
        log_variances: ``[G, width]``, log λ.
        fitted_parameters: The degrees of freedom that fitting them costs σ².
    """

    bases: Sequence[Basis]
    log_variances: Tensor
    fitted_parameters: int = 0

    @property
    def width(self) -> int:
        return self.log_variances.shape[1]

    def select(self, candidates: list[int]) -> "Shrinkage":
        return replace(self, log_variances=self.log_variances[candidates])

    def spans(self) -> Iterator[tuple[Basis, slice]]:
        """Each basis, with its place among the columns."""
        start = 0
        for basis in self.bases:
            yield basis, slice(start, start := start + basis.width)

    def at(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        """Φ at some sites, and the unseen parts, with their columns numbered among all."""
        columns, unseen = [], []
        for basis, span in self.spans():
            own, parts = basis.over(sites)
            columns.append(own)
            unseen += [part.moved(span.start) for part in parts]
        return torch.cat(columns, 1), unseen

    def unseen_slope_variances(self) -> Tensor:
        """``[G, p]``, what the unseen parts add to the variance of β, at σ² = 1."""
        variances = self.log_variances.exp()
        total = variances.new_zeros(len(variances), len(self.bases[0].slopes))
        for basis, span in self.spans():
            total = total + variances[:, span][:, -1:] * basis.unseen_slope_variances()
        return total

    def draw_unseen(self, g: int, sites: Sites, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Joint draws of the unseen parts at σ² = 1: ``[m, count]`` in the signal, and ``[p, count]`` in β."""
        variances = self.log_variances[g].exp()
        signal, slopes = (variances.new_zeros(size, count) for size in sites.X.shape)
        for basis, span in self.spans():
            for part in basis.over(sites)[1]:
                values, noise = part.draw(variances[span], count, generator)
                signal = signal + values
                slopes = slopes if noise is None else slopes + basis.unseen_slopes(noise)
        return signal, slopes


@dataclass(frozen=True, eq=False)
class FittedTrend:
    """One candidate's shrunk columns, with their prior variances.

    Attributes:
        kind: As in ``trend=``.
        terms: The trend terms among its bases.
        setting: All else on which the meaning of its bases depends, as text.
    """

    shrinkage: Shrinkage
    kind: str
    terms: Sequence[TrendTerm]
    setting: str

    @classmethod
    def each(cls, shrinkage: Shrinkage, schema: Schema, terms: Sequence[TrendTerm]) -> list[Self]:
        """One for each candidate. They share their bases."""
        rows, setting = shrinkage.log_variances.split(1), _setting(schema, terms)
        return [cls(replace(shrinkage, log_variances=row), schema.trend, terms, setting) for row in rows]


def suit_together(trends: Sequence[FittedTrend | None], schema: Schema, terms: Sequence[TrendTerm]) -> bool:
    """True if they come from one fit, which had these columns and these trend terms."""
    found = {None if x is None else (x.kind, x.setting, id(x.shrinkage.bases[0])) for x in trends}
    return len(found) == 1 and (found.pop() or ())[:2] == (schema.trend, _setting(schema, terms))


def join_trends(trends: Sequence[FittedTrend | None]) -> Shrinkage | None:
    """The batch of those that `suit_together`."""
    each = [trend.shrinkage for trend in trends if trend is not None]
    return replace(each[0], log_variances=torch.cat([x.log_variances for x in each])) if each else None


def _setting(schema: Schema, terms: Sequence[TrendTerm]) -> str:
    """The origin of time is left out, since a cycle's prior is the same at every phase."""
    return repr((schema.covariates, schema.intercept, schema.space, schema.clock and schema.clock.kind, tuple(terms)))
