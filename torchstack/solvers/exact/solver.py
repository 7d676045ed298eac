"""The exact solver."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import Sites
from ...runtime.batching import require_memory
from ..base import Solver, System
from ..pooling import Pool, bind_pooled, pool
from .system import ExactSystem


@dataclass(frozen=True)
class Exact(Solver):
    """One Cholesky factorisation for each candidate: time grows as n³ and memory as n². The default for small data.

    Example:
        >>> ts.fit(coords, y, X, candidates=candidates, solver=ts.Exact()).solver
        Exact()
    """

    def check_memory(self, sites: Sites, folds: Tensor | None, graphs: int) -> None:
        n = len(_pool(sites, folds).sites)
        needed = (3 + (4 + 3 * graphs) * (graphs > 0)) * n * n * sites.coords.element_size()
        way_out = "use solver=torchstack.Vecchia()" + ", or torch.no_grad() if you need no gradients" * (graphs > 0)
        require_memory(needed, sites.coords.device, f"the exact solver on {n:,} sites", way_out)

    def bind(self, sites: Sites, folds: Tensor | None = None, guide: Kernel | None = None) -> System:
        return bind_pooled(ExactSystem, _pool(sites, folds))


def _pool(sites: Sites, folds: Tensor | None) -> Pool:
    """Pooling changes no value here, so it is skipped where each row's coordinates need a gradient of their own."""
    return pool(sites, folds, merge=not (torch.is_grad_enabled() and sites.coords.requires_grad))
