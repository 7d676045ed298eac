"""Which tensor of a stack goes under which name, in both directions. docs/file-format.md is the specification."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..candidates import Candidates, ConjugateGP, as_candidates, for_evaluation, list_candidates, with_varying
from ..conjugate import Components, LocalSill, Problem, Regression, Variants
from ..distributions import CERTAIN, Mixture
from ..families import FAMILIES, BoxCox, Family, Student
from ..inputs import Clock, Data, Readings, Schema, Sites, Table, find_device
from ..kernels import Matern, SpaceTime, TwoScale, Varying, correlate
from ..runtime.modes import full_precision
from ..runtime.tensors import constant, snapshot
from ..solvers import SOLVERS
from .archive import pack, unpack
from .parts import HurdleStack, PowerStack
from .stack import MCMCFit, Stack

Groups = dict[str, dict[str, Tensor]]

_PROBES = 10
_SPACE_TIME = "space", "time", "region", "lasting"
_REGRESSION_SETTINGS = {"spent": 0, "fixed": False, "absolute": False}  # with the values for files that lack them


@torch.no_grad()
@full_precision()
def to_bytes(stack: Stack) -> bytes:
    """Of each n × n factor only the small matrix M'K⁻¹M is kept."""
    groups, description = _write_parts(stack) if isinstance(stack, PowerStack | HurdleStack) else _write(stack)
    tensors = {
        f"{group}/{name}": x for group, members in groups.items() for name, x in members.items() if x is not None
    }
    return pack(tensors, description)


def _write_parts(stack: PowerStack | HurdleStack) -> tuple[Groups, dict[str, Any]]:
    names = ("shares", "gap", "log_marginal_likelihood") if isinstance(stack, PowerStack) else ()
    groups, parts = {"stack": {name: getattr(stack, name) for name in names}}, {}
    if isinstance(stack, HurdleStack):
        groups["readings"] = vars(stack.original)
    for label, part in stack.parts.items():
        own, parts[label] = _write(part)
        groups |= {f"{label}:{group}": members for group, members in own.items()}
    return groups, {"family": stack.family.name, "parts": parts}


def _write(stack: Stack) -> tuple[Groups, dict[str, Any]]:
    problem, held_out, models = stack.problem, stack.held_out, stack.candidates
    data, local, regression = problem.data, stack.local, vars(problem.regression)
    kernels = {kernel: k for k, kernel in enumerate(dict.fromkeys(model.kernel for model in models))}
    diagnostics, forms = getattr(stack, "diagnostics", {}), [_describe(kernel) for kernel in kernels]
    probe_rows = _probe_rows(data.sites.coords) if _has_user_kernels(forms) else None
    # A reader from before the families finds no y, and so cannot mistake the model's scale for the outcome's.
    outcome = {"y" if data.original is None else "working": data.y, "known_noise": data.known_noise}
    groups: dict[str, Any] = {
        "data": vars(data.sites) | outcome | {"folds": problem.folds},
        "readings": {} if data.original is None else vars(data.original),
        "regression": {name: value for name, value in regression.items() if name not in _REGRESSION_SETTINGS},
        "local_sill": {name: getattr(local, name, None) for name in ("weights", "coords", "axes", "squares")},
        "variants": {} if local is None else local.variants._asdict(),
        "stack": {name: getattr(stack, name) for name in ("weights", "gap", "log_marginal_likelihood", "gram")},
        "held_out": {name: getattr(held_out, name, None) for name in ("weights", "df", "loc", "scale")},
        "candidates": {
            "raw_noise_ratio": torch.stack([model.raw_noise_ratio for model in models]),
            "raw_sill": None if models[0].sill is None else torch.stack([model.raw_sill for model in models]),
            "kernel": torch.tensor([kernels[model.kernel] for model in models], device="cpu"),
            "probe": torch.stack([_probe(kernel, data.sites.coords, probe_rows) for kernel in kernels]),
            "probe_rows": probe_rows,
        },
        **{f"kernel{k}": kernel.state_dict() for kernel, k in kernels.items()},
        "draws": getattr(stack, "draws", {}),
        **{name: diagnostics.get(name, {}) for name in ("r_hat", "effective_sample_size")},
    }
    return groups, {
        "method": stack.method,
        "family": stack.family.name,
        "power": getattr(stack.family, "power", None),
        **{name: getattr(problem.regression, name) for name in _REGRESSION_SETTINGS},
        "solver": {"name": type(problem.solver).__name__, **vars(problem.solver)},
        "schema": asdict(data.schema),
        "kernels": forms,
        "divergences": diagnostics.get("divergences"),
    }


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
    return from_bytes(Path(path).read_bytes(), path, candidates, device)


