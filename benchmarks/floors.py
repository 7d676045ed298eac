"""A floor for a job's time, from the operations that it cannot do without."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from common import medians
from torch.utils._python_dispatch import TorchDispatchMode

_FUNCTIONS = "exp", "exp2", "log", "log1p", "sqrt", "rsqrt", "erfc"


class _Count(TorchDispatchMode):
    """The floating-point operations of the linear algebra, and the values of each costly function."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__.rstrip("_")
        if name in _FUNCTIONS:
            self.counts[name] += result.numel()
        elif name in ("mm", "bmm", "addmm", "baddbmm"):
            self.counts["flops"] += 2 * result.numel() * args[-1].shape[-2]
        elif name == "linalg_solve_triangular":
            self.counts["flops"] += result.numel() * args[0].shape[-1]
        elif name == "linalg_cholesky_ex":
            self.counts["flops"] += args[0].numel() * args[0].shape[-1] // 3
        return result


def floor_of(job: Callable[[], Any]) -> float:
    """Seconds, if its linear algebra ran as fast as a large matrix product, and each function on values in the cache.

    Memory traffic counts as one read and one write of each such value. Searches, sorting and Python count as nothing.
    """
    with _Count() as count:
        job()
    square, values = torch.rand(1500, 1500, dtype=torch.float64), torch.rand(2**18, dtype=torch.float64)
    room = torch.empty_like(values)
    jobs = {name: lambda name=name: getattr(torch, name)(values, out=room) for name in _FUNCTIONS}
    seconds = medians(jobs | {"flops": lambda: square @ square}, 7)
    units = dict.fromkeys(_FUNCTIONS, len(values)) | {"flops": 2 * len(square) ** 3}
    return sum(total * seconds[name] / units[name] for name, total in count.counts.items())
