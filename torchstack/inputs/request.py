"""The keywords of `fit`, spelt out once. Every function that takes some of them gets its signature from here."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import KW_ONLY, dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np
import torch

from .arrays import find_device

if TYPE_CHECKING:
    from ..candidates import ConjugateGP
    from ..conjugate import Prior
    from ..solvers import Solver
    from ..terms import Term
    from ..weights import Optimizer

P = ParamSpec("P")
First = TypeVar("First")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`, unchecked, as the caller gave them. Its docstring says what they mean."""

    coords: Any
    y: Any
    X: Any = None
    _: KW_ONLY
    family: str = "gaussian"
    trials: Any = None
    exposure: Any = None
    censored: Any = None
    bounds: tuple[float, float] | None = None
    gaps: bool = False
    time: Any = None
    depth: Any = None
    spatial: bool = True
    trend: str | None = None
    varying: Any = None
    terms: Iterable["Term"] | None = None
    candidates: Iterable["ConjugateGP"] | None = None
    prior: "Prior | None" = None
    intercept: bool = True
    method: str = "densities"
    optimizer: "Optimizer | None" = None
    folds: Any = None
    local_sill: bool | None = None
    solver: "Solver | None" = None
    lonlat: bool | None = None
    relative_noise: Any = None
    group: Any = None
    device: torch.device | str | None = None
    dtype: torch.dtype | None = None
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        vars(self).update({name: bool(x) for name, x in vars(self).items() if isinstance(x, np.bool_)})

    def find_device(self) -> torch.device:
        return find_device(self.device, self.coords, self.y, self.X, self.relative_noise)


class Takes(Generic[P]):
    """Decorators for a function whose last parameter is a `Request`. Its callers pass that request's arguments.

    Args:
        kind: `Request`, from which type checkers learn the signature.
        but: The keywords that it does not take.
        defaults: Those that differ from the request's own.
    """

    def __init__(self, kind: Callable[P, Request], but: Collection[str] = (), **defaults: Any) -> None:
        taken = (x for x in inspect.signature(kind).parameters.values() if x.name not in but)
        self.parameters = [x.replace(default=defaults.get(x.name, x.default)) for x in taken]

    def alone(self, function: Callable[[Request], Result]) -> Callable[P, Result]:
        return self._wrap(function)

    def after_first(self, function: Callable[[First, Request], Result]) -> Callable[Concatenate[First, P], Result]:
        return self._wrap(function)

    def _wrap(self, function: Callable[..., Result]) -> Any:
        own = inspect.signature(function)
        leading = list(own.parameters.values())[:-1]
        signature = own.replace(parameters=[*leading, *self.parameters])

        @wraps(function, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def with_request(*arguments: Any, **keywords: Any) -> Result:
            try:
                bound = signature.bind(*arguments, **keywords)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            bound.apply_defaults()
            return function(*[bound.arguments.pop(x.name) for x in leading], Request(**bound.arguments))

        vars(with_request)["__signature__"] = signature
        return with_request
