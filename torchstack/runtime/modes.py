"""Torch's global modes, which a training script sets for its network and which must not reach the algebra."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 off: a factorisation survives neither. Also a decorator."""
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False), _exact_products():
        yield


@contextmanager
def _exact_products() -> Iterator[None]:
    """Torch has an older setting for all backends and a newer one for each, and raises if they disagree."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    each, overall = [backend.fp32_precision for backend in backends], "highest"
    if set(each) <= {"none", "ieee"}:
        yield
        return
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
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
