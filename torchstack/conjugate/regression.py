"""The trend and the outcomes as the columns that the algebra sees."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..distributions import CERTAIN
from ..inputs import Sites
from ..runtime.batching import batch_size, in_batches
from ..runtime.sparse import SparseRows, dense, side_by_side
from ..runtime.tensors import requires_grad
from ..solvers import Products
from ..trends import Basis, Shrinkage, Unseen

FEWEST_DEGREES = 3
_DENSE_LEVELS = 2**23  # rows × levels; up to here, indicators are quicker as plain columns


@dataclass(frozen=True)
class Regression:
    """A prior applied to data. With β = origin + basis u, the algebra sees only small, near-orthogonal columns.

    Attributes:
        origin: ``[p]``, or ``[p, q]`` for several outcomes; close to the posterior mean of β.
        basis: ``[p, P]``. Without shrinkage, P = p.
        columns: ``[n, P + q]``: the `design`, then y − X origin. With many levels, `SparseRows` stand in for it.
        prior_gram: ``[P + q, P + q]``, the prior on the flat columns' u, as the cross-product of made-up rows.
        prior_logdet: The log determinant of their prior covariance.
        shape: Of σ²'s prior.
        rate: Of σ²'s prior; ``[]``, or ``[G]`` if it differs between candidates, or ``[q]``.
        trend_degrees: The degrees of freedom that the default prior used up, by centring β on the data.
        fixed: True if the data does not update σ². With a shape of `CERTAIN`, σ² is then rate / shape.
        absolute: True if the prior covariance of u is not multiplied by σ², which must then be fixed.
        shrinkage: The last columns of the design, if any, whose prior differs between candidates. `shrink` adds it.
        own_outcomes: ``[G, n]`` or ``[G, n, q]``, the last of M for each candidate, if they differ. NUTS draws those
            for counts, and each candidate has its own offsets for averages.
        counts: For a batch of B tasks, each one's real rows. The other fields then have that dimension first.
    """

    origin: Tensor
    basis: Tensor
    columns: Tensor
    prior_gram: Tensor
    prior_logdet: Tensor
    shape: Tensor
    rate: Tensor
    trend_degrees: Any = 0
    fixed: bool = False
    absolute: bool = False
    shrinkage: Shrinkage | None = None
    own_outcomes: Tensor | None = None
    counts: Tensor | None = None

    @property
    def n(self) -> int | Tensor:
        return len(self.columns) if self.counts is None else self.counts

    @property
    def width(self) -> int:
        """P, the number of columns in the design."""
        return self.basis.shape[-1]

    @property
    def flat_width(self) -> int:
        """The number of those that are not shrunk. They come first."""
        return self.width - (0 if self.shrinkage is None else self.shrinkage.width)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.columns, SparseRows)

    def kept_of(self, gram: Tensor) -> Tensor:
        """What a fit keeps of M'K⁻¹M. That of sparse columns is large and quick to make, so only the outcomes' rows."""
        return gram[..., self.width :, :].clone() if self.is_sparse else gram

    def columns_for(self, candidate: int) -> Tensor:
        """M, with that candidate's own outcome if it has one."""
        if self.own_outcomes is None:
            return self.columns
        return torch.column_stack([self.split(self.columns)[0], self.own_outcomes[candidate]])

    def of_outcome(self, j: int) -> "Regression":
        """For one of several."""
        design, outcomes = self.split(self.columns)
        kept = [*range(self.width), self.width + j]
        columns, prior_gram = side_by_side([design, outcomes[:, j, None]]), self.prior_gram[kept][:, kept]
        return replace(self, origin=self.origin[:, j], columns=columns, prior_gram=prior_gram, rate=self.rate[..., j])

    def with_shrinkage(self, shrinkage: Shrinkage | None, sites: Sites) -> "Regression":
        """A copy that has these columns too, at the data's sites."""
        if shrinkage is None:
            return self
        slopes = torch.cat([basis.slopes for basis in shrinkage.bases], 1)
        may_be_sparse = sites.support is None and not requires_grad((self.columns, sites))
        columns = side_by_side([_columns_of(basis, sites, may_be_sparse) for basis in shrinkage.bases])
        degrees = self.trend_degrees and self.trend_degrees + shrinkage.fitted_parameters  # if the prior counts any
        return replace(self.with_columns(columns, slopes, shrinkage), trend_degrees=degrees)

    def with_columns(self, columns: Tensor, slopes: Tensor | None = None, shrinkage: Shrinkage | None = None) -> Self:
        """A copy with more columns in its design, whose prior is for `shrink` to add."""
        design, outcomes = self.split(self.columns)
        count, p = columns.shape[1], self.width
        kept = torch.from_numpy(np.r_[:p, p + count : p + count + outcomes.shape[1]]).to(design.device)
        prior_gram = self.prior_gram.new_zeros(len(kept) + count, len(kept) + count)
        return replace(
            self,
            basis=pad(self.basis, (0, count)) if slopes is None else torch.cat([self.basis, slopes], 1),
            columns=side_by_side([design, columns, outcomes]),
            prior_gram=prior_gram.index_put_((kept[:, None], kept), self.prior_gram),
            shrinkage=shrinkage or Shrinkage((), design.new_zeros(0, p + count - self.flat_width)),
        )

    def shrink(self, gram: Tensor, logdet: Tensor, log_variances: Tensor) -> tuple[Tensor, Tensor]:
        """M'K⁻¹M and log |K|, with the prior of the shrunk columns added to each. Later steps need not know of it."""
        precision = pad((-log_variances).exp(), (self.flat_width, gram.shape[-1] - self.width))
        return gram + precision.diag_embed(), logdet + log_variances.sum(-1)

    def shrunk(self, products: Products, log_variances: Tensor | None) -> Products:
        """`shrink`, if there are such columns."""
        if log_variances is None:
            return products
        gram, logdet = self.shrink(products.gram, products.logdet, log_variances)
        return products._replace(gram=gram, logdet=logdet)

    def design(self, sites: Sites) -> tuple[Tensor, list[Unseen]]:
        """``[m, P]`` at any sites, and the parts of the trend there that the data says nothing about."""
        flat = sites.X @ self.basis[:, : self.flat_width]
        if self.shrinkage is None:
            return flat, []
        columns, unseen = self.shrinkage.at(sites)
        return torch.cat([flat, columns], 1), unseen

    def with_sills(self, sills: Tensor) -> "Regression":
        """A copy in which σ² is fixed, at one value for each candidate."""
        if self.counts is None and self.origin.ndim > 1:  # several outcomes
            sills = sills[..., None].expand(*sills.shape, self.origin.shape[1])
        return replace(
            self, shape=torch.full_like(self.shape, CERTAIN), rate=CERTAIN * sills, trend_degrees=0, fixed=True
        )

    def degrees_of_freedom(self, n: Any) -> Any:
        """Those that n observations give σ², for a number or a tensor. A few always count, so variances are finite."""
        if self.fixed:
            return 0
        if isinstance(n, Tensor):
            return (n - self.trend_degrees).maximum(n.clamp_max(FEWEST_DEGREES))
        return max(n - self.trend_degrees, min(n, FEWEST_DEGREES))

    @property
    def origins(self) -> Tensor:
        """``[p, q]``, even for one outcome."""
        return self.origin if self.origin.ndim > 1 else self.origin[:, None]

    def rates(self, count: int) -> Tensor:
        """``[count, q]``, for that many candidates."""
        return self.rate.expand(count, -1) if self.origin.ndim > 1 else self.rate.expand(count)[:, None]

    def split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Anything with the columns of M last, as its p columns of the design and its q outcomes."""
        return columns[..., : self.width], dense(columns[..., self.width :])

    def coefficients(self, u: Tensor) -> Tensor:
        """β = origin + basis u."""
        return self.origins + self.basis @ u


def _columns_of(basis: Basis, sites: Sites, may_be_sparse: bool) -> Any:
    if may_be_sparse and len(sites) * basis.width > _DENSE_LEVELS and (labels := basis.labels(sites)) is not None:
        return SparseRows.of_labels(labels, basis.width, sites.X)
    size = batch_size(100 * basis.width, sites.X.device)
    return torch.cat(in_batches(lambda part: basis.over(sites[part])[0], len(sites), size))
