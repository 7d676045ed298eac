"""Which tensor of a stack goes under which name, and how its kernels are described."""

import os
from dataclasses import asdict
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import Matern, TwoScale, correlate
from .archive import write_archive


def write_stack(path: str | os.PathLike[str], stack: dict[str, Any]) -> None:
    """Save a stack's fields. Of each n × n factor only the small matrix M'K⁻¹M is kept."""
    problem, held_out, models = stack["_problem"], stack["held_out"], stack["candidates"]
    data = problem.data
    kernels = {kernel: k for k, kernel in enumerate(dict.fromkeys(model.kernel for model in models))}
    diagnostics = stack.get("diagnostics", {})
    groups = {
        "data": {**vars(data.sites), "y": data.y} | ({} if problem.folds is None else {"folds": problem.folds}),
        "regression": vars(problem.regression),
        "stack": {name: stack[name] for name in ("weights", "gap", "log_marginal_likelihood")}
        | {"gram": stack["_gram"]},
        "held_out": {name: getattr(held_out, name) for name in ("weights", "df", "loc", "scale")},
        "candidates": {
            "raw_noise_ratio": torch.stack([model.raw_noise_ratio for model in models]),
            "kernel": torch.tensor([kernels[model.kernel] for model in models], device="cpu"),
            "probe": torch.stack([probe(kernel, data.sites.coords) for kernel in kernels]),
        },
        **{f"kernel{k}": kernel.state_dict() for kernel, k in kernels.items()},
        "draws": stack.get("draws", {}),
        **{name: diagnostics.get(name, {}) for name in ("r_hat", "effective_sample_size")},
    }
    description = {
        "method": stack["method"],
        "solver": {"name": type(problem.solver).__name__, **asdict(problem.solver)},
        "schema": asdict(data.schema),
        "kernels": [_describe(kernel) for kernel in kernels],
        "divergences": diagnostics.get("divergences"),
    }
    tensors = {f"{group}/{name}": tensor for group, members in groups.items() for name, tensor in members.items()}
    write_archive(path, tensors, description)


@torch.no_grad()
def probe(kernel: Kernel, coords: Tensor) -> Tensor:
    """The kernel at distances of every order. It exposes a rebuilt kernel that differs outside its state."""
    steps = 0.25 ** torch.arange(10, dtype=coords.dtype, device=coords.device)[:, None]
    return correlate(kernel, coords[:1], coords[0] + steps * (coords.amax(0) - coords.amin(0)))[0]


def _describe(kernel: Any) -> dict[str, Any]:
    if type(kernel) is TwoScale:
        return {"type": "TwoScale", "short": _describe(kernel.short)}
    if type(kernel) is Matern:
        return {"type": "Matern", "nu": float(kernel.nu)}
    return {"type": "user", "name": type(kernel).__name__}


def build_kernel(description: dict[str, Any], state: dict[str, Tensor], prefix: str = "") -> Any:
    """One of our own kernels, of the right form to be filled with this state."""
    if description["type"] == "user":
        raise ValueError(
            f"the file's {description['name']} is not one of torchstack's own kernels; "
            "build the candidates as for the fit, and pass them as load(path, candidates=...)"
        )
    if description["type"] == "TwoScale":
        return TwoScale(build_kernel(description["short"], state, "short."), long_decay=1, share=0.5)
    dims = state.get(f"{prefix}active_dims")
    active_dims = None if dims is None else dims.tolist()
    return Matern(description["nu"], decay=1, anisotropy=state.get(f"{prefix}anisotropy"), active_dims=active_dims)
