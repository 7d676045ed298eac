"""Where readings are taken: at points, or as weighted averages over polygons and intervals of depth."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..runtime.sums import add_at_
from ..runtime.tensors import concatenate


@dataclass(frozen=True)
class Support:
    """The N *pieces* over which n rows are averages. A row's pieces are consecutive, and a point has one.

    The trend is averaged over the pieces. A covariance would cost their square, so for that they are gathered into a
    few *nodes*.

    Attributes:
        sizes: ``[n]``, each row's number of pieces.
        nodes: ``[n]``, each row's number of nodes, which is a power of two.
        node: ``[N]``, each piece's, within its row. Nodes 2k and 2k + 1 lie side by side.
        steps: ``[N, d]``, from the row's coordinates to the piece's.
        X: ``[N, p]``.
        weights: ``[N]``, each piece's in its row's response. A row's sum to 1.
        shares: ``[N]``, likewise in its signal. They are the weights, until a link is linearised.
    """

    sizes: Tensor
    nodes: Tensor
    node: Tensor
    steps: Tensor
    X: Tensor
    weights: Tensor
    shares: Tensor

    def __getitem__(self, rows: Any) -> "Support":
        pieces, sizes = self.pieces_of(rows), self.sizes[rows]
        return Support(sizes, self.nodes[rows], *(x[pieces] for x in list(vars(self).values())[2:]))

    def pieces_of(self, rows: Any) -> Tensor:
        """Their positions."""
        sizes = self.sizes[rows]
        shift = (self.firsts[rows] - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
        return shift + torch.arange(len(shift), device=shift.device)

    @property
    def firsts(self) -> Tensor:
        """``[n]``, each row's first piece."""
        return self.sizes.cumsum(0) - self.sizes

    @property
    def owner(self) -> Tensor:
        """``[N]``, each piece's row."""
        return torch.repeat_interleave(self.sizes)

    def average(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        """From ``[N, ...]`` to ``[n, ...]``, by default under the shares. What a row's pieces agree on stays exact."""
        first, owner = values[self.firsts], self.owner
        weights = (self.shares if weights is None else weights).view(-1, *[1] * (values.ndim - 1))
        return first + add_at_(torch.zeros_like(first), 0, owner, (values - first[owner]) * weights)

    def coarsened(self, most: int) -> Self:
        """With at most so many nodes in a row, for a power of two."""
        nodes = self.nodes.clamp_max(most)
        return replace(self, nodes=nodes, node=self.node // (self.nodes // nodes)[self.owner])


@dataclass(frozen=True)
class Sites:
    """Where readings are taken, or predictions are made.

    Attributes:
        coords: ``[n, d]``, all that a kernel sees. `Schema.columns` finds its columns by name.
        X: ``[n, p]``, the design matrix, with any intercept.
        relative_noise: ``[n]``.
        groups: ``[n, r]``, as from `Table.read_groups`, if any column has random effects.
        support: If any row is an average. Its coordinates are then those of its centre, and its design is averaged.
    """

    coords: Tensor
    X: Tensor
    relative_noise: Tensor
    groups: Tensor | None = None
    support: Support | None = None

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, rows: slice | Tensor) -> "Sites":
        groups, support = (None if x is None else x[rows] for x in (self.groups, self.support))
        return Sites(self.coords[rows], self.X[rows], self.relative_noise[rows], groups, support)  # type: ignore[arg-type]

    @property
    def points(self) -> "Sites":
        """The pieces of all the rows, as sites of their own."""
        if self.support is None:
            return self
        rows = replace(self, support=None)[self.support.owner]
        return replace(rows, coords=rows.coords + self.support.steps, X=self.support.X)

    def after(self, points: "Sites") -> "Sites":
        """These averages, after some points."""
        assert self.support is not None
        ones, whole = points.coords.new_ones(len(points), dtype=torch.long), points.coords.new_ones(len(points))
        alone = Support(ones, ones, 0 * ones, 0 * points.coords, points.X, whole, whole)
        support = Support(*concatenate([tuple(vars(own).values()) for own in (alone, self.support)]))
        return replace(Sites(*concatenate([tuple(vars(own).values())[:-1] for own in (points, self)])), support=support)

    def with_shares(self, shares: Tensor) -> "Sites":
        assert self.support is not None
        support = replace(self.support, shares=shares)
        return replace(self, X=support.average(support.X), support=support)
