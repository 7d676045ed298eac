"""What a solver provides. Throughout, K = R + δ² diag(relative_noise), and M is an ``[n, q]`` matrix of columns.

For a batch of one, M may be `SparseRows`, and so then may what a system makes of its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Sites
from ..runtime.batching import batch_size, in_batches
from ..runtime.sparse import SparseRows, one_below_other
from ..runtime.sums import add_at_
from .unconditional import Drawing

T = TypeVar("T")


class Removed(NamedTuple):
    """Without a fold, M'K⁻¹M loses sign × row′ row for each of that fold's rows.

    Rows take far less room than a matrix for each fold, if there are many folds and many columns.

    Attributes:
        rows: ``[B, r, q]``.
        folds: ``[r]``, on the host.
        signs: ``[r]``, on the host.
    """

    rows: Tensor
    folds: Tensor
    signs: Tensor

    @classmethod
    def of(cls, rows: Tensor, folds: Tensor, sign: int = 1) -> "Removed":
        return cls(rows, folds, torch.full_like(folds, sign))

    def plus(self, other: "Removed") -> "Removed":
        rows = one_below_other(self.rows, other.rows)
        return Removed(rows, torch.cat([self.folds, other.folds]), torch.cat([self.signs, other.signs]))


class Products(NamedTuple):
    """For a batch of B candidates. Those that failed have finite placeholders.

    Attributes:
        ok: ``[B]``, whether K could be factorised.
        logdet: ``[B]``, log |K|.
        gram: ``[B, q, q]``, M'K⁻¹M.
        residual: ``[B, n, q]``, each row of M less its kriging prediction from the other folds.
        variance: ``[B, n]``, the variance of that residual.
        removed: What each fold takes from `gram`. Leave-one-out does not need it.
    """

    ok: Tensor
    logdet: Tensor
    gram: Tensor
    residual: Tensor | None = None
    variance: Tensor | None = None
    removed: Removed | None = None


class Kriger(ABC):
    """Prediction at new sites, for a batch of B candidates."""

    kernels: Sequence[Kernel]
    targets_per_batch: int
    stored_bytes: int

    def facing(self, sites: Sites) -> tuple["Kriger", Tensor]:
        """For targets that may be averages: the kriger to ask, and what to pass to it for them."""
        return self, sites.coords

    @abstractmethod
    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """j'K⁻¹M as ``[B, m, q]``, and the latent kriging variance R(s, s) − j'K⁻¹j as ``[B, m]``."""

    def predict_rows(self, targets: Tensor) -> tuple[Any, Tensor]:
        """As `predict`, but j'K⁻¹M may be `SparseRows` if M is."""
        return self.predict(targets)

    @abstractmethod
    def draw(self, member: int, targets: Tensor, count: int, drawing: Drawing) -> tuple[Tensor, Tensor]:
        """For one candidate: j'K⁻¹M as ``[m, q]``, and ``[count, m]`` joint draws of the latent error at σ² = 1."""

    @abstractmethod
    def covariances(self, member: int, targets: Tensor, sizes: list[int]) -> list[Tensor]:
        """That error's covariance within each group of consecutive targets."""


class System(ABC):
    """A solver at work on one set of sites and folds."""

    candidates_per_batch: int

    @abstractmethod
    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        """Factorise a batch. Adjacent candidates with the same kernel object share its evaluation."""

    @abstractmethod
    def kriger(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor) -> Kriger:
        """Prepare a batch for prediction. Its candidates share whatever work they can."""

    @abstractmethod
    def use_noise(self, relative_noise: Tensor) -> None:
        """Replace the sites' relative noise from now on, and keep all that depends only on their places."""


class Solver(ABC):
    splits_rows: ClassVar[bool] = False  # among the ranks of a group; otherwise they split the candidates

    @abstractmethod
    def check_memory(self, sites: Sites, folds: Tensor | None, graphs: int) -> None:
        """Refuse what cannot fit in memory. `graphs` is the number of candidates that keep an autograd graph."""

    @abstractmethod
    def bind(self, sites: Sites, folds: Tensor | None = None, guide: Kernel | None = None) -> System:
        """Bind to sites and fold labels (None for leave-one-out).

        With a `guide`, whatever is chosen to suit a kernel is chosen for that one, so that results are smooth in
        the parameters of the others. A solver that `splits_rows` does so among the call's ranks, which must then
        all ask for the same `products`.
        """


def runs_of(items: Sequence[T]) -> Iterator[tuple[T, slice]]:
    """Each object, such as a kernel, with the adjacent candidates that share it."""
    for _, run in groupby(range(len(items)), key=lambda g: id(items[g])):
        members = list(run)
        yield items[members[0]], slice(members[0], members[-1] + 1)


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Each row j of ``[..., m, n]`` as L⁻¹j."""
    return torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT


def gram_without_folds(rows: Tensor, folds: Tensor) -> Tensor:
    """For ``[B, n, q]`` rows, the ``[B, folds, q, q]`` cross-products of the rows outside each fold."""
    count, n, q = rows.shape
    inside, labels = rows.new_zeros(count, int(folds.max()) + 1, q, q), folds.to(rows.device)

    def add(part: slice) -> None:
        add_at_(inside, 1, labels[part], rows[:, part, :, None] * rows[:, part, None, :])

    in_batches(add, n, batch_size(8 * count * q * q, rows.device))
    return inside.sum(1, keepdim=True) - inside


def or_else(ok: Tensor, value: Tensor, placeholder: Tensor | float) -> Tensor:
    """The value for the candidates that are `ok`, and a placeholder for the others."""
    if isinstance(value, SparseRows):  # its weights are finite whatever failed
        return value
    if ok.device.type == "cpu" and ok.all():  # asking costs a GPU more than the copy does
        return value
    return value.where(ok.view(-1, *[1] * (value.ndim - 1)), placeholder)
