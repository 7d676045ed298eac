"""Copy, move and guard the tensors inside nested objects."""

from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .derivatives import is_traced

T = TypeVar("T")

CACHE = "_torchstack_cache"  # an attribute that copies leave behind
_PLAIN = {type(None), bool, int, float, str}
_SMALL = 4096  # elements; the wait for a larger copy is small beside the copy


def map_tensors(root: T, change: Callable[[Tensor], Tensor]) -> T:
    """Rebuild modules, dataclasses, distributions and containers around changed tensors.

    Unlike ``Module.to`` this leaves the original alone, and unlike ``deepcopy`` it keeps the autograd graph.
    An object that appears twice is rebuilt once, so shared kernels stay shared.
    """
    rebuilt: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        kind = type(node)
        if isinstance(node, dict):  # first, since each module has a dozen, nearly all empty
            clone = node.copy()
            if node:
                clone.update({key: visit(value) for key, value in node.items() if type(value) not in _PLAIN})
            return clone
        if kind in (list, tuple) or (isinstance(node, tuple) and hasattr(node, "_make")):
            return getattr(node, "_make", kind)(map(visit, node))
        if kind in _PLAIN:
            return node
        if kind is MethodType:  # a hook must follow its module, or it would keep the original alive
            return MethodType(node.__func__, rebuilt.get(id(node.__self__), node.__self__))
        if kind is set:
            return node.copy()
        if id(node) in rebuilt:
            return rebuilt[id(node)]
        if isinstance(node, Tensor):
            new = change(node)
            if isinstance(node, nn.Parameter) and not new.requires_grad:
                new = nn.Parameter(new, requires_grad=False)
            rebuilt[id(node)] = new
        elif _holds_tensors(node):
            rebuilt[id(node)] = object.__new__(kind)
            vars(rebuilt[id(node)]).update(visit({name: x for name, x in vars(node).items() if name != CACHE}))
        return rebuilt.get(id(node), node)

    return visit(root)


def _holds_tensors(node: object) -> bool:
    # Torch wraps a module's hooks in a private class, which another release may lack.
    wrapped_hook = type(node).__name__ == "_WrappedHook"
    return isinstance(node, nn.Module | Distribution) or hasattr(type(node), "__dataclass_fields__") or wrapped_hook


def snapshot(root: T, device: torch.device | None = None, dtype: torch.dtype | None = None) -> T:
    """Copy to a device and a floating-point type. Gradients flow back to the original."""
    moved = {} if device is None or device.type == "cpu" else _send_together(tensors_in(root), device)

    def change(x: Tensor) -> Tensor:
        return moved.get(id(x), x).to(device=device, dtype=dtype if x.is_floating_point() else None, copy=True)

    return map_tensors(root, change)


def _send_together(tensors: list[Tensor], device: torch.device) -> dict[int, Tensor]:
    """The host's small tensors on a device, by id. Each copy makes the host wait, and every candidate has several."""
    small = [x for x in tensors if x.device.type == "cpu" and x.numel() <= _SMALL and not x.requires_grad]
    moved: dict[int, Tensor] = {}
    for dtype in {x.dtype for x in small}:
        group = [x for x in small if x.dtype == dtype]
        parts = torch.cat([x.flatten() for x in group]).to(device).split([x.numel() for x in group])
        moved |= {id(x): part.view(x.shape) for x, part in zip(group, parts, strict=True)}
    return moved


def tensors_in(root: object) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(root, note)
    return found


def requires_grad(root: object) -> bool:
    """Whether a computation on these objects would record a graph."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_in(root))


def leaves_behind(*values: object) -> list[Tensor]:
    """The tensors that would get a gradient from any of these."""
    tensors = [x for x in values if isinstance(x, Tensor) and x.requires_grad]
    nodes, seen = [x.grad_fn for x in tensors], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [before for before, _ in node.next_functions]
    return [x for x in tensors if x.is_leaf] + [node.variable for node in seen if hasattr(node, "variable")]


def constant(root: T) -> T:
    """Copy without the graph. Inside `recording_gradients`, this also sheds inference mode."""
    return map_tensors(root, lambda x: x.detach().clone())


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root that is 0, with zero gradient, wherever rounding left x at or below 0."""
    if not (x.requires_grad or is_traced()):
        return x.clamp_min(0).sqrt_()
    positive = x > 0
    return x.where(positive, 1).sqrt() * positive


def broadcast_shapes(*shapes: Any) -> tuple[int, ...]:
    """Torch's own function imports SymPy, which takes longer than a small fit. Only a traced size needs it."""
    return tuple((torch if is_traced() else np).broadcast_shapes(*shapes))


def concatenate(parts: list[T], dim: int = 0) -> T:
    """Join tuples, named or not, field by field."""
    if len(parts) == 1:
        return parts[0]
    fields = (None if field[0] is None else torch.cat(field, dim) for field in zip(*parts, strict=True))
    rebuild: Any = getattr(parts[0], "_make", tuple)
    return rebuild(fields)
