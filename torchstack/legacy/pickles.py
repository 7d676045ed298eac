"""Pickles of releases 1 to 3, which held the package's private objects.

Those now come back as whatever class has their name, or as a `Record`. So only their stored attributes are read.
Kernels, terms, solvers and predictions are public, and come back whole.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from ..models import Model
from ..runtime.modes import full_precision
from ..runtime.tensors import constant, snapshot, tensors_in
from ..storage import read_model, write_model
from .files import Document, Groups, as_version_3, composite_document, proposed_for, stack_document

_FAMILIES = {"NegativeBinomial": "negbin"}  # the others are their class's name, in lower case
_SETTINGS = "power", "shape", "bounds", "margins"
_COMPOSITES = {"shares": "blend", "form": "cokriging"}  # by an attribute that only it has


@full_precision()
def model_from_state(state: dict[str, Any]) -> Model:
    """The model that a pickled stack's attributes describe. Until release 3, the stack held a model's own."""
    fields = vars(state["model"]) if "model" in state else state
    document = _document(fields)
    device = next(x.device for x in tensors_in(document))
    return snapshot(read_model(snapshot(constant(document), torch.device("cpu"))), device)


def complete_head(head: nn.Module, holdout: nn.Module) -> None:
    """It kept its data, left no rows alone and had one sill. Release 2's had no bounds, nor its first parameters."""
    state: Document = {"bounds": None, "_given": {}, "keep_data": True, "local_sill": False, "_has_trained": False}
    vars(head).update(state | {"_versions": []} | vars(head))
    head.add_module("_holdout", holdout)


def _document(fields: dict[str, Any]) -> Document:
    """Lay out a model's attributes as version 3 of the file did."""
    groups: Groups = defaultdict(dict)
    description = as_version_3(_family(fields.get("family"), groups) | _recipe(fields.get("recipe"), groups))
    if "parts" not in fields:
        return _stack(fields, description, groups)
    # The parts of release 2 were stacks, which are today's by now.
    parts = {
        label: _whole(write_model(part.model)) if "model" in vars(part) else _document(vars(part))
        for label, part in fields["parts"].items()
    }
    description["composite"] = next((kind for name, kind in _COMPOSITES.items() if name in fields), "product")
    groups["stack"] = _tensors(fields, "shares", "gap", "log_marginal_likelihood")
    if "whole" in fields:
        description |= _data(fields["whole"], groups)
    if "original" in fields:
        groups["readings"] = vars(fields["original"])
    if "form" in fields:
        groups["long_form"] = vars(fields["form"])
    return composite_document(description, groups, parts)


def _whole(document: Document) -> Document:
    """With the user's own kernels in their place. Release 2 had nothing else of the user's."""
    for member in document["members"]:
        member["candidates"] = getattr(member["candidates"], "value", member["candidates"])
    return document


def _stack(fields: dict[str, Any], description: Document, groups: Groups) -> Document:
    problem = vars(fields.get("problem") or fields["_problem"])
    regression = dict(vars(problem["regression"]))
    shrinkage, local, diagnostics = (
        regression.pop("shrinkage", None),
        fields.get("local"),
        fields.get("diagnostics", {}),
    )
    description |= _data(problem["data"], groups) | {
        "method": fields["method"],
        "warnings": fields.get("warnings", ()),
        "solver": problem["solver"],
        "regression": {
            "trend_degrees": regression.pop("spent", regression.get("trend_degrees", 0)),
            "fixed": regression.get("fixed", False),
            "absolute": regression.get("absolute", False),
        },
        "divergences": diagnostics.get("divergences"),
    }
    groups["data"]["folds"], groups["regression"], groups["draws"] = (
        problem["folds"],
        regression,
        fields.get("draws", {}),
    )
    groups["stack"] = _tensors(fields, "weights", "gap", "log_marginal_likelihood")
    groups["stack"]["gram"] = fields["gram" if "gram" in fields else "_gram"]
    groups["held_out"] = _tensors(vars(fields["held_out"]), "weights", "df", "loc", "scale")
    groups.update({name: diagnostics[name] for name in ("r_hat", "effective_sample_size") if diagnostics})
    if shrinkage is not None:
        groups["shrinkage"] = _tensors(vars(shrinkage), "log_variances")
        description["bases"] = [_basis(basis) for basis in vars(shrinkage)["bases"]]
    if local is not None:
        groups["local_sill"] = _tensors(vars(local), "weights", "coords", "axes", "squares", "narrowing")
        groups["variants"] = dict(zip(("candidate", "neighbors", "strength"), vars(local)["variants"], strict=True))
    for candidate in fields["candidates"]:
        candidate.proposed_for = proposed_for(description)
    return stack_document(description, groups, fields["candidates"])


def _tensors(fields: dict[str, Any], *names: str) -> dict[str, Tensor]:
    return {name: fields[name] for name in names if fields.get(name) is not None}


def _is_private(value: object) -> bool:
    return type(value).__module__.startswith("torchstack.")


def _family(family: Any, groups: Groups) -> Document:
    if family is None:
        return {}
    if not _is_private(family):
        return {"family": family}
    name, fields = type(family).__name__, vars(family)
    groups["link"] = vars(fields["link"]) if "link" in fields else {}
    return {"family": _FAMILIES.get(name, name.lower()), "settings": {x: fields[x] for x in _SETTINGS if x in fields}}


def _recipe(recipe: Any, groups: Groups) -> Document:
    if recipe is None:
        return {}
    fields = dict(vars(recipe))
    groups["prior"] = vars(fields.pop("prior"))
    return {"recipe": fields | vars(fields["solver"]) | {"terms": [vars(term) for term in fields["terms"]]}}


def _data(data: Any, groups: Groups) -> Document:
    fields = vars(data)
    original, schema = fields.get("original"), vars(fields["schema"])
    groups["readings"] = {} if original is None else vars(original)
    groups["data"] = vars(fields["sites"]) | _tensors(fields, "known_noise", "rows")
    groups["data"]["y" if original is None else "working"] = fields["y"]
    return {
        "schema": schema | {name: vars(schema[name]) for name in ("coords", "covariates", "clock") if schema.get(name)}
    }


def _basis(basis: Any) -> Document:
    fields = {name: _basis(x) if _is_private(x) else x for name, x in vars(basis).items()}
    return {"type": type(basis).__name__, "fields": fields}
