"""The modules that old pickles name, and that no longer exist."""

import importlib
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_GONE = (
    *("candidates.proposals", "inputs.data", "kernels.structured", "loading", "model", "prediction", "prior"),
    *("proposals.defaults", "validation", "stack", "stack.parts", "stack.stack", "stack.totals"),
    *("fitting", "fitting.entry", "stack.file"),
    *("families.bounded", "families.student", "models.blend", "models.long_form", "models.single"),
)
_MOVED = {"distributions.bounded": "families.logit", "distributions.dispersed": "families.dispersed"}
_STACKS = "PowerStack", "HurdleStack"
_KERNELS = {"SpaceTime": "SpaceTime", "Varying": "VaryingKernel"}


class Record:
    """The attributes of an object whose private class is gone."""


class _Loader:
    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, module.__name__.removeprefix("torchstack."))


def find_spec(name: str) -> ModuleSpec | None:
    if name.removeprefix("torchstack.") not in (*_GONE, *_MOVED):
        return None
    return ModuleSpec(name, _Loader(), is_package=True)  # type: ignore[arg-type]


def _find(module: str, name: str) -> Any:
    if name.startswith("_"):  # tools that scan the modules ask for __file__ and the like
        raise AttributeError(name)
    if module in _MOVED:
        return getattr(importlib.import_module(f"torchstack.{_MOVED[module]}"), name)
    if name in _KERNELS:
        return getattr(importlib.import_module("torchstack.legacy.kernels"), _KERNELS[name])
    package = importlib.import_module("torchstack")
    if name in (*_STACKS, *package.__all__):
        return getattr(package, "Stack" if name in _STACKS else name)
    return type(name, (Record,), {"__module__": __name__})
