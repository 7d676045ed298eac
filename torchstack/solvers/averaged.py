"""Readings that are averages, for any solver.

The covariance of two averages is the average of the kernel between their nodes. A solver passes only coordinates to a
kernel, so each row gets one more column, with the number of its shape. All else in a solver then works as for points,
with a row's centre as its place.
"""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from ..inputs import Sites
from ..kernels import UNUSED_CONSTRAINT, Distances, Features, brief, correlate, correlate_between, features
from ..runtime.batching import batch_size, in_batches
from ..runtime.sums import add_at_
from ..terms.kernel import TermSum
from .base import Kriger, Products, Solver, System
from .elimination import take_sets
from .nodes import Expanded, Nodes

_SLOTS = 512  # for each shape, in the table of the pairs that are known; Vecchia's rows meet about a quarter as many
_MOST_SLOTS = 2**24
_FEW_VALUES = 64


class Averaged(Kernel):
    """A kernel between averages. Its sites end in their shape's number."""

    dense = True
    batch_shape = torch.Size()  # as for `TwoScale`

    def __init__(self, kernel: Kernel, nodes: Nodes) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.kernel, self.nodes = kernel, nodes
        self.known: tuple[Tensor, Tensor] | None = None
        # If the nodes differ in one column alone, as in depth, only the factors that see it need averaging.
        self.factors: dict[Kernel, tuple[list[int], Averaged]] | None = None
        if isinstance(kernel, TermSum) and len(varying := nodes.steps.any(0).nonzero()[:, 0].tolist()) == 1:
            self.factors, every = {}, list(range(nodes.steps.shape[1]))
            for column, factor in (x for term in kernel.terms for x in term.factors):
                if varying[0] in (own := every[kernel.columns[column]]):
                    shapes = nodes._replace(centres=nodes.centres[:, own], steps=nodes.steps[:, own])
                    self.factors[factor] = [*own, -1], Averaged(factor, shapes)

    def __repr__(self) -> str:
        return brief(self.kernel)

    def neighbor_features(self, coords: Tensor) -> Tensor | Features:
        found = features(self.kernel, coords[:, :-1])
        return pad(found, (0, 1, 0, 1)) if isinstance(found, Tensor) else lambda x: found(x[:, :-1])

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and the numbers. A row away from its shape's centre, as a cluster's mean is, is a point."""
        centres, numbers = x[..., :-1], x[..., -1].detach().long().clamp(0, len(self.nodes.counts) - 1)
        return centres, numbers * (centres == self.nodes.centres[numbers]).all(-1)

    def expand(self, x: Tensor) -> Expanded:
        """For ``[T, n, d + 1]`` sites."""
        return self.nodes.expand(*self._split(x))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: bool) -> Tensor:
        return self.between(Distances(x1, x2, diag))

    def between(self, sites: Distances) -> Tensor:
        x1, x2 = sites.x1, sites.x2

        def seen(columns: Any) -> Distances:
            first = x1[..., columns]
            return Distances(first, first if x2 is x1 else x2[..., columns], sites.diag)

        if len(self.nodes.counts) == 1:
            return correlate_between(self.kernel, seen(slice(-1)))
        if self.factors is not None:
            known = {factor: averaged.between(seen(own)) for factor, (own, averaged) in self.factors.items()}
            return self.kernel.between(seen(slice(-1)), known)
        if sites.diag:
            return self._of_pairs(*self._split(x1.flatten(0, -2)), *self._split(x2.flatten(0, -2))).view(x1.shape[:-1])
        first, second = (x.reshape(-1, *x.shape[-2:]) for x in (x1, x2))
        found = self._among(first) if x2 is x1 else self._at_few_values(first, second)
        found = self._across(first, second) if found is None else found
        return found.view(*x1.shape[:-1], x2.shape[-2])

    def _at_few_values(self, x1: Tensor, x2: Tensor) -> Tensor | None:
        """The cells of a map have the same few depths. None if the nodes of x1 are not like that."""
        if x1.shape[-1] > 2 or x1.requires_grad:
            return None
        first = self.expand(x1)
        values, which = first.points.flatten().unique(return_inverse=True)
        if len(values) > first.points.shape[1] or len(values) > _FEW_VALUES:
            return None
        weights = add_at_(
            values.new_zeros(x1[..., 0].numel() * len(values)),
            0,
            first.owner * len(values) + which,
            first.weights.flatten(),
        )
        second = self.expand(x2)
        found = second.average(correlate(self.kernel, second.points, values[:, None].expand(len(x2), -1, -1)))
        return weights.view(*x1.shape[:2], -1) @ found.mT

    def _across(self, x1: Tensor, x2: Tensor) -> Tensor:
        """From the whole matrix between their nodes, in parts that stay in the cache."""
        rows, columns = (int(self.nodes.counts[self._split(x)[1]].sum(1).max()) for x in (x1, x2))
        at_once = batch_size(40 * columns, x1.device)  # nodes of x1

        def of_sets(sets: slice) -> Tensor:
            second = self.expand(x2[sets])

            def of_rows(part: slice) -> Tensor:
                first = self.expand(x1[sets, part])
                found = second.average(correlate(self.kernel, second.points, first.points)).mT
                return found if rows == x1.shape[1] else first.average(found)

            return torch.cat(in_batches(of_rows, x1.shape[1], max(at_once * x1.shape[1] // rows, 1)), 1)

        return torch.cat(in_batches(of_sets, len(x1), max(at_once // rows, 1)))

    def _among(self, x: Tensor) -> Tensor:
        """Pair by pair, since Vecchia's sets have the same pairs again and again."""
        (centres, numbers), n = self._split(x), x.shape[1]
        is_average = numbers > 0
        found = x.new_empty(len(x), n, n) if is_average.all() else correlate(self.kernel, centres, centres).contiguous()
        sets, i, j = (is_average[:, :, None] | is_average[:, None]).triu().nonzero().unbind(1)
        first, second, centres, numbers = sets * n + i, sets * n + j, centres.flatten(0, 1), numbers.flatten()
        values, is_shared = x.new_empty(len(first)), (numbers[first] > 0) & (numbers[second] > 0)
        values[is_shared] = self._of_shapes(numbers[first[is_shared]], numbers[second[is_shared]])
        a, b = first[~is_shared], second[~is_shared]
        values[~is_shared] = self._of_pairs(centres[a], numbers[a], centres[b], numbers[b])
        places = torch.cat([first * n + j, second * n + i]).view(2, -1)
        return found.flatten().index_copy(0, places[0], values).index_copy(0, places[1], values).view_as(found)

    def _of_shapes(self, first: Tensor, second: Tensor) -> Tensor:
        """`_of_pairs`, with each value kept in a slot of a hash table until another needs that."""
        centres, count = self.nodes.centres, len(self.nodes.counts)
        keys = first.minimum(second) * count + first.maximum(second)
        if self.known is None:
            size = min(_SLOTS * count, _MOST_SLOTS) + 1
            self.known = keys.new_full((size,), -1), centres.new_zeros(size).detach()
        owners, values = self.known
        found, is_new = values[keys % len(owners)], owners[keys % len(owners)] != keys
        keys, copies = keys[is_new].unique(return_inverse=True)
        first, second, slots = keys // count, keys % count, keys % len(owners)
        new = self._of_pairs(centres[first], first, centres[second], second)
        if not new.requires_grad:
            owners[slots] = keys
            has_slot = owners[slots] == keys
            values[slots[has_slot]] = new[has_slot]
        return found.masked_scatter(is_new, new[copies])

    def _of_pairs(self, first: Tensor, first_numbers: Tensor, second: Tensor, second_numbers: Tensor) -> Tensor:
        """For matching rows. Those with the same numbers of nodes are one batch."""
        nodes, starts, found = self.nodes, self.nodes.starts, first.new_zeros(len(first))

        def placed(centres: Tensor, numbers: Tensor, count: int) -> tuple[Tensor, Tensor]:
            index = starts[numbers, None] + torch.arange(count, device=starts.device)
            return take_sets(nodes.steps, index) + centres[:, None], take_sets(nodes.weights[:, None], index)

        base = int(nodes.counts.max()) + 1
        kinds = nodes.counts[first_numbers] * base + nodes.counts[second_numbers]
        for kind in kinds.unique().tolist():
            a, b = divmod(kind, base)
            for rows in (kinds == kind).nonzero()[:, 0].split(batch_size(40 * (a + 3) * (b + 3), first.device)):
                (x1, w1), (x2, w2) = (
                    placed(first[rows], first_numbers[rows], a),
                    placed(second[rows], second_numbers[rows], b),
                )
                found[rows] = ((correlate(self.kernel, x1, x2) * w1).sum(1) * w2[..., 0]).sum(1)
        return found


