"""Let GPyTorch and Pyro be imported under a torch that has no ``torch.jit.script``."""

import sys
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any

_FIRST_WITHOUT = 2, 16
_BORROWERS = "linear_operator.", "pyro."  # which look it up as they are imported, for functions that we never call


def lend_script() -> None:
    """Give those packages alone a decorator that does nothing. To all other code, the name stays absent."""
    try:
        release = tuple(int(part) for part in version("torch").split(".")[:2])
    except PackageNotFoundError:  # as in a frozen program
        release = _FIRST_WITHOUT
    if release < _FIRST_WITHOUT:  # which spares importing torch before it is needed
        return
    import torch.jit

    vars(torch.jit).setdefault("__getattr__", _look_up)


def _look_up(name: str) -> Callable[[Any], Any]:
    if name == "script" and sys._getframe(1).f_globals.get("__name__", "").startswith(_BORROWERS):
        return lambda function: function
    raise AttributeError(f"module 'torch.jit' has no attribute {name!r}")
