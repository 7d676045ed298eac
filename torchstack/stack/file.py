"""Which tensor of a stack goes under which name, in both directions. docs/file-format.md is the specification."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..candidates import Candidates, ConjugateGP, list_candidates
from ..conjugate import LocalSill, Problem, Regression, Variants
from ..distributions import StudentTMixture
from ..inputs import Data, Schema, Sites, Table, find_device
from ..kernels import Matern, TwoScale, correlate
from ..runtime.tensors import constant, full_precision, snapshot
from ..solvers import SOLVERS
from .archive import read_archive, write_archive
from .stack import MCMCFit, Stack


@torch.no_grad()
def save(stack: Stack, path: str | os.PathLike[str]) -> None:
    """Of each n × n factor only the small matrix M'K⁻¹M is kept."""
    problem, held_out, models = stack.problem, stack.held_out, stack.candidates
    data, local = problem.data, stack.local
    kernels = {kernel: k for k, kernel in enumerate(dict.fromkeys(model.kernel for model in models))}
    diagnostics = getattr(stack, "diagnostics", {})
    groups = {
        "data": {**vars(data.sites), "y": data.y} | ({} if problem.folds is None else {"folds": problem.folds}),
        "regression": {name: value for name, value in vars(problem.regression).items() if name != "spent"},
        "local_sill": {}
        if local is None
        else {name: getattr(local, name) for name in ("weights", "coords", "axes", "squares")},
        "variants": {} if local is None else local.variants._asdict(),
        "stack": {name: getattr(stack, name) for name in ("weights", "gap", "log_marginal_likelihood", "gram")},
        "held_out": {name: getattr(held_out, name) for name in ("weights", "df", "loc", "scale")},
        "candidates": {
            "raw_noise_ratio": torch.stack([model.raw_noise_ratio for model in models]),
            "kernel": torch.tensor([kernels[model.kernel] for model in models], device="cpu"),
            "probe": torch.stack([_probe(kernel, data.sites.coords) for kernel in kernels]),
        },
        **{f"kernel{k}": kernel.state_dict() for kernel, k in kernels.items()},
        "draws": getattr(stack, "draws", {}),
        **{name: diagnostics.get(name, {}) for name in ("r_hat", "effective_sample_size")},
    }
    description = {
        "method": stack.method,
        "spent": problem.regression.spent,
        "solver": {"name": type(problem.solver).__name__, **vars(problem.solver)},
        "schema": asdict(data.schema),
        "kernels": [_describe(kernel) for kernel in kernels],
        "divergences": diagnostics.get("divergences"),
    }
    tensors = {f"{group}/{name}": tensor for group, members in groups.items() for name, tensor in members.items()}
    write_archive(path, tensors, description)


@full_precision()
def load(
    path: str | os.PathLike[str],
    *,
    candidates: Iterable[ConjugateGP] | None = None,
    device: torch.device | str | None = None,
) -> Stack:
    """Read what `Stack.save` wrote. No pickle is executed. A cut, altered, foreign or newer file is a ValueError.

    Args:
        path: The file.
        candidates: Needed if the fit had kernels other than torchstack's own. Build them as for the fit, with any
            parameter values; they are filled in place.
        device: By default the CPU.

    Example:
        >>> stack.save(folder / "stack.safetensors")
        >>> torch.equal(ts.load(folder / "stack.safetensors").weights, stack.weights)
        True
    """
    device = find_device(device)
    tensors, description = read_archive(path)
    groups: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for key, tensor in sorted(tensors.items()):
        group, name = key.split("/", 1)
        groups[group][name] = tensor

    saved, tables = groups["data"], description["schema"]
    schema = Schema(**tables | {name: Table(**tables[name]) for name in ("coords", "covariates")})
    data = Data(Sites(saved["coords"], saved["X"], saved["relative_noise"]), saved["y"], schema)
    solver = SOLVERS[description["solver"].pop("name")](**description["solver"])
    regression = Regression(**groups["regression"], spent=description.get("spent", 0))
    local = LocalSill(Variants(**groups["variants"]), **groups["local_sill"]) if groups["local_sill"] else None
    fields = {
        "local": local,
        "candidates": _candidates(candidates, groups, description["kernels"], data),
        "held_out": StudentTMixture(*(groups["held_out"][name] for name in ("weights", "df", "loc", "scale"))),
        "method": description["method"],
        "problem": Problem(data, regression, solver, saved.get("folds")),
        **groups["stack"],
    }
    if description["method"] != "mcmc":
        return Stack(**snapshot(fields, device))
    diagnostics = {name: groups[name] for name in ("r_hat", "effective_sample_size")}
    fields |= {"draws": groups["draws"], "diagnostics": diagnostics | {"divergences": description["divergences"]}}
    return MCMCFit(**snapshot(fields, device))