def _numbered(coords: Tensor, numbers: Tensor) -> Tensor:
    return torch.column_stack([coords, numbers.to(coords)])


def covariance_among(kernel: Kernel, sites: Sites) -> Tensor:
    """``[n, n]``, for sites that may be averages."""
    nodes, numbers = Nodes.of_points(sites.coords).including(sites)
    coords = _numbered(sites.coords, numbers)
    return correlate(Averaged(kernel, nodes), coords, coords)


class AveragedSystem(System):
    """A solver's own system, whose rows and targets may be averages."""

    def __init__(self, solver: Solver, sites: Sites, folds: Tensor | None) -> None:
        self.nodes, numbers = Nodes.of_points(sites.coords).including(sites)
        self.inner = solver.bind(Sites(_numbered(sites.coords, numbers), sites.X, sites.relative_noise), folds)
        self.candidates_per_batch = self.inner.candidates_per_batch
        self.averaged: dict[Kernel, Averaged] = {}  # the last batch's, with all that they know

    def _wrap(self, kernels: Sequence[Kernel]) -> list[Averaged]:
        self.averaged = {x: self.averaged.get(x) or Averaged(x, self.nodes) for x in dict.fromkeys(kernels)}
        return [self.averaged[kernel] for kernel in kernels]

    def use_noise(self, relative_noise: Tensor) -> None:
        self.inner.use_noise(relative_noise)

    def products(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor, held_out: bool) -> Products:
        return self.inner.products(self._wrap(kernels), noise_ratio, columns, held_out)

    def kriger(self, kernels: Sequence[Kernel], noise_ratio: Tensor, columns: Tensor) -> Kriger:
        return _AveragedKriger(self.inner.kriger(self._wrap(kernels), noise_ratio, columns), kernels, self.nodes)


