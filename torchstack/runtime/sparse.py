"""A matrix that is nearly all zeros, in place of a tensor: the design of a random effect with thousands of levels.

The solvers only ever combine its rows. So it has those of a tensor's operations, and the functions below take either.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .batching import require_memory

_COLUMNS_AT_ONCE = 128  # of a dense factor, which then stay in the cache


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Σ mixing @ base, as ``[n, P]`` or as a batch of one. It lives on the host, and has no gradients.

    Choosing, scaling and adding rows changes only the mixings. So a site's long row is kept once for all its readings.

    Attributes:
        terms: Each mixing with its base. A base may be dense.
        like: Has the type and the device of its dense results.
    """

    terms: Sequence[tuple[Any, Any]]
    like: Tensor

    @classmethod
    def of(cls, matrix: Any, like: Tensor) -> "SparseRows":
        return cls([(sparse.eye_array(matrix.shape[0], format="csr"), matrix)], like.new_zeros(()))

    @classmethod
    def of_labels(cls, labels: Tensor, width: int, like: Tensor) -> "SparseRows":
        """A 1 in each row's column, or nothing where that is −1."""
        return cls.of(sums_of_rows(labels[:, None], torch.ones_like(labels[:, None]), width), like)

    @property
    def shape(self) -> tuple[int, int]:
        mixing, base = self.terms[0]
        return mixing.shape[0], base.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "SparseRows":
        """``[rows]`` or ``[:, rows]``, ``[..., columns]``, or ``[None]``."""
        if isinstance(index, tuple) and index[0] is ...:
            return replace(self, terms=[(mixing, base[:, index[1]]) for mixing, base in self.terms])
        if index is None:
            return self
        rows = index[-1] if isinstance(index, tuple) else index
        rows = rows if isinstance(rows, slice) else _host(rows)
        return replace(self, terms=[_without_unused(mixing[rows], base) for mixing, base in self.terms])

    def __mul__(self, factors: Tensor) -> "SparseRows":
        """By a number for each row, or one for all."""
        scale = sparse.diags_array(_host(factors).ravel() * np.ones(len(self)), format="csr")
        return replace(self, terms=[(scale @ mixing, base) for mixing, base in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, factors: Tensor) -> "SparseRows":
        return self * factors.reciprocal()

    def __add__(self, other: "SparseRows") -> "SparseRows":
        return replace(self, terms=[*self.terms, *other.terms])

    def __sub__(self, other: "SparseRows") -> "SparseRows":
        return replace(self, terms=[*self.terms, *((-mixing, base) for mixing, base in other.terms)])

    def __matmul__(self, matrices: Tensor) -> Tensor:
        if matrices.ndim > 2:
            return torch.stack([self @ matrix for matrix in matrices])
        matrix = np.ascontiguousarray(_host(matrices))
        return self._tensor(sum(mixing @ (base @ matrix) for mixing, base in self.terms))

    def mean(self, _: int) -> Tensor:
        """Over the rows."""
        return self._tensor(sum(mixing.mean(0) @ base for mixing, base in self.terms))

    def squared_lengths(self, matrix: Tensor) -> Tensor:
        """Those of the rows of ``self @ matrix``, which is never whole."""
        lengths = self.like.new_zeros(len(self))
        for columns in matrix.split(_COLUMNS_AT_ONCE, 1):
            lengths += (self @ columns).square_().sum(1)
        return lengths

    def combined(self, operator: Any) -> "SparseRows":
        """The rows of ``operator @ self``, for a SciPy matrix."""
        operator = operator.tocsr()  # a product by columns would be ten times as slow to use
        return SparseRows.of(_total([operator @ mixing @ base for mixing, base in self.terms]), self.like)

    def matrix(self) -> Any:
        """As one of SciPy's."""
        return sparse.csr_array(_total([mixing @ base for mixing, base in self.terms]))

    def _tensor(self, values: Any) -> Tensor:
        return torch.from_numpy(values.toarray() if sparse.issparse(values) else values).to(self.like)


def _host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _total(matrices: list[Any]) -> Any:
    return sum(matrices[1:], matrices[0])


def _without_unused(mixing: Any, base: Any) -> tuple[Any, Any]:
    used, positions = np.unique(mixing.indices, return_inverse=True)
    return sparse.csr_array((mixing.data, positions, mixing.indptr), shape=(mixing.shape[0], len(used))), base[used]


def sums_of_rows(index: Tensor, weights: Tensor, total: int) -> Any:
    """The operator that makes T sums from `total` rows, for a ``[T, k]`` index and its weights. −1 adds nothing."""
    sums, places = np.nonzero(_host(index) >= 0)
    entries = _host(weights)[sums, places].astype(float), (sums, _host(index)[sums, places])
    return sparse.csr_array(entries, shape=(len(index), total))


def dense(rows: Any) -> Tensor:
    if not isinstance(rows, SparseRows):
        return rows
    (n, width), way_out = rows.shape, "merge some levels, or use neither gradients nor group="
    require_memory(16 * n * width, rows.like.device, f"a trend of {width:,} columns in {n:,} rows", way_out)
    return rows._tensor(rows.matrix())


def like_rows(rows: Any, others: Any) -> Any:
    """A batch of one as `SparseRows`, if the others are."""
    is_mixed = isinstance(others, SparseRows) and isinstance(rows, Tensor)
    return SparseRows.of(_host(rows[0]), rows) if is_mixed else rows


def cross_product(rows: Any) -> Tensor:
    """``rows.mT @ rows``. For `SparseRows` it is a batch of one."""
    if not isinstance(rows, SparseRows):
        return rows.mT @ rows
    total = rows.like.new_zeros(1, rows.shape[1], rows.shape[1])
    for mixing, base in rows.terms:
        for other_mixing, other_base in rows.terms:
            total += rows._tensor(base.T @ (mixing.T @ other_mixing) @ other_base)
    return total


def side_by_side(parts: Sequence[Any]) -> Any:
    """Join the columns of matrices."""
    like = next((part.like for part in parts if isinstance(part, SparseRows)), None)
    if like is None:
        return torch.cat(list(parts), 1)
    each = [part.matrix() if isinstance(part, SparseRows) else sparse.csr_array(_host(part)) for part in parts]
    return SparseRows.of(sparse.hstack(each, format="csr"), like)


def one_below_other(upper: Any, lower: Any) -> Any:
    """Join the rows of two batches."""
    upper, lower = like_rows(upper, lower), like_rows(lower, upper)
    if not isinstance(upper, SparseRows):
        return torch.cat([upper, lower], 1)
    total = len(upper) + len(lower)
    terms = [
        (sparse.eye_array(total, len(part), k=-start, format="csr") @ mixing, base)
        for part, start in ((upper, 0), (lower, len(upper)))
        for mixing, base in part.terms
    ]
    return replace(upper, terms=terms)
