"""Positive parameters by GPyTorch's conventions: a raw value, with any constraint and prior.

Without a constraint, the raw value is the log. A fit's own copies have none, so that nothing else need know of them.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import gpytorch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor, nn

UNUSED_CONSTRAINT = Positive()  # or GPyTorch builds one for every kernel, slowly and on the default device


def register(module: nn.Module, name: str, value: Tensor) -> None:
    """Store a raw parameter: frozen, or tied to its graph if the caller's value has one."""
    if value.requires_grad:
        module.register_buffer(name, value)
    else:
        module.register_parameter(name, nn.Parameter(value, requires_grad=False))


class Positives(gpytorch.Module):
    """A module whose `positives` are each stored as ``raw_<name>``, if it has them."""

    positives: tuple[str, ...]

    def register_positive(self, name: str, log: Tensor, constraint: Interval | None) -> None:
        register(self, f"raw_{name}", log)
        if constraint is not None:
            if log.requires_grad:
                raise ValueError(f"{name} has a graph of its own, so it takes no constraint; pass a number")
            self.register_constraint(f"raw_{name}", constraint)
            self.set_log(name, log)

    def register_own_prior(self, name: str, prior: Prior | None) -> None:
        """Its closures can be pickled."""
        if prior is None:
            return
        if not isinstance(prior, Prior):
            raise TypeError(f"{name}_prior must be from gpytorch.priors; got {type(prior).__name__}")
        self.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))

    def _constraint(self, name: str) -> Interval | None:
        return self._modules.get(f"raw_{name}_constraint")

    def positive(self, name: str) -> Tensor:
        raw, constraint = getattr(self, f"raw_{name}"), self._constraint(name)
        return raw.exp() if constraint is None else constraint.transform(raw)

    def _raw(self, name: str, log: Tensor) -> Tensor:
        if (constraint := self._constraint(name)) is None:
            return log
        raw = constraint.inverse_transform(log.exp().to(constraint.lower_bound.device))
        if not raw.isfinite():
            raise ValueError(f"{name} is {log.exp().item():g}, which is not inside its constraint, {constraint}")
        return raw

    def set_log(self, name: str, log: Tensor) -> None:
        getattr(self, f"raw_{name}").detach().copy_(self._raw(name, log.detach()))


def _get(name: str, module: Positives) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Positives, value: Tensor) -> None:
    setattr(module, name, value)


def _constrained(root: nn.Module) -> Iterator[tuple[str, Positives, str]]:
    """Each such parameter's key in a ``state_dict``, its module and its name."""
    for path, module in list(root.named_modules(remove_duplicate=False)):
        for name in module.positives if isinstance(module, Positives) else ():
            if module._constraint(name) is not None:
                yield f"{path}.raw_{name}".lstrip("."), module, name


def make_plain_(copies: nn.Module) -> None:
    """Take the constraints and priors off our own modules. Their values and graphs stay."""
    for _, module, name in _constrained(copies):
        log = module.positive(name).log()
        for attribute in (f"raw_{name}", f"raw_{name}_constraint"):
            delattr(module, attribute)
        module._constraints.pop(f"raw_{name}_constraint")
        register(module, f"raw_{name}", log)
    for module in [x for x in copies.modules() if isinstance(x, Positives)]:
        while module._priors:
            delattr(module, module._priors.popitem()[0])


def load_plain_state(modules: nn.Module, state: dict[str, Any]) -> None:
    """Fill modules from the state of their plain copies."""
    raw = {key: module._raw(name, state[key]) for key, module, name in _constrained(modules)}
    modules.load_state_dict(modules.state_dict() | state | raw)


def log_prior(modules: nn.Module) -> Tensor | float:
    """The log density of all the parameters' priors, GPyTorch's own kernels' among them."""
    owners = (module for module in modules.modules() if isinstance(module, gpytorch.Module))
    return sum((prior.log_prob(value(x)).sum() for x in owners for prior, value, _ in x._priors.values()), 0.0)
