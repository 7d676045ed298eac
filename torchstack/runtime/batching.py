"""Fit work into the device's memory, and show its progress."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

import numpy as np
import psutil
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .allocator import expect_large_blocks
from .cgroups import headrooms

T = TypeVar("T")

# A CPU is fastest on pieces that stay in cache and in the allocator's pool; a GPU on a few large ones.
_CPU_BATCH_BYTES, _GPU_BATCH_BYTES = 30 * 2**20, 2**31
# As Linux and Windows say it, and as another rank passes on a device's. All the ranks must halve a batch together.
_OUT_OF_MEMORY = "can't allocate memory", "not enough memory", "failed with OutOfMemoryError"
_PROGRESS: ContextVar[bool | None] = ContextVar("progress", default=False)
MOST_RIGHT_SIDES = 2**18  # CUDA's batched triangular solve is reported to be silently wrong above 524,280


def free_memory(device: torch.device) -> int:
    """The bytes that can still be allocated on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return _free_host_memory(int(time.monotonic()))


@lru_cache(maxsize=1)
def _free_host_memory(second: int) -> int:
    """Read at most once a second, because asking costs as much as a small batch."""
    process = psutil.Process()
    used = process.memory_info()
    found = [psutil.virtual_memory().available, *headrooms(used.rss)]
    if psutil.LINUX and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:  # ulimit -v
        found.append(max(limit - used.vms, 0))
    return min(found)


def require_memory(needed: int, device: torch.device, work: str, way_out: str) -> None:
    """Refuse work that cannot fit, before it starts."""
    free = free_memory(device)
    if needed > free:
        raise ValueError(
            f"{work} needs about {needed / 2**30:,.1f} GiB, but {device} has {free / 2**30:,.1f} GiB free; {way_out}"
        )


def batch_size(item_bytes: int, device: torch.device) -> int:
    """How many items of this size to work on at once."""
    if device.type == "cpu":
        expect_large_blocks()
    budget = min(free_memory(device) // 8, _CPU_BATCH_BYTES if device.type == "cpu" else _GPU_BATCH_BYTES)
    return max(budget // max(item_bytes, 1), 1)


class _Bar(tqdm):
    """By default even a hidden bar starts a thread, and makes a lock that fixes multiprocessing's start method."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Show a call's bars always (True), never (False), or for long work on a terminal (None)."""
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False; got {progress!r}")
    before = _PROGRESS.set(progress)
    try:
        yield
    finally:
        _PROGRESS.reset(before)


def progress_bar(total: int, label: str) -> tqdm:
    if (progress := sys.stderr is not None and _PROGRESS.get()) is None:
        return _Bar(total=total, desc=label, disable=None, delay=2, leave=False, miniters=1)
    return _Bar(total=total, desc=label, disable=not progress, leave=False, miniters=1)


def _out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or any(text in str(error) for text in _OUT_OF_MEMORY)


def in_batches(work: Callable[[slice], T], total: int, size: int, bar: tqdm | None = None) -> list[T]:
    """Call `work` on consecutive slices of ``range(total)``, halving them whenever memory runs out.

    A total of 0 gives one empty slice, so that results keep their shapes.
    """
    results: list[T] = []
    start = 0
    while start < total or not results:
        count = min(size, total - start)
        try:
            results.append(work(slice(start, start + count)))
        except RuntimeError as error:
            if not _out_of_memory(error) or count <= 1:
                raise
            size = count // 2
            continue
        start += count
        if bar is not None:
            bar.update(count)
    return results


def in_groups(
    labels: np.ndarray, overhead: int, size: int, device: torch.device
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Batches of groups of like size: their labels ``[T]``, members ``[T, w]``, and which of those are not padding.

    A group costs `overhead` plus w, and a batch about `size` in all. A larger group is split.
    """
    counts, order = np.bincount(labels), np.argsort(labels.astype(np.min_scalar_type(labels.max())), kind="stable")
    widest = max(size - overhead, overhead, 1)
    pieces = -(-counts // widest)
    label = np.arange(len(counts)).repeat(pieces)
    offset = widest * (np.arange(len(label)) - (pieces.cumsum() - pieces)[label])
    table = np.stack([label, (counts.cumsum() - counts)[label] + offset, np.minimum(counts[label] - offset, widest)])
    table = table[:, np.argsort(-table[2], kind="stable")]
    members, on_device, first = torch.from_numpy(order).to(device), torch.from_numpy(table).to(device), 0
    while first < len(label):
        width = int(table[2, first])
        group, start, count = on_device[:, first : first + max(size // (overhead + width), 1)]
        place = torch.arange(width, device=device)
        yield group, members[start[:, None] + place.minimum(count[:, None] - 1)], place < count[:, None]
        first += len(group)