@full_precision()
def from_bytes(content: bytes, source: object, candidates: Iterable[ConjugateGP] | None, device: torch.device) -> Stack:
    """The `source` is what errors call it."""
    tensors, description = unpack(content, source)
    candidates = None if candidates is None else list_candidates(candidates)
    groups = _grouped(tensors, "")
    if "parts" not in description:
        return _read(groups, description, candidates, device)
    parts = {}
    for label, own in description["parts"].items():
        # A hurdle with too few amounts has a stand-in of our own for their candidates.
        given = candidates if label != "amount" or _has_user_kernels(own["kernels"]) else None
        parts[label] = _read(_grouped(tensors, f"{label}:"), own, given, device)
    if description["family"] == "hurdle":
        return HurdleStack.of(parts, snapshot(Readings(**groups["readings"]), device))
    return PowerStack.of(parts, **snapshot(groups["stack"], device))


def _grouped(tensors: dict[str, Tensor], prefix: str) -> Groups:
    groups: Groups = defaultdict(dict)
    for key, tensor in sorted(tensors.items()):
        if key.startswith(prefix):
            group, name = key.removeprefix(prefix).split("/", 1)
            groups[group][name] = tensor
    return groups


def _has_user_kernels(forms: list[dict[str, Any]]) -> bool:
    return any(form.get("base", form)["type"] == "user" for form in forms)


def _read(groups: Groups, description: dict[str, Any], candidates: Candidates | None, device: torch.device) -> Stack:
    saved, tables = groups["data"], description["schema"]
    tables |= {name: Table(**tables[name]) for name in ("coords", "covariates")}
    schema = Schema(**tables | {"clock": Clock(**tables["clock"]) if tables.get("clock") else None})
    sites = Sites(saved["coords"], saved["X"], saved["relative_noise"])
    original = Readings(**groups["readings"]) if groups["readings"] else None
    data = Data(sites, saved["y" if original is None else "working"], schema, original, saved.get("known_noise"))
    family = _build_family(description, data.readings)
    solver = SOLVERS[description["solver"].pop("name")](**description["solver"])
    settings: dict[str, Any] = {name: description.get(name, value) for name, value in _REGRESSION_SETTINGS.items()}
    settings |= groups["regression"]
    local = LocalSill(Variants(**groups["variants"]), **groups["local_sill"]) if groups["local_sill"] else None
    fields = {
        "family": family,
        "local": local,
        "candidates": _candidates(candidates, groups, description["kernels"], data),
        "held_out": _build_held_out(groups["held_out"], family, data.readings),
        "method": description["method"],
        "problem": Problem(data, Regression(**settings), solver, saved.get("folds")),
        **groups["stack"],
    }
    if description["method"] != "mcmc":
        return Stack(**snapshot(fields, device))
    diagnostics = {name: groups[name] for name in ("r_hat", "effective_sample_size")}
    fields |= {"draws": groups["draws"], "diagnostics": diagnostics | {"divergences": description["divergences"]}}
    return MCMCFit(**snapshot(fields, device))


def _build_family(description: dict[str, Any], readings: Readings) -> Family:
    name = description.get("family", "gaussian")
    if name not in FAMILIES:
        raise ValueError(f"the file has the family {name!r}, which is newer than this torchstack; upgrade it")
    return BoxCox.of(readings, description["power"]) if name == BoxCox.name else FAMILIES[name].of(readings)


def _build_held_out(saved: dict[str, Tensor], family: Family, readings: Readings) -> Mixture:
    """What is saved is the mixture on the model's scale, with all its noise. A count's components are normal."""
    loc = saved["loc"]
    noisy = Components(saved.get("df", loc.new_tensor(CERTAIN)), loc, saved["scale"], loc.new_zeros(()))
    if isinstance(family, Student):
        return noisy.mixture(saved["weights"])
    return family.outcome(noisy, saved["weights"], readings.size)


