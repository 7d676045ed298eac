"""The candidates and their kernels in a document, in both directions."""

from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..candidates import Candidates, ConjugateGP, as_candidates, for_evaluation
from ..inputs import Columns
from ..kernels import Matern, TwoScale, correlate, load_plain_state, make_plain_
from ..runtime.tensors import constant, map_tensors, snapshot
from ..terms.factor import FormulaKernel
from ..terms.kernel import TermKernel, TermSum
from .archive import Carried, Document
from .records import decode, encode, is_ours, pick

_PROBES = 10
_ORIGIN = "converged", "proposed_for", "fitted_parameters"


def write_candidates(models: Candidates, coords: Tensor) -> Document | Carried:
    modules = [module for module in nn.ModuleList(models).modules() if type(module) is not nn.ModuleList]
    if all(map(is_ours, modules + [module.factor for module in modules if isinstance(module, FormulaKernel)])):
        return _describe(models, coords)
    copies = snapshot(constant(models), torch.device("cpu"))
    for model in copies:
        model.trend = None  # which the document holds
    return Carried(copies, partial(_describe, models, coords))


def _describe(models: Candidates, coords: Tensor) -> Document:
    """Each distinct kernel is stored once, with its values at a few probes."""
    kernels = {kernel: k for k, kernel in enumerate(dict.fromkeys(model.kernel for model in models))}
    forms = [_describe_kernel(kernel) for kernel in kernels]
    probe_rows = _probe_rows(coords) if _has_user_kernel(forms) else None
    return {
        "forms": forms,
        "states": [kernel.state_dict() for kernel in kernels],
        "probes": torch.stack([_probe(kernel, coords, probe_rows) for kernel in kernels]),
        "probe_rows": probe_rows,
        "kernel": [kernels[model.kernel] for model in models],
        "log_noise_ratio": torch.stack([model.raw_noise_ratio for model in models]),
        "log_sill": None if models[0].sill is None else torch.stack([model.raw_sill for model in models]),
    } | {name: [getattr(model, name) for model in models] for name in _ORIGIN}


def read_candidates(saved: Any, given: Candidates | None, coords: Tensor) -> Candidates:
    """Build the candidates, or else fill the caller's in place. Either way, return copies."""
    if not isinstance(saved, dict):  # a pickle carried them
        return saved
    if given is None:
        kernels, sill = [build_kernel(form) for form in saved["forms"]], None if saved["log_sill"] is None else 1
        models = _filled(as_candidates(ConjugateGP(kernels[k], 1, sill=sill) for k in saved["kernel"]), saved, coords)
    else:
        if len(given) != len(saved["kernel"]):
            raise ValueError(f"candidates has {len(given)} members, but the file has {len(saved['kernel'])}")
        # Copies are filled and checked first, so that a refusal leaves the caller's modules as they were.
        models = _filled(_with_terms(given, saved), saved, coords)
        nn.ModuleList(given).to(coords.dtype)
        load_plain_state(nn.ModuleList(_with_terms(given, saved)), nn.ModuleList(models).state_dict())
    for g, model in enumerate(models):
        for name in _ORIGIN:
            setattr(model, name, saved[name][g])
    return models


def needs_given(saved: Any) -> bool:
    """True if only their author can build these candidates."""
    return isinstance(saved, dict) and _has_user_kernel(saved["forms"])


def _with_terms(given: Candidates, saved: Document) -> Candidates:
    """New modules around the caller's tensors, with any terms that the fit added."""
    models = map_tensors(given, lambda x: x)
    made: dict[tuple[int, Kernel], Kernel] = {}
    for model, k in zip(models, saved["kernel"], strict=True):
        if (k, model.kernel) not in made:
            made[k, model.kernel] = _around(model.kernel, saved["forms"][k])
        model.kernel = made[k, model.kernel]
    return models


