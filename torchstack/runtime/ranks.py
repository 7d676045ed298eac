"""Share a call's work among the ranks of a process group. With no group, nothing here calls a collective.

An entry point says `among` which ranks it runs. The statistics never see the group: they mark a result that must be the
same everywhere with `once`, and work that can be divided with `split` or `Rows`.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from .batching import in_batches
from .tensors import requires_grad, snapshot, tensors_in

T = TypeVar("T")
P = ParamSpec("P")
_SHARED = "_torchstack_shared"  # marks an error of which the other ranks know


class _Team(NamedTuple):
    group: Any
    device: torch.device | None


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def among(group: Any, device: torch.device | None) -> Iterator[None]:
    """Work with these ranks, or with None alone. An error on one is raised on all, so that none is left waiting."""
    if group is not None and not (dist.is_initialized() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(f"group must be a process group that holds this rank, such as dist.group.WORLD; got {group!r}")
    before = _TEAM.set(None if group is None else _Team(group, device))
    try:
        with _failing_together():
            yield
    finally:
        _TEAM.reset(before)


@contextmanager
def _failing_together() -> Iterator[None]:
    """Every collective starts with an exchange, so the others hear of an error at whichever they reach next."""
    try:
        yield
    except Exception as error:
        if not hasattr(error, _SHARED):
            _exchange(None, error)
        raise
    _exchange(None)


def _exchange(value: T, error: Exception | None = None) -> list[T]:
    """Every rank's value, unless another has an error."""
    team = _TEAM.get()
    if team is None:
        return [value]
    message = None if error is None else f"{type(error).__name__}: {error}", snapshot(value, torch.device("cpu"))
    messages: list[Any] = [None] * dist.get_world_size(team.group)
    with _collective(team.device):
        dist.all_gather_object(messages, message, group=team.group)
    if error is not None:
        _shared(error)
        return []
    for rank, (problem, _) in enumerate(messages):
        if problem is not None:
            raise _shared(RuntimeError(f"rank {rank} failed with {problem}"))
    return [snapshot(result, team.device) for _, result in messages]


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


def _share(total: int, group: Any, rank: int | None = None) -> slice:
    """A rank's part of ``range(total)``, which may be empty. By default, this rank's."""
    if group is None:
        return slice(0, total)
    rank, size = dist.get_rank(group) if rank is None else rank, dist.get_world_size(group)
    return slice(total * rank // size, total * (rank + 1) // size)


def split(work: Callable[[slice], T], total: int, jointly: bool = False) -> list[T]:
    """Each rank's result of working alone on its part of ``range(total)``.

    Work that divides its own `Rows` is done `jointly` instead, by all the ranks on the whole.
    """
    team = _TEAM.get()
    if team is None or jointly:
        return [work(slice(0, total))]
    with among(None, None):
        result = work(_share(total, team.group))
    return _exchange(result)


def once(function: Callable[P, T], jointly: bool = False) -> Callable[P, T]:
    """Give all the ranks one rank's result: on unlike machines, their own would differ by rounding."""

    @wraps(function)
    def for_all(*arguments: P.args, **keywords: P.kwargs) -> T:
        if jointly:
            result = function(*arguments, **keywords)
            return once(lambda: result)()
        return split(lambda mine: [function(*arguments, **keywords)] if mine.stop else [], 1)[-1][0]

    return for_all


def in_joint_batches(work: Callable[[slice], T], total: int, size: int, bar: tqdm) -> list[T]:
    """`in_batches`, for work that may call collectives. The ranks take the same batches, and halve them together."""
    return in_batches(_failing_together()(work), total, min(_exchange(size)), bar)


class Rows:
    """Some rows, shared out in consecutive parts. With more ranks than rows, each takes all of them."""

    def __init__(self, total: int) -> None:
        team = _TEAM.get()
        self.total, self.group = total, None if team is None or total < dist.get_world_size(team.group) else team.group
        self.mine = _share(total, self.group)

    def add_up(self, *sums: Tensor) -> None:
        """Replace each of this rank's sums, in place, with the sum over all the rows."""
        if self.group is None:
            return
        _exchange(None)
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
        _exchange(None)
        with _collective(part.device):
            for rank in range(dist.get_world_size(self.group)):
                source = dist.get_global_rank(self.group, rank)
                dist.broadcast(whole[_share(self.total, self.group, rank)], source, group=self.group)
        return whole.to(device).movedim(0, dim)

    def in_batches(self, work: Callable[[slice], Tensor], size: int) -> Tensor:
        """The results for all the rows, of which this rank works out its own."""
        start, count = self.mine.start, self.mine.stop - self.mine.start
        parts = in_batches(lambda part: work(slice(start + part.start, start + part.stop)), count, size)
        return self.join(torch.cat(parts))

    def _carried(self, values: Tensor) -> Tensor:
        """NCCL takes only what is on a GPU. A fit on the host borrows the current one, as an exchange does."""
        return values.cuda() if values.is_cpu and dist.get_backend(self.group) == "nccl" else values


def require_same(**parts: Any) -> None:
    """Refuse input that differs between the ranks."""
    if _TEAM.get() is None:
        return
    if requires_grad(parts):
        raise ValueError("gradients do not cross ranks; call this under torch.no_grad(), or without group=")
    first, *others = _exchange({name: _fingerprint(part) for name, part in parts.items()})
    for rank, other in enumerate(others, 1):
        if differing := [name for name in first if first[name] != other.get(name)]:
            problem = f"ranks 0 and {rank} hold different {' and '.join(differing)}; every rank needs the same"
            raise _shared(ValueError(problem))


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
