"""Where the names in older pickles now live. A pickle records the private module of each class and function."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MODULES = {
    "candidates.proposals": "fitting",
    "kernels.structured": "terms.old_kernels",
    "loading": "stack",
    "model": "candidates",
    "prediction": "conjugate",
    "prior": "conjugate",
    "proposals.defaults": "fitting",
    "stack.parts": "stack",
    "validation": "conjugate",
}
_NAMES = {"PowerStack": "Stack", "HurdleStack": "Stack"}


class _Moved(ModuleType):
    """Stands in for a module, and imports its successor only when a name is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that scan sys.modules ask for __file__ and the like
            raise AttributeError(name)
        successor = _MODULES[self.__name__.removeprefix("torchstack.")]
        return getattr(importlib.import_module(f"torchstack.{successor}"), _NAMES.get(name, name))


def register_moved_modules() -> None:
    sys.modules.update({f"torchstack.{old}": _Moved(f"torchstack.{old}") for old in _MODULES})
