"""A pickle imports the module of each class by name, and old pickles name modules that are gone."""

from importlib.machinery import ModuleSpec
from typing import Any


class MovedModules:
    """The last of Python's finders, so it hears only of modules that would otherwise fail to import."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith("torchstack."):
            return None
        from ..legacy.modules import find_spec

        return find_spec(name)
