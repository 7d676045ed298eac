"""Which tensor of a model goes under which name, in both directions."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP, list_candidates
from ..conjugate import Components, LocalSill, Problem, Regression, Variants
from ..distributions import CERTAIN
from ..families import FAMILIES, Family
from ..inputs import Data, Readings, Schema, Sites
from ..models import COMPOSITES, Composite, Groups, Model, Sampled, Single, family_of_draws
from ..recipe import Recipe
from ..runtime.modes import full_precision
from ..runtime.tensors import snapshot
from .archive import pack, unpack
from .candidates import read_candidates, write_candidates
from .kernels import has_user_kernel
from .migration import migrate
from .settings import build_recipe, build_solver, describe_recipe, describe_solver
from .trends import read_shrinkage, write_shrinkage

_REGRESSION_SETTINGS = "trend_degrees", "fixed", "absolute"
_DIAGNOSTICS = "r_hat", "effective_sample_size"


@torch.no_grad()
@full_precision()
def to_bytes(model: Model) -> bytes:
    """Of each n × n factor only the small matrix M'K⁻¹M is kept."""
    groups, description = _write(model)
    tensors = {
        f"{group}/{name}": x for group, members in groups.items() for name, x in members.items() if x is not None
    }
    return pack(tensors, description)


def _write(model: Model) -> tuple[Groups, dict[str, Any]]:
    if isinstance(model, Composite):
        groups, parts = model.own_tensors(), {}
        for label, part in model.parts.items():
            own, parts[label] = _write(part)
            groups |= {f"{label}:{group}": members for group, members in own.items()}
        description: dict[str, Any] = {"parts": parts, "composite": model.name} | model.own_description()
    else:
        assert isinstance(model, Single)
        groups, description = _write_single(model)
    description["family"] = model.family.name
    description["recipe"] = None if model.recipe is None else describe_recipe(model.recipe)
    groups["prior"] = {} if model.recipe is None else vars(model.recipe.prior)
    return groups, description


def _write_single(model: Single) -> tuple[Groups, dict[str, Any]]:
    problem, data, local = model.problem, model.data, model.local
    regression = vars(problem.regression) | {"shrinkage": None}
    groups, description = write_candidates(model.candidates, data)
    groups["shrinkage"], description["bases"] = write_shrinkage(problem.regression.shrinkage)
    outcome = "y" if data.original is None else "working"  # so that no reader mistakes the model's scale for y's
    groups |= {
        "data": vars(data.sites)
        | {outcome: data.y, "known_noise": data.known_noise, "rows": data.rows, "folds": problem.folds},
        "readings": {} if data.original is None else vars(data.original),
        "regression": {name: value for name, value in regression.items() if name not in _REGRESSION_SETTINGS},
        "stack": {name: getattr(model, name) for name in ("weights", "gap", "log_marginal_likelihood", "gram")},
        "held_out": {name: getattr(model.held_out, name, None) for name in ("weights", "df", "loc", "scale")},
    }
    description |= {
        "method": model.method,
        "settings": model.family.settings,
        "regression": {name: getattr(problem.regression, name) for name in _REGRESSION_SETTINGS},
        "solver": describe_solver(problem.solver),
        "schema": asdict(data.schema),
        "warnings": model.warnings,
    }
    if local is not None:
        groups["local_sill"] = {
            name: getattr(local, name) for name in ("weights", "coords", "axes", "squares", "narrowing")
        }
        groups["variants"] = local.variants._asdict()
    if isinstance(model, Sampled):
        groups |= {"draws": model.draws} | {name: model.diagnostics[name] for name in _DIAGNOSTICS}
        description["divergences"] = model.diagnostics["divergences"]
    return groups, description


@full_precision()
def from_bytes(content: bytes, source: object, candidates: Iterable[ConjugateGP] | None, device: torch.device) -> Model:
    """Read a file of any version. The `source` is what errors call it."""
    tensors, description, version = unpack(content, source)
    description = migrate(description, version)
    given = None if candidates is None else list_candidates(candidates)
    return snapshot(_read(tensors, "", description, given), device)


def _read(tensors: dict[str, Tensor], prefix: str, description: dict[str, Any], given: Candidates | None) -> Model:
    groups = _grouped(tensors, prefix)
    if "parts" not in description:
        return _read_single(groups, description, given)
    parts: dict[str, Model] = {}
    for label, own in description["parts"].items():
        # The first part fills the caller's candidates. A later one may have others, and takes them only if it must.
        needed = given if not parts or has_user_kernel(own.get("kernels", [])) else None
        parts[label] = _read(tensors, f"{prefix}{label}:", own, needed)
    composite = COMPOSITES[description.get("composite") or str(_family_type(description).composite)]
    return composite.restore(_read_recipe(groups, description), parts, groups, description)


def _grouped(tensors: dict[str, Tensor], prefix: str) -> Groups:
    groups: Groups = defaultdict(dict)
    for key, tensor in sorted(tensors.items()):
        if key.startswith(prefix):
            group, name = key.removeprefix(prefix).split("/", 1)
            groups[group][name] = tensor
    return groups


def _family_type(description: dict[str, Any]) -> type[Family]:
    name = description["family"]
    if name not in FAMILIES:
        raise ValueError(f"the file has the family {name!r}, which is newer than this torchstack; upgrade it")
    return FAMILIES[name]


def _read_recipe(groups: Groups, description: dict[str, Any]) -> Recipe | None:
    return None if description["recipe"] is None else build_recipe(description["recipe"], groups["prior"])


def _read_data(groups: Groups, description: dict[str, Any]) -> Data:
    schema = Schema.from_dict(description["schema"])
    saved = groups["data"]
    sites = Sites(saved["coords"], saved["X"], saved["relative_noise"], saved.get("groups"))
    original = Readings(**groups["readings"]) if groups["readings"] else None
    y = saved["y" if original is None else "working"]
    return Data(sites, y, schema, original, saved.get("known_noise"), saved.get("rows"))


def _read_single(groups: Groups, description: dict[str, Any], given: Candidates | None) -> Single:
    data = _read_data(groups, description)
    family = _family_type(description).of(data.readings, **description["settings"])
    shrinkage = read_shrinkage(groups["shrinkage"], description.get("bases", []))
    regression = Regression(**groups["regression"], **description["regression"], shrinkage=shrinkage)
    held_out = groups["held_out"]  # on the model's scale, with all its noise; a count's components are normal
    loc = held_out["loc"]
    noisy = Components(held_out.get("df", loc.new_tensor(CERTAIN)), loc, held_out["scale"], loc.new_zeros(()))
    of_each = family_of_draws(family, groups["draws"], groups["stack"]["weights"] > 0)
    fields: dict[str, Any] = {
        **groups["stack"],
        "recipe": _read_recipe(groups, description),
        "family": family,
        "problem": Problem(data, regression, build_solver(description["solver"]), groups["data"].get("folds")),
        "candidates": read_candidates(given, groups, description, data),
        "method": description["method"],
        "held_out": of_each.stored_outcome(noisy, held_out["weights"], data.readings),
        "warnings": tuple(description["warnings"]),
    }
    if groups["local_sill"]:
        fields["local"] = LocalSill(Variants(**groups["variants"]), **groups["local_sill"])
    if description["method"] != "mcmc":
        return Single(**fields)
    diagnostics = {name: groups[name] for name in _DIAGNOSTICS} | {"divergences": description["divergences"]}
    return Sampled(**fields, draws=groups["draws"], diagnostics=diagnostics)
