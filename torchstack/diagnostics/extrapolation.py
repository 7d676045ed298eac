"""Which covariates the samples support."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..inputs import Observations, Place, label_rows
from ..models import Model
from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import CACHE

_BEYOND = 0.1  # of a covariate's range
_LEVEL = 0.99
_NEAR = 0.25  # standard deviations; any trend bridges so small a gap between samples
_FOR_REACH, _FOR_SEARCH = 2000, 20_000  # samples; these stand for all
_AT_ONCE = 64  # samples


def beyond_range(seen: Tensor, X: Tensor) -> Tensor:
    """A mask of the values that lie well outside those of their column."""
    low, high = seen.aminmax(dim=0)
    return (X - X.clamp(low, high)).abs() > _BEYOND * (high - low) + 1e-6 * high.abs()


@torch.no_grad()
def extrapolated(model: Model, X: Tensor) -> Tensor:
    """A mask of the rows of a design that lie beyond a covariate's range, or far from every sample's combination."""
    data, kept = model.data, vars(model.all_members()[0]).setdefault(CACHE, {})
    if "samples" not in kept:
        kept["samples"] = _Samples.of(data)
    samples, X = kept["samples"], _own_columns(data, X)
    found = beyond_range(samples.ends, X).any(1)
    size = batch_size(64 * _AT_ONCE, X.device)
    return torch.cat(in_batches(lambda part: samples.or_far(X[part], found[part]), len(X), size))


def _own_columns(data: Observations, X: Tensor) -> Tensor:
    """The caller's own columns."""
    start = int(data.schema.intercept)
    return X[:, start : start + len(data.schema.given_covariates.encoded_names)].double()


@dataclass(frozen=True)
class _Samples:
    """A row is far if nearly every sample has a nearer one at another place (Meyer and Pebesma, 2021).

    Distances are Mahalanobis's, so that they count what is unusual for correlated covariates.
    """

    ends: Tensor
    centre: Tensor
    whitening: Tensor
    points: Tensor
    reach: float

    @classmethod
    def of(cls, data: Observations) -> Self:
        sites = data.sites.points
        X, space = _own_columns(data, sites.X), sites.coords[:, data.schema.columns[Place.SPACE]]
        (n, p), centre, spread = X.shape, X.mean(0), X.std(0, correction=0)
        units = spread.reciprocal().where(X.amax(0) > X.amin(0), 0)
        standard = (X - centre) * units
        root = torch.linalg.cholesky((standard.mT @ standard + p * torch.eye(p).to(X)) / n)  # with p made-up rows
        whitening = units[:, None] * torch.linalg.inv(root).mT

        in_order = np.lexsort(X.cpu().numpy().T)  # so that the caller's order does not matter
        rows = torch.from_numpy(np.random.default_rng(0).permutation(in_order)[:_FOR_SEARCH]).to(X.device)
        points, some = (X[rows] - centre) @ whitening, slice(_FOR_REACH)
        places = X.new_tensor(label_rows(space[rows[some]]))
        distances = torch.cdist(points[some], points[some])  # of which the least are ties, as of rounded values
        nearest = distances.masked_fill((places[:, None] == places) | (distances < 1e-5), torch.inf).amin(1)
        reach = nearest.nan_to_num(posinf=0).quantile(_LEVEL).clamp_min(_NEAR).item()
        return cls(torch.stack(X.aminmax(dim=0)), centre, whitening, points, reach)

    def or_far(self, X: Tensor, marked: Tensor) -> Tensor:
        """Most rows are near one of the first few samples, and leave the search there."""
        points, rows = (X - self.centre) @ self.whitening, (~marked).nonzero()[:, 0]
        for some in self.points.split(_AT_ONCE):
            if len(rows):
                rows = rows[torch.cdist(points[rows], some).amin(1) > self.reach]
        return marked.index_fill(0, rows, True)
