"""A kernel's structure as JSON, in both directions. Its parameters are in its ``state_dict``."""

from dataclasses import asdict
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Columns
from ..kernels import Matern, TwoScale
from ..terms.factor import FormulaKernel
from ..terms.kernel import TermKernel, TermSum
from ..terms.old_kernels import OLD_KERNELS, old_term_names
from .settings import decode, encode

Description = dict[str, Any]


def describe_kernel(kernel: Kernel) -> Description:
    if type(kernel) is Matern:
        return {"type": "Matern", "nu": float(kernel.nu)}
    if type(kernel) is TwoScale:
        return {"type": "TwoScale", "short": describe_kernel(kernel.short)}
    if type(kernel) is FormulaKernel:
        return {"type": "Formula", "factor": encode(kernel.factor)}
    if type(kernel) is TermSum:
        return {
            "type": "TermSum",
            "columns": asdict(kernel.columns),
            "neighbor_columns": encode(kernel.neighbor_columns),
            "terms": [_describe_term(term) for term in kernel.terms],
        }
    return {"type": "user", "name": type(kernel).__name__}


def _describe_term(term: TermKernel) -> Description:
    kernels = [describe_kernel(kernel) for kernel in term.kernels]
    return {"name": term.name, "columns": encode(term.columns), "kernels": kernels, "given": term.given}


def has_user_kernel(description: Any) -> bool:
    """True if a description, or a list of them, holds a kernel that only its author can build."""
    if isinstance(description, dict):
        return description.get("type") == "user" or has_user_kernel(list(description.values()))
    return isinstance(description, list) and any(map(has_user_kernel, description))


def term_names(description: Description) -> list[str]:
    """Those of a sum's own terms. Any other kernel has none."""
    if description["type"] in OLD_KERNELS:
        return old_term_names(description)
    return [term["name"] for term in description.get("terms", ())]


def around(given: Kernel, description: Description, state: dict[str, Tensor]) -> Kernel:
    """A caller's kernel with the terms that the fit added to it, if any. Proposals come with theirs."""
    own = [term.name for term in given.terms] if isinstance(given, TermSum) else []
    if term_names(description) in ([], own):
        return given
    kernel = build_kernel(description, state, given=given)
    return kernel if any(module is given for module in kernel.modules()) else given


def build_kernel(description: Description, state: dict[str, Tensor], prefix: str = "", given: Any = None) -> Any:
    """A kernel of the right form to be filled with this state. `given` stands wherever a candidate lent its own."""

    def build(inner: Description, name: str, lent: bool = False) -> Any:
        return given if lent and given is not None else build_kernel(inner, state, f"{prefix}{name}.", given)

    kind = description["type"]
    if kind == "Matern":
        dims, anisotropy = state.get(f"{prefix}active_dims"), state.get(f"{prefix}anisotropy")
        active_dims = None if dims is None else dims.tolist()
        return Matern(description["nu"], decay=1, anisotropy=anisotropy, active_dims=active_dims)
    if kind == "TwoScale":
        return TwoScale(build(description["short"], "short"), long_decay=1, share=0.5)
    if kind == "Formula":
        factor = decode(description["factor"])
        return FormulaKernel(factor, [0.0] * len(factor.parameters))
    if kind == "TermSum":
        terms = []
        for k, term in enumerate(description["terms"]):
            kernels = [build(x, f"terms.{k}.kernels.{j}", j == term["given"]) for j, x in enumerate(term["kernels"])]
            factors = list(zip(decode(term["columns"]), kernels, strict=True))
            terms.append(TermKernel(term["name"], factors, 0 if k else None, term["given"]))
        scales = dict.fromkeys(decode(description["neighbor_columns"]), 1.0)
        return TermSum(terms, Columns(**description["columns"]), scales)
    if kind in OLD_KERNELS:
        return OLD_KERNELS[kind](description, build)
    raise ValueError(
        f"the file's {description['name']} is not one of torchstack's own kernels; "
        "build the candidates as for the fit, and pass them as load(path, candidates=...)"
    )
