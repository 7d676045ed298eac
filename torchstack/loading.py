"""Rebuild a stack from its file."""

import os
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .distributions import StudentTMixture
from .inputs import Data, Schema, Sites, Table, find_device
from .model import ConjugateGP, list_candidates
from .prior import Regression
from .solvers import Exact, Vecchia
from .stack import MCMCFit, Stack
from .storage import build_kernel, probe, read_archive
from .tensors import constant, full_precision, snapshot
from .validation import Problem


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
    solver = {"Exact": Exact, "Vecchia": Vecchia}[description["solver"].pop("name")](**description["solver"])
    fields = {
        "candidates": _candidates(candidates, groups, description["kernels"], data),
        "held_out": StudentTMixture(*(groups["held_out"][name] for name in ("weights", "df", "loc", "scale"))),
        "method": description["method"],
        "_problem": Problem(data, Regression(**groups["regression"]), solver, saved.get("folds")),
        "_gram": groups["stack"].pop("gram"),
        **groups["stack"],
    }
    if description["method"] != "mcmc":
        return Stack(**snapshot(fields, device))
    diagnostics = {name: groups[name] for name in ("r_hat", "effective_sample_size")}
    fields |= {"draws": groups["draws"], "diagnostics": diagnostics | {"divergences": description["divergences"]}}
    return MCMCFit(**snapshot(fields, device))


def _candidates(given: Any, groups: dict[str, dict[str, Tensor]], forms: list[Any], data: Data) -> nn.ModuleList:
    saved = groups["candidates"]
    owners = saved["kernel"].tolist()
    if given is None:
        kernels = [build_kernel(form, groups[f"kernel{k}"]) for k, form in enumerate(forms)]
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
        if not torch.allclose(probe(model.kernel, data.sites.coords), saved["probe"][k].to(data.y), 1e-4, 1e-6):
            raise ValueError(f"candidate {g} is not built like the saved one: its kernel gives other values")
    originals.to(data.y.dtype).load_state_dict(models.state_dict())
    return models
