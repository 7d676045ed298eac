"""Unconditional draws of a field, in time linear in the number of points.

The points are drawn in stages, from a sparse sample to all of them. A stage is cut into small blocks, and each block is
drawn exactly, given the earlier points nearest to its members (Stein, Chi and Welty, 2004). The blocks of one stage do
not wait for each other, so they are one batch of small factorisations.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from tqdm.auto import tqdm

from ..inputs import first_rows
from ..kernels import correlate, independent_parts
from ..runtime.batching import batch_size
from ..runtime.tensors import snapshot
from .neighbors import Embedding, take
from .stages import DENSE, Stages, plan_stages

_NOISE = 1e-10  # of the kernel's variance; without a nugget, smooth kernels cannot be factorised


@dataclass
class Drawing:
    """What all the draws of one call share.

    Attributes:
        exact_targets: The exact solver draws exactly at up to this many targets, if the memory allows.
        stages: Those that have been planned, since candidates and batches mostly have the same.
    """

    generator: torch.Generator
    bar: tqdm | None = None
    exact_targets: int = 1500
    stages: dict[tuple, Stages] = field(default_factory=dict)

    def advance(self, values: float) -> None:
        if self.bar is not None and not self.bar.disable:
            self.bar.update(min(values, self.bar.total - self.bar.n))

    def normal(self, like: Tensor, *shape: int) -> Tensor:
        """Standard normals. Torch makes them several times as fast in single precision."""
        return like.new_empty(shape, dtype=torch.float32).normal_(generator=self.generator).to(like)


def simulate(kernel: Kernel, points: Tensor, count: int, drawing: Drawing) -> Tensor:
    """``[len(points), count]`` draws. Each term of a sum has neighbours of its own, so it is drawn apart."""
    if hasattr(kernel, "expand"):  # averages
        nodes = kernel.expand(points[None])
        return nodes.average(simulate(kernel.kernel, nodes.points[0], count, drawing)[None])[0]
    total, parts = None, independent_parts(*snapshot((kernel, points), dtype=torch.float64))
    work = count * len(points) / sum(len(part.loadings) for part in parts)
    for part in parts:
        first, copies = first_rows(part.coords)
        coords = part.coords[torch.from_numpy(first).to(points.device)]
        for loading in part.loadings:
            if part.kernel is None:
                values, places = drawing.normal(coords, len(coords), count), copies
            else:
                stages = _find_stages(part.kernel, coords, drawing)
                ordered = coords[torch.from_numpy(stages.order).to(points.device)]
                values = _draw(part.kernel, ordered, stages, count, drawing, work)
                places = np.argsort(stages.order)[copies]
            values = take(values, torch.from_numpy(places).to(points.device))
            values = values if loading is None else values.mul_(loading[:, None])
            total = values if total is None else total.add_(values)
    assert total is not None
    return total.to(points.dtype)


def _find_stages(kernel: Kernel, coords: Tensor, drawing: Drawing) -> Stages:
    if len(coords) <= DENSE:
        return Stages(np.arange(len(coords)), len(coords), [])
    points = Embedding(kernel, coords)(coords)
    key = points.shape, hash(points.tobytes())
    if key not in drawing.stages:
        drawing.stages[key] = plan_stages(points)
    return drawing.stages[key]


def _draw(kernel: Kernel, coords: Tensor, stages: Stages, count: int, drawing: Drawing, work: float) -> Tensor:
    """With L the Cholesky factor of a block after the points that it is given, z = L₂₁ L₁₁⁻¹ z_given + L₂₂ ε."""
    values, start = coords.new_zeros(len(coords), count), stages.dense
    root = _factorise(kernel, coords[None, :start], coords.new_zeros(1, start, dtype=torch.bool))[0]
    values[:start] = root @ drawing.normal(coords, start, count)
    for size, every_given in stages.blocks:
        k = every_given.shape[1]
        at_once = batch_size(8 * (k + size) * (4 * (k + size) + 2 * count), coords.device)
        for given in torch.from_numpy(every_given).to(coords.device).split(at_once):
            rows = slice(start, start := start + size * len(given))
            points = torch.cat([take(coords, given), coords[rows].unflatten(0, (-1, size))], 1)
            factor = _factorise(kernel, points, torch.nn.functional.pad(given < 0, (0, size)))
            weights = torch.linalg.solve_triangular(factor[:, :k, :k], factor[:, k:, :k], upper=False, left=False)
            own = factor[:, k:, k:] @ drawing.normal(coords, len(given), size, count)
            values[rows] = own.baddbmm_(weights, take(values, given)).flatten(0, 1)
            drawing.advance(work * size * len(given) / len(coords))
    return values


def _factorise(kernel: Kernel, points: Tensor, absent: Tensor) -> Tensor:
    """An `absent` point has so much noise that it gets no weight."""
    K = correlate(kernel, points, points)
    K = K.clone() if K.requires_grad else K
    diagonal = K.diagonal(dim1=1, dim2=2)
    diagonal.add_((_NOISE * diagonal.detach()).clamp_min(1e-200).masked_fill_(absent, 1e60))
    factor, info = torch.linalg.cholesky_ex(K)
    if info.any():
        raise ValueError(f"{kernel} is not positive definite at the targets, so it cannot be drawn")
    return factor
