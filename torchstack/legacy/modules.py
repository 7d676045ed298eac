"""The modules that old pickles name, and that no longer exist."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_GONE = (
    *("candidates.proposals", "inputs.data", "kernels.structured", "loading", "model", "prediction", "prior"),
    *("proposals.defaults", "stack.parts", "validation"),
)
_STACKS = "PowerStack", "HurdleStack"
_KERNELS = "SpaceTime", "Varying"


class Record:
    """The attributes of an object whose private class is gone."""


class _Loader:
    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find


def find_spec(name: str) -> ModuleSpec | None:
    return ModuleSpec(name, _Loader()) if name.removeprefix("torchstack.") in _GONE else None  # type: ignore[arg-type]


def _find(name: str) -> Any:
    if name.startswith("_"):  # tools that scan the modules ask for __file__ and the like
        raise AttributeError(name)
    if name in _KERNELS:
        return getattr(importlib.import_module("torchstack.legacy.kernels"), name)
    package = importlib.import_module("torchstack")
    if name in (*_STACKS, *package.__all__):
        return getattr(package, "Stack" if name in _STACKS else name)
    return type(name, (Record,), {"__module__": __name__})