def _candidates(given: Candidates | None, groups: Groups, forms: list[Any], data: Data) -> Candidates:
    saved = groups["candidates"]
    owners = saved["kernel"].tolist()
    if given is None:
        kernels = [_build_kernel(form, groups[f"kernel{k}"]) for k, form in enumerate(forms)]
        given = as_candidates(ConjugateGP(kernels[k], 1, sill=1 if "raw_sill" in saved else None) for k in owners)
    originals = with_varying(given, data.schema)
    if len(originals) != len(owners):
        raise ValueError(f"candidates has {len(originals)} members, but the file has {len(owners)}")
    # Copies are filled and checked first, so that a refusal leaves the caller's modules as they were.
    models = snapshot(constant(originals), data.y.device, data.y.dtype)
    for g, (model, k) in enumerate(zip(models, owners, strict=True)):
        state = {f"kernel.{name}": tensor for name, tensor in groups[f"kernel{k}"].items()}
        try:
            model.load_state_dict(state | {name: x[g] for name, x in saved.items() if name.startswith("raw_")})
        except RuntimeError as error:
            raise ValueError(f"candidate {g} is not built like the saved one: {error}") from error
    for_evaluation(models)
    for g, (model, k) in enumerate(zip(models, owners, strict=True)):
        values = _probe(model.kernel, data.sites.coords, saved.get("probe_rows"))
        if not torch.allclose(values, saved["probe"][k].to(data.y), 1e-4, 1e-6):
            raise ValueError(f"candidate {g} is not built like the saved one: its kernel gives other values")
    nn.ModuleList(given).to(data.y.dtype)
    nn.ModuleList(with_varying(given, data.schema)).load_state_dict(nn.ModuleList(models).state_dict())
    return models


def _probe_rows(coords: Tensor) -> Tensor:
    """The first site's neighbours of every order. A user's kernel may be defined at the data's sites only."""
    ranks = np.geomspace(1, len(coords), _PROBES).round().astype(int) - 1
    return (coords - coords[0]).norm(dim=1).argsort(stable=True)[ranks.tolist()]


@torch.no_grad()
def _probe(kernel: Kernel, coords: Tensor, rows: Tensor | None) -> Tensor:
    """The kernel at distances of every order. It exposes a rebuilt kernel that differs outside its state."""
    steps = 0.25 ** torch.arange(_PROBES, dtype=coords.dtype, device=coords.device)[:, None]
    others = coords[0] + steps * (coords.amax(0) - coords.amin(0)) if rows is None else coords[rows]
    return correlate(constant(kernel), coords[:1], others)[0]


def _describe(kernel: Kernel) -> dict[str, Any]:
    if type(kernel) is TwoScale:
        return {"type": "TwoScale", "short": _describe(kernel.short)}
    if type(kernel) is SpaceTime:
        return {"type": "SpaceTime"} | {name: _describe(getattr(kernel, name)) for name in _SPACE_TIME}
    if type(kernel) is Varying:
        return {"type": "Varying", "base": _describe(kernel.base), "slopes": list(map(_describe, kernel.slopes))}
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
        return TwoScale(_build_kernel(description["short"], state, f"{prefix}short."), long_decay=1, share=0.5)
    if description["type"] == "SpaceTime":
        parts = {name: _build_kernel(description[name], state, f"{prefix}{name}.") for name in _SPACE_TIME}
        return SpaceTime(**parts, shares=[1, 1, 1], pace=1)
    if description["type"] == "Varying":
        slopes = [_build_kernel(slope, state, f"slopes.{j}.") for j, slope in enumerate(description["slopes"])]
        return Varying(_build_kernel(description["base"], state, "base."), slopes, [1] * len(slopes))
    dims = state.get(f"{prefix}active_dims")
    active_dims = None if dims is None else dims.tolist()
    return Matern(description["nu"], decay=1, anisotropy=state.get(f"{prefix}anisotropy"), active_dims=active_dims)
