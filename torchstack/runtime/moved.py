"""Where the names in older pickles now live. A pickle records the private module of each class and function."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MODULES = {
    "candidates.proposals": "proposals",
    "loading": "stack",
    "model": "candidates",
    "prediction": "conjugate",
    "prior": "conjugate",
    "validation": "conjugate",
}
_STACK_FIELDS = {"_problem": "problem", "_gram": "gram"}


class _Moved(ModuleType):
    """Stands in for a module, and imports its successor only when a name is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that scan sys.modules ask for __file__ and the like
            raise AttributeError(name)
        return getattr(importlib.import_module(f"torchstack.{_MODULES[self.__name__.split('.', 1)[1]]}"), name)


def register_moved_modules() -> None:
    sys.modules.update({f"torchstack.{old}": _Moved(f"torchstack.{old}") for old in _MODULES})


def rename_stack_fields(state: dict[str, Any]) -> dict[str, Any]:
    return {_STACK_FIELDS.get(name, name): value for name, value in state.items()}