def _candidates(
    given: Iterable[ConjugateGP] | None, groups: dict[str, dict[str, Tensor]], forms: list[Any], data: Data
) -> Candidates:
    saved = groups["candidates"]
    owners = saved["kernel"].tolist()
    if given is None:
        kernels = [_build_kernel(form, groups[f"kernel{k}"]) for k, form in enumerate(forms)]
        given = [ConjugateGP(kernels[k], 1) for k in owners]
    originals = list_candidates(given)
    if len(originals) != len(owners):
        raise ValueError(f"candidates has {len(originals)} members, but the file has {len(owners)}")
    # Copies are filled and checked first, so that a refusal leaves the caller's modules as they were.
    models = snapshot(constant(originals), data.y.device, data.y.dtype)
    for g, (model, k) in enumerate(zip(models, owners, strict=True)):
        state = {f"kernel.{name}": tensor for name, tensor in groups[f"kernel{k}"].items()}
        try:
            model.load_state_dict(state | {"raw_noise_ratio": saved["raw_noise_ratio"][g]})
        except RuntimeError as error:
            raise ValueError(f"candidate {g} is not built like the saved one: {error}") from error
    for g, (model, k) in enumerate(zip(models, owners, strict=True)):
        if not torch.allclose(_probe(model.kernel, data.sites.coords), saved["probe"][k].to(data.y), 1e-4, 1e-6):
            raise ValueError(f"candidate {g} is not built like the saved one: its kernel gives other values")
    nn.ModuleList(originals).to(data.y.dtype).load_state_dict(nn.ModuleList(models).state_dict())
    return models


@torch.no_grad()
def _probe(kernel: Kernel, coords: Tensor) -> Tensor:
    """The kernel at distances of every order. It exposes a rebuilt kernel that differs outside its state."""
    steps = 0.25 ** torch.arange(10, dtype=coords.dtype, device=coords.device)[:, None]
    return correlate(kernel, coords[:1], coords[0] + steps * (coords.amax(0) - coords.amin(0)))[0]


def _describe(kernel: Kernel) -> dict[str, Any]:
    if type(kernel) is TwoScale:
        return {"type": "TwoScale", "short": _describe(kernel.short)}
    if type(kernel) is Matern:
        return {"type": "Matern", "nu": float(kernel.nu)}
    return {"type": "user", "name": type(kernel).__name__}


def _build_kernel(description: dict[str, Any], state: dict[str, Tensor], prefix: str = "") -> Any:
    """One of our own kernels, of the right form to be filled with this state."""
    if description["type"] == "user":
        raise ValueError(
            f"the file's {description['name']} is not one of torchstack's own kernels; "
            "build the candidates as for the fit, and pass them as load(path, candidates=...)"
        )
    if description["type"] == "TwoScale":
        return TwoScale(_build_kernel(description["short"], state, "short."), long_decay=1, share=0.5)
    dims = state.get(f"{prefix}active_dims")
    active_dims = None if dims is None else dims.tolist()
    return Matern(description["nu"], decay=1, anisotropy=state.get(f"{prefix}anisotropy"), active_dims=active_dims)
