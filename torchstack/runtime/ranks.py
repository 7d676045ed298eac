"""Share work among the ranks of a process group. With no group, nothing here calls a collective."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .tensors import requires_grad, snapshot, tensors_in

T = TypeVar("T")
_SHARED = "_torchstack_shared"  # marks an error of which the other ranks know


def share(total: int, group: Any, rank: int | None = None) -> slice:
    """A rank's part of ``range(total)``, which may be empty. By default, this rank's."""
    if group is None:
        return slice(0, total)
    rank, size = dist.get_rank(group) if rank is None else rank, dist.get_world_size(group)
    return slice(total * rank // size, total * (rank + 1) // size)


def gather(work: Callable[[], T], group: Any, device: torch.device | None) -> list[T]:
    """Every rank's result of `work`. If it raises on one rank it raises on all, so none is left waiting.

    The work may itself call the collectives of this module. Each starts with a `gather`, which hears of a failure.
    """
    if group is None:
        return [work()]
    if not (dist.is_initialized() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(f"group must be a process group that holds this rank, such as dist.group.WORLD; got {group!r}")
    error: Exception | None = None
    message: tuple[str | None, Any]
    try:
        message = None, snapshot(work(), torch.device("cpu"))
    except Exception as caught:
        if hasattr(caught, _SHARED):
            raise
        error, message = caught, (f"{type(caught).__name__}: {caught}", None)
    messages: list[Any] = [None] * dist.get_world_size(group)
    with _collective(device):
        dist.all_gather_object(messages, message, group=group)
    if error is not None:
        raise _shared(error)
    for rank, (problem, _) in enumerate(messages):
        if problem is not None:
            raise _shared(RuntimeError(f"rank {rank} failed with {problem}"))
    return [snapshot(result, device) for _, result in messages]


@contextmanager
def _collective(device: torch.device | None) -> Iterator[None]:
    # NCCL sends objects through the current device, which is GPU 0 on every rank of a script that never set it.
    with torch.cuda.device(device) if device is not None and device.type == "cuda" else nullcontext():
        try:
            yield
        except Exception as error:
            _shared(error)  # the group is broken, so no rank can be told
            raise


def _shared(error: Exception) -> Exception:
    setattr(error, _SHARED, True)
    return error


def together(work: Callable[[], T], group: Any, device: torch.device) -> T:
    """This rank's own result of `work`, which all the ranks do. If it raises on one rank it raises on all."""
    results: list[T] = []
    gather(lambda: results.append(work()), group, device)
    return results[0]


class Rows:
    """Some rows, shared out in consecutive parts. With more ranks than rows, each takes all of them."""

    def __init__(self, total: int, group: Any) -> None:
        self.total, self.group = total, None if group is None or total < dist.get_world_size(group) else group
        self.mine = share(total, self.group)

    def add_up(self, *sums: Tensor) -> None:
        """Replace each of this rank's sums, in place, with the sum over all the rows."""
        if self.group is None:
            return
        gather(lambda: None, self.group, sums[0].device)
        with _collective(sums[0].device):
            for own in sums:
                carried = self._carried(own)
                dist.all_reduce(carried, group=self.group)
                own.copy_(carried)

    def join(self, part: Tensor, dim: int = 0) -> Tensor:
        """All the rows, from this rank's, which run along `dim`."""
        if self.group is None:
            return part
        device, part = part.device, self._carried(part).movedim(dim, 0)
        whole = part.new_empty(self.total, *part.shape[1:])
        whole[self.mine] = part
        gather(lambda: None, self.group, part.device)
        with _collective(part.device):
            for rank in range(dist.get_world_size(self.group)):
                source = dist.get_global_rank(self.group, rank)
                dist.broadcast(whole[share(self.total, self.group, rank)], source, group=self.group)
        return whole.to(device).movedim(0, dim)

    def _carried(self, values: Tensor) -> Tensor:
        """NCCL takes only what is on a GPU. A fit on the host borrows the current one, as `gather` does."""
        return values.cuda() if values.is_cpu and dist.get_backend(self.group) == "nccl" else values


def once(work: Callable[[], T], group: Any, device: torch.device) -> T:
    """The result of `work` on one rank, for all: on unlike machines, each doing it would differ by rounding."""
    mine = share(1, group).stop == 1
    return gather(lambda: [work()] if mine else [], group, device)[-1][0]


def agree(read: Callable[[], tuple[T, dict[str, Any]]], group: Any, device: torch.device | None) -> T:
    """Read this rank's input, and check that its named parts are the same on every rank."""
    if group is None:
        return read()[0]
    results = []

    def fingerprints() -> dict[str, str]:
        result, parts = read()
        if requires_grad(parts):
            raise ValueError("gradients do not cross ranks; call this under torch.no_grad(), or without group=")
        results.append(result)
        return {name: _fingerprint(part) for name, part in parts.items()}

    first, *others = gather(fingerprints, group, device)
    for rank, other in enumerate(others, 1):
        if differing := [name for name in first if first[name] != other.get(name)]:
            raise ValueError(f"ranks 0 and {rank} hold different {' and '.join(differing)}; every rank needs the same")
    return results[0]


def _fingerprint(part: Any) -> str:
    digest = hashlib.sha256()
    if isinstance(part, nn.Module):
        for module in part.modules():
            settings = [item for item in vars(module).items() if type(item[1]) in (int, float, str)]
            digest.update(repr((type(module).__name__, sorted(settings))).encode())
    elif isinstance(part, str):
        digest.update(part.encode())
    for tensor in tensors_in(part):
        digest.update(repr((tensor.shape, tensor.dtype)).encode() + tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()