class _AveragedKriger(Kriger):
    def __init__(self, inner: Kriger, kernels: Sequence[Kernel], nodes: Nodes) -> None:
        self.inner, self.kernels, self.nodes = inner, kernels, nodes
        self.targets_per_batch, self.stored_bytes = inner.targets_per_batch, inner.stored_bytes

    def facing(self, sites: Sites) -> tuple[Kriger, Tensor]:
        """Each call has kernels of its own, so threads share nothing that changes."""
        (nodes, numbers), inner = self.nodes.including(sites), copy.copy(self.inner)
        averaged = {kernel: Averaged(kernel, nodes) for kernel in dict.fromkeys(self.kernels)}
        inner.kernels = [averaged[kernel] for kernel in self.kernels]
        return inner, _numbered(sites.coords, numbers)

    def _at_points(self, targets: Tensor) -> tuple[Kriger, Tensor]:
        return self.facing(Sites(targets, targets, targets[:, 0]))

    def predict(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        kriger, targets = self._at_points(targets)
        return kriger.predict(targets)

    def draw(self, member: int, targets: Tensor, count: int, drawing: Any) -> tuple[Tensor, Tensor]:
        kriger, targets = self._at_points(targets)
        return kriger.draw(member, targets, count, drawing)

    def covariances(self, member: int, targets: Tensor, sizes: list[int]) -> list[Tensor]:
        kriger, targets = self._at_points(targets)
        return kriger.covariances(member, targets, sizes)
