"""The nodes of rows that are averages, as a covariance sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import Sites, outwards
from ..runtime.sums import add_at_
from .neighbors import take


class Expanded(NamedTuple):
    """T sets of n rows, as their nodes. Sets with fewer than N are padded with nodes of no weight.

    Attributes:
        points: ``[T, N, d]``.
        weights: ``[T, N, 1]``.
        owner: ``[T × N]``, each node's row among all the sets'.
    """

    points: Tensor
    weights: Tensor
    owner: Tensor
    n: int

    def average(self, values: Tensor) -> Tensor:
        """From ``[T, N, k]`` to ``[T, n, k]``."""
        count, _, width = values.shape
        terms = (values * self.weights).reshape(-1, width)
        return add_at_(values.new_zeros(count * self.n, width), 0, self.owner, terms).view(count, self.n, width)

    def spread(self, values: Tensor) -> Tensor:
        """The transpose of `average`."""
        return take(values.flatten(0, 1), self.owner.view(len(values), -1)) * self.weights

    def between_rows(self, matrix: Tensor) -> Tensor:
        """A symmetric one, from that between the nodes."""
        return self.average(self.average(matrix).mT)


class Nodes(NamedTuple):
    """A table of shapes, by number. Shape 0 is a point, and each other belongs to one row.

    Attributes:
        centres: ``[shapes, d]``.
        counts: ``[shapes]``, of their nodes, which are consecutive.
        steps: ``[nodes, d]``, from the centre.
        weights: ``[nodes]``.
    """

    centres: Tensor
    counts: Tensor
    steps: Tensor
    weights: Tensor

    @classmethod
    def of_points(cls, like: Tensor) -> "Nodes":
        nowhere = like.new_zeros(1, like.shape[1])
        return cls(nowhere, like.new_ones(1, dtype=torch.long), nowhere, like.new_ones(1))

    def including(self, sites: Sites) -> tuple["Nodes", Tensor]:
        """With the shapes of these rows too; and each one's number. That does not depend on their order."""
        numbers = sites.coords.new_zeros(len(sites), dtype=torch.long)
        if sites.support is None or not len(rows := (sites.support.nodes > 1).nonzero()[:, 0]):
            return self, numbers
        rows = rows[torch.from_numpy(outwards(sites.coords[rows].detach().cpu().double().numpy())).to(rows.device)]
        numbers[rows] = len(self.counts) + torch.arange(len(rows), device=rows.device)
        support = sites.support[rows]
        node = (support.nodes.cumsum(0) - support.nodes)[support.owner] + support.node
        table = torch.column_stack([support.weights, support.shares, support.weights[:, None] * support.steps])
        sums = add_at_(table.new_zeros(int(support.nodes.sum()), table.shape[1]), 0, node, table)
        more = sites.coords[rows], support.nodes, sums[:, 2:] / sums[:, :1].where(sums[:, :1] > 0, 1), sums[:, 1]
        return Nodes(*map(torch.cat, zip(self, more, strict=True))), numbers

    @property
    def starts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts

    def expand(self, centres: Tensor, numbers: Tensor) -> Expanded:
        """For ``[T, n, d]`` rows, whose shapes have the ``[T, n]`` numbers."""
        (count, n), counts = numbers.shape, self.counts[numbers]
        ends = counts.cumsum(1)
        place = torch.arange(int(ends[:, -1].max()), device=ends.device).expand(count, -1).contiguous()
        row = torch.searchsorted(ends, place, right=True)
        is_real, row = row < n, row.clamp_max(n - 1)
        node = (self.starts[numbers] - ends + counts).gather(1, row).add_(place).mul_(is_real)
        owner = row + n * torch.arange(count, device=row.device)[:, None]
        points = take(centres.flatten(0, 1), owner) + take(self.steps, node)
        return Expanded(points, (take(self.weights, node) * is_real)[..., None], owner.flatten(), n)
