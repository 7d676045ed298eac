"""A Matérn 3/2 process as a few columns, by Nyström's approximation (Williams and Seeger, 2001)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..folds import bisect
from ..runtime.tensors import safe_sqrt

_RESOLVED = 1e-7  # of the largest eigenvalue
_ROWS = 5000  # these stand for all in the columns' moments


def matern(points: Tensor, centres: Tensor, steps: Tensor | None = None) -> Tensor:
    """``[..., m, c]`` correlations, from ``[..., m, d]`` and ``[..., c, d]`` in lengthscales.

    With `steps`, each is continued along its tangent, to the points plus those.
    """
    if points.shape[-1] == 1:
        distance = (points - centres.mT).abs()
    else:
        lengths = points.square().sum(-1, keepdim=True) + centres.square().sum(-1)[..., None, :]
        distance = safe_sqrt(lengths - 2 * points @ centres.mT)
    distance = math.sqrt(3) * distance
    along = 0 if steps is None else (points * steps).sum(-1, keepdim=True) - steps @ centres.mT
    return (1 + distance - 3 * along) * (-distance).exp()


def some_rows(points: np.ndarray) -> np.ndarray:
    """At most a few thousand rows, which do not depend on their order."""
    points = points[np.lexsort(points.T)]
    return points if len(points) <= _ROWS else points[np.random.default_rng(0).choice(len(points), _ROWS, False)]


def _centres(points: np.ndarray, count: int) -> np.ndarray:
    """Quantiles on a line, and otherwise the means of compact blocks. Too few points are repeated."""
    distinct = np.unique(points, axis=0)
    if len(distinct) <= count:
        return np.resize(distinct, (count, points.shape[1]))
    if points.shape[1] == 1:
        return np.quantile(distinct, np.linspace(0, 1, count), axis=0)
    block = bisect(distinct, count)
    return np.stack([np.bincount(block, column) for column in distinct.T], 1) / np.bincount(block)[:, None]


@dataclass(frozen=True, eq=False)
class Nystrom:
    """B processes, each as c columns k(x, centres) root − mean.

    On the data, a process's columns are centred and uncorrelated, the largest first, and their squares sum to 1.

    Attributes:
        centres: ``[B, c, d]``.
        root: ``[B, c, c]``.
        mean: ``[B, 1, c]``.
        usual: ``[B, 1]``, the mean square of a row before it is centred. What that lacks of the process's own variance
            is in the nugget.
    """

    centres: Tensor
    root: Tensor
    mean: Tensor
    usual: Tensor

    @classmethod
    def of(cls, points: Tensor, count: int) -> tuple[Self, np.ndarray]:
        """From ``[B, n, d]`` points. Also return the columns' mean squares, as ``[B × c]``."""
        rows = np.stack([some_rows(own) for own in points.numpy()])
        count = min(count, max(len(np.unique(own, axis=0)) for own in rows))
        centres = torch.from_numpy(np.stack([_centres(own, count) for own in rows]))
        values, vectors = torch.linalg.eigh(matern(centres, centres))
        root = vectors * values.rsqrt().where(values > _RESOLVED * values[:, -1:], 0)[:, None]
        columns = matern(torch.from_numpy(rows), centres) @ root
        centred = columns - columns.mean(1, keepdim=True)
        spectrum, rotation = (x.flip(-1) for x in torch.linalg.eigh(centred.mT @ centred / rows.shape[1]))
        total = spectrum.sum(1)[:, None, None]
        rotation = rotation * total.rsqrt().where(total > 1e-12, 0)
        columns = columns @ rotation
        mean, usual = columns.mean(1, keepdim=True), columns.square().sum(2).mean(1, keepdim=True)
        return cls(centres, root @ rotation, mean, usual), (columns - mean).square().mean(1).flatten().numpy()

    def __call__(self, points: Tensor, steps: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The columns ``[m, B × c]``, and ``[m, B]`` deviations of what they miss here beyond what they usually do."""
        columns = matern(points, self.centres, steps) @ self.root
        missed = safe_sqrt(self.usual - columns.square().sum(2))
        return (columns - self.mean).transpose(0, 1).flatten(1), missed.mT
