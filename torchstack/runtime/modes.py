"""Torch's global modes, which a training script sets for its network and which must not reach the algebra."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from .threads import SharedSetting


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 off: a factorisation survives neither. Also a decorator."""
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False), _exact_products():
        yield


@SharedSetting
def _exact_products(way_back: ExitStack) -> None:
    """Torch has an older setting for all backends and a newer one for each, and raises if they disagree."""
    backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    backends = [backend for backend in backends if hasattr(backend, "fp32_precision")]  # from torch 2.9
    each, overall = [backend.fp32_precision for backend in backends], "highest"
    if set(each) <= {"none", "ieee"} if backends else torch.get_float32_matmul_precision() == "highest":
        return
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    @way_back.callback
    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, each, strict=True):
            backend.fp32_precision = "none"  # one that followed a wider setting goes on following it
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


@contextmanager
def recording_gradients(enabled: bool = True) -> Iterator[None]:
    """Leave inference mode, so that an inner optimiser can use autograd and results can be kept for later calls."""
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield
