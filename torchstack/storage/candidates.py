"""The candidates in a file, in both directions."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..candidates import Candidates, ConjugateGP, as_candidates, for_evaluation
from ..inputs import Data
from ..kernels import correlate
from ..models import Groups
from ..runtime.tensors import constant, map_tensors, snapshot
from .kernels import Description, around, build_kernel, describe_kernel, has_user_kernel

_PROBES = 10


def write_candidates(models: Candidates, data: Data) -> tuple[Groups, dict[str, Any]]:
    """Each distinct kernel is stored once, with its values at a few probes."""
    kernels = {kernel: k for k, kernel in enumerate(dict.fromkeys(model.kernel for model in models))}
    descriptions = [describe_kernel(kernel) for kernel in kernels]
    probe_rows = _probe_rows(data.sites.coords) if has_user_kernel(descriptions) else None
    groups: Groups = {f"kernel{k}": kernel.state_dict() for kernel, k in kernels.items()}
    groups["candidates"] = {
        "raw_noise_ratio": torch.stack([model.raw_noise_ratio for model in models]),
        "raw_sill": None if models[0].sill is None else torch.stack([model.raw_sill for model in models]),
        "kernel": torch.tensor([kernels[model.kernel] for model in models], device="cpu"),
        "probe": torch.stack([_probe(kernel, data.sites.coords, probe_rows) for kernel in kernels]),
        "probe_rows": probe_rows,
    }
    unconverged = [g for g, model in enumerate(models) if not model.converged]
    return groups, {"kernels": descriptions, "unconverged": unconverged}


def read_candidates(given: Candidates | None, groups: Groups, description: dict[str, Any], data: Data) -> Candidates:
    """Build the candidates, or else fill the caller's in place. Either way, return copies."""
    owners = groups["candidates"]["kernel"].tolist()
    if given is None:
        kernels = [build_kernel(each, groups[f"kernel{k}"]) for k, each in enumerate(description["kernels"])]
        sill = 1 if "raw_sill" in groups["candidates"] else None
        models = _filled(as_candidates(ConjugateGP(kernels[k], 1, sill=sill) for k in owners), groups, data)
    else:
        if len(given) != len(owners):
            raise ValueError(f"candidates has {len(given)} members, but the file has {len(owners)}")
        # Copies are filled and checked first, so that a refusal leaves the caller's modules as they were.
        models = _filled(_with_terms(given, groups, description["kernels"]), groups, data)
        nn.ModuleList(given).to(data.y.dtype)
        originals = nn.ModuleList(_with_terms(given, groups, description["kernels"]))
        originals.load_state_dict(nn.ModuleList(models).state_dict())
    for g, model in enumerate(models):
        model.converged = g not in description["unconverged"]
    return models


def _with_terms(given: Candidates, groups: Groups, descriptions: list[Description]) -> Candidates:
    """New modules around the caller's tensors, with any terms that the fit added."""
    models = map_tensors(given, lambda x: x)
    made: dict[tuple[int, Kernel], Kernel] = {}
    for model, k in zip(models, groups["candidates"]["kernel"].tolist(), strict=True):
        if (k, model.kernel) not in made:
            made[k, model.kernel] = around(model.kernel, descriptions[k], groups[f"kernel{k}"])
        model.kernel = made[k, model.kernel]
    return models


def _filled(originals: Candidates, groups: Groups, data: Data) -> Candidates:
    saved = groups["candidates"]
    models = snapshot(constant(originals), data.y.device, data.y.dtype)
    owners = list(enumerate(zip(models, saved["kernel"].tolist(), strict=True)))
    for g, (model, k) in owners:
        state = {f"kernel.{name}": tensor for name, tensor in groups[f"kernel{k}"].items()}
        state |= {name: values[g] for name, values in saved.items() if name.startswith("raw_")}
        try:
            model.load_state_dict(state)
        except RuntimeError as error:
            raise ValueError(f"candidate {g} is not built like the saved one: {error}") from error
    for_evaluation(models)
    for g, (model, k) in owners:
        values = _probe(model.kernel, data.sites.coords, saved.get("probe_rows"))
        if not torch.allclose(values, saved["probe"][k].to(data.y), 1e-4, 1e-6):
            raise ValueError(f"candidate {g} is not built like the saved one: its kernel gives other values")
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
