"""Open a saved stack."""

import os
from collections.abc import Iterable
from pathlib import Path

import torch

from ..candidates import ConjugateGP
from ..inputs import find_device
from ..storage import from_bytes
from .stack import Stack, face_of


def load(
    path: str | os.PathLike[str],
    *,
    candidates: Iterable[ConjugateGP] | None = None,
    device: torch.device | str | None = None,
) -> Stack:
    """Read what `Stack.save` wrote. No pickle is executed. A cut, altered, foreign or newer file is a ValueError.

    Args:
        path: The file.
        candidates: Needed if the fit had kernels other than torchstack's own. Build them as for the fit, with any
            parameter values; they are filled in place.
        device: By default the CPU.

    Example:
        >>> stack.save(folder / "stack.safetensors")
        >>> torch.equal(ts.load(folder / "stack.safetensors").weights, stack.weights)
        True
    """
    device = find_device(device)
    return face_of(from_bytes(Path(path).read_bytes(), path, device, candidates))
