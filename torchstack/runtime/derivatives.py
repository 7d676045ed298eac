"""Refuse the derivatives that our own backward passes and implicit gradients cannot give.

Torch's own marks for this leave the graph disconnected, which ``hessian`` and ``jvp`` then read as a derivative of 0.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

_WAY_OUT = "stack.freeze() is a plain module that has them all"


class _Refusal(torch.autograd.Function):
    """A gradient that raises if it is differentiated. The anchors tie it to all that it depends on."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *anchors: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> NoReturn:
        raise RuntimeError(f"torchstack has no second derivatives here, and so no hessian or jvp; {_WAY_OUT}")


def differentiable_once(backward: Callable[..., tuple[Tensor | None, ...]]) -> Callable[..., tuple[Tensor | None, ...]]:
    """Decorate a backward pass. Its function must save its inputs, or an output that has a gradient."""

    @wraps(backward)
    def guarded(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            found = backward(ctx, *gradients)
        if not torch.is_grad_enabled():
            return found
        anchors = [x for x in (*ctx.saved_tensors, *gradients) if x is not None and x.requires_grad]
        return tuple(None if x is None else _Refusal.apply(x, *anchors) for x in found)

    return guarded


class _Change(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x - x

    @staticmethod
    @differentiable_once
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor]:
        return (gradient,)


def change_in(x: Tensor) -> Tensor:
    """Zero, with the gradient of x. A slope times this gives a value a first derivative, and refuses a second."""
    return _Change.apply(x)


def require_reverse_mode(x: Tensor, name: str) -> None:
    """For a tensor on its way in. Steps that record no graph would drop its tangent, or fail deep inside."""
    if torch._C._functorch.is_functorch_wrapped_tensor(x) or forward_ad.unpack_dual(x).tangent is not None:
        raise RuntimeError(
            f"{name} comes from torch.func or forward-mode autograd, which torchstack's own backward passes cannot "
            f"serve; use torch.autograd.grad. For transforms of a prediction, {_WAY_OUT}"
        )


def is_traced() -> bool:
    """True under ``torch.export``, ``torch.func`` or forward mode, where no step may depend on a value or a size."""
    return (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    )