def _filled(originals: Candidates, saved: Document, coords: Tensor) -> Candidates:
    models = snapshot(constant(originals), coords.device, coords.dtype)
    make_plain_(nn.ModuleList(models))
    owners = list(enumerate(zip(models, saved["kernel"], strict=True)))
    numbers = {"raw_noise_ratio": saved["log_noise_ratio"], "raw_sill": saved["log_sill"]}
    for g, (model, k) in owners:
        state = {f"kernel.{name}": tensor for name, tensor in saved["states"][k].items()}
        try:
            model.load_state_dict(state | {name: values[g] for name, values in numbers.items() if values is not None})
        except RuntimeError as error:
            raise ValueError(f"candidate {g} is not built like the saved one: {error}") from error
    for_evaluation(models)
    for g, (model, k) in owners:
        if not torch.allclose(_probe(model.kernel, coords, saved["probe_rows"]), saved["probes"][k], 1e-4, 1e-6):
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


def _describe_kernel(kernel: Kernel) -> Document:
    """Its *form*: all that its ``state_dict`` does not say, and the shapes of what that fills."""
    if type(kernel) is Matern:
        return {
            "type": "Matern",
            "nu": float(kernel.nu),
            "anisotropy": None if kernel.anisotropy is None else len(kernel.anisotropy),
            "active_dims": None if kernel.active_dims is None else kernel.active_dims.tolist(),
        }
    if type(kernel) is TwoScale:
        return {"type": "TwoScale", "short": _describe_kernel(kernel.short)}
    if type(kernel) is FormulaKernel:
        return {"type": "Formula", "factor": encode(kernel.factor)}
    if type(kernel) is TermSum:
        return {
            "type": "TermSum",
            "columns": pick(kernel.columns, "has_time", "covariates", "outcomes", "has_depth"),
            "covariate_names": kernel.covariate_names,
            "neighbor_columns": encode(kernel.neighbor_columns),
            "terms": [
                pick(term, "name", "given")
                | {"columns": encode(term.columns), "kernels": [_describe_kernel(x) for x in term.kernels]}
                for term in kernel.terms
            ],
        }
    return {"type": "user", "name": type(kernel).__name__}


def _has_user_kernel(forms: list[Document]) -> bool:
    inner = [x for form in forms for term in form.get("terms", ()) for x in term["kernels"]]
    return any(form["type"] == "user" for form in forms) or (bool(inner) and _has_user_kernel(inner))


def _around(given: Kernel, form: Document) -> Kernel:
    """A caller's kernel with the terms that the fit added to it, if any. Proposals come with theirs."""
    own = [term.name for term in given.terms] if isinstance(given, TermSum) else []
    if [term["name"] for term in form.get("terms", ())] in ([], own):
        return given
    kernel = build_kernel(form, given)
    return kernel if any(module is given for module in kernel.modules()) else given


def build_kernel(form: Any, given: Kernel | None = None) -> Any:
    """A kernel for a state to fill. `given` stands wherever a candidate lent its own."""
    if isinstance(form, Kernel):
        return form
    if form["type"] == "Matern":
        anisotropy = None if form["anisotropy"] is None else np.eye(form["anisotropy"])
        return Matern(form["nu"], decay=1, anisotropy=anisotropy, active_dims=form["active_dims"])
    if form["type"] == "TwoScale":
        return TwoScale(build_kernel(form["short"]), long_decay=1, share=0.5)
    if form["type"] == "Formula":
        factor = decode(form["factor"])
        return FormulaKernel(factor, [0.0] * len(factor.parameters))
    if form["type"] == "TermSum":
        terms = []
        for k, term in enumerate(form["terms"]):
            kernels = [
                given if given is not None and j == term["given"] else build_kernel(inner, given)
                for j, inner in enumerate(term["kernels"])
            ]
            factors = list(zip(decode(term["columns"]), kernels, strict=True))
            terms.append(TermKernel(term["name"], factors, 0 if k else None, term["given"]))
        kernel = TermSum(terms, Columns(**form["columns"]), dict.fromkeys(decode(form["neighbor_columns"]), 1.0))
        kernel.covariate_names = form["covariate_names"]
        return kernel
    raise ValueError(
        f"the file's {form['name']} is not one of torchstack's own kernels; "
        "build the candidates as for the fit, and pass them as load(path, candidates=...)"
    )
