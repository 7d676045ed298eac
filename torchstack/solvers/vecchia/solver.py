"""The Vecchia solver."""

import copy
from dataclasses import dataclass, field
from functools import partial

from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import Sites, as_count
from ...runtime.batching import require_memory
from ..base import Solver, System
from ..pooling import bind_pooled, pool
from .system import VecchiaSystem


@dataclass(frozen=True, kw_only=True)
class Vecchia(Solver):
    """The nearest-neighbour approximation: time and memory are linear in n. The default for large data.

    Args:
        neighbors: How many sites each training or held-out site conditions on.
            A tile of new sites sees about six times as many sites and clusters.

    Example:
        >>> ts.fit(coords, y, X, candidates=candidates, solver=ts.Vecchia(neighbors=10)).solver
        Vecchia(neighbors=10)
    """

    neighbors: int = 20
    # The first rows, which set the tiles' axes; by default all. With 0, those are the caller's axes.
    axes_rows: int | None = field(default=None, init=False, repr=False, compare=False)
    splits_rows = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "neighbors", as_count(self.neighbors, "neighbors"))

    def keeping_axes(self, rows: int) -> "Vecchia":
        """For data that grows beyond so many rows. Tiles that turned with it would move the whole map a little."""
        found = copy.copy(self)
        object.__setattr__(found, "axes_rows", rows if self.axes_rows is None else self.axes_rows)
        return found

    def check_memory(self, sites: Sites, folds: Tensor | None, graphs: int) -> None:
        n = len(sites)
        k = min(self.neighbors, n - 1)
        needed = 8 * (n * (4 * k + 40 * (sites.X.shape[1] + 2)) + (3 * n * graphs + 100) * (k + 1) ** 2)
        way_out = "use fewer neighbors" + ", or torch.no_grad() if you need no gradients" * (graphs > 0)
        require_memory(needed, sites.coords.device, f"{self} on {n:,} sites", way_out)

    def bind(self, sites: Sites, folds: Tensor | None = None, guide: Kernel | None = None) -> System:
        system = partial(
            VecchiaSystem,
            guide=guide,
            k=self.neighbors,
            frame=None if self.axes_rows == 0 else sites.coords[: self.axes_rows],
        )
        return bind_pooled(system, pool(sites, folds))
