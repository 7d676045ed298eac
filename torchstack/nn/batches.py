"""Minibatches in which each row has its neighbours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import Sampler

from ..folds import bisect
from ..inputs import Schema, as_count

_PATCH = 32  # rows; with fewer, most would lie on a patch's edge


class NeighborBatches(Sampler[list[int]]):
    """A ``batch_sampler`` whose batches are a few compact patches from all over the map.

    A random minibatch of a large survey has almost no neighbours, so its loss cannot tell what kriging will explain.
    Each epoch has every row once, in new patches.

    Args:
        coords: ``[n, d]``.
        batch_size: The most rows in a batch.
        lonlat: As in `fit`.
        seed: By default, each epoch follows torch's global generator.

    Example:
        >>> rows = torch.utils.data.TensorDataset(coords, y, X)
        >>> loader = torch.utils.data.DataLoader(rows, batch_sampler=ts.nn.NeighborBatches(coords, 32))
        >>> [len(batch[1]) for batch in loader]
        [30, 30]
    """

    def __init__(self, coords: Any, batch_size: int, *, lonlat: bool | None = None, seed: int | None = None) -> None:
        self.points = Schema.of_coords(coords, lonlat).read_coords(coords).detach().cpu().numpy()
        self.batch_size = as_count(batch_size, "batch_size")
        self.random = None if seed is None else np.random.default_rng(as_count(seed, "seed", 0))

    def __len__(self) -> int:
        return -(-len(self.points) // self.batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        random = self.random or np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        (n, d), count = self.points.shape, len(self)
        patches = max(n // count // _PATCH, 1)  # in each batch
        turned = self.points @ np.linalg.qr(random.normal(size=(d, d))).Q
        # Patches differ in size by a row at most. Each batch gets its share of the larger ones.
        patch = bisect(turned, count * patches)
        order = random.permutation(count * patches)
        batch = np.argsort(order[np.argsort(np.bincount(patch)[order], kind="stable")])[patch] % count
        rows = np.split(np.argsort(batch, kind="stable"), np.bincount(batch).cumsum()[:-1])
        return (rows[k].tolist() for k in random.permutation(count))
