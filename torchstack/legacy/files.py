"""Files of versions 1 to 3 as today's document. They held named groups of tensors beside a description in JSON."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..solvers import Vecchia
from .kernels import upgrade_form, upgrade_value

Document = dict[str, Any]
Groups = dict[str, dict[str, Any]]

_COMPOSITES = {"boxcox": "blend", "hurdle": "product"}  # version 2 did not name them
_LOGNORMAL: Document = {"name": "lognormal", "settings": {}, "link": None, "ceiling": None}
_READINGS = "y", "relative_noise", "size", "censored"


def upgrade(description: Document, tensors: dict[str, Tensor], version: int, prefix: str = "") -> Document:
    """The tensors of a part start with its label and a colon."""
    groups: Groups = defaultdict(dict)
    for key, tensor in sorted(tensors.items()):
        if key.startswith(prefix):
            group, name = key.removeprefix(prefix).split("/", 1)
            groups[group][name] = tensor
    if version < 3:
        description = as_version_3(description)
    if "parts" not in description:
        return stack_document(description, groups, _candidates(description, groups))
    parts = {
        label: upgrade(part, tensors, version, f"{prefix}{label}:") for label, part in description["parts"].items()
    }
    return composite_document(description, groups, parts)


def as_version_3(description: Document) -> Document:
    """Versions 1 and 2 have no recipe, and version 1 has only the Gaussian family."""
    power = description.get("power")
    defaults: Document = {
        "family": "gaussian",
        "recipe": None,
        "settings": {} if power is None else {"power": power},
        "regression": {
            "trend_degrees": description.get("spent", 0),
            "fixed": description.get("fixed", False),
            "absolute": description.get("absolute", False),
        },
        "unconverged": [],
        "warnings": [],
    }
    return defaults | description


def composite_document(description: Document, groups: Groups, parts: dict[str, Document]) -> Document:
    """Each of the `parts` was a whole fit."""
    kind, first = description.get("composite") or _COMPOSITES[description["family"]], next(iter(parts.values()))
    heading = _heading(description, groups)
    if kind == "product":
        readings = _each(groups["readings"], *_READINGS)
        if readings["size"] is None:  # release 2 took no exposure
            readings["size"] = torch.ones_like(readings["y"])
        own = {"kind": kind, "schema": first["schema"], "observations": first["observations"] | readings}
        return heading | own | {"presence": first, "amount": _amounts(parts["amount"], readings)}
    if kind == "cokriging":
        evidence = _each(groups["stack"], "log_marginal_likelihood")
        own = {"family": heading["family"], "long_form": groups["long_form"] | first["observations"]} | evidence
        return first | heading | _data(description, groups) | evidence | {"members": [first["members"][0] | own]}
    if heading["family"]["name"] != "boxcox":  # it had the family of its largest part
        heading["family"] = _LOGNORMAL
    members = [part["members"][0] | {"label": label} for label, part in parts.items()]
    return first | heading | groups["stack"] | {"members": members}


def _amounts(part: Document, readings: Document) -> Document:
    """Release 2 kept neither the amounts' rows among all, nor their own family."""
    if part["members"][0]["label"]:
        return part
    observations, rows = part["observations"], readings["y"].nonzero()[:, 0]
    largest = (readings["y"] / readings["size"]).amax(0)
    family = {"family": _LOGNORMAL | {"link": {"high": largest.where(largest > 0, 1)}}}
    if len(rows) == len(observations["y"]):
        observations = observations | {"rows": rows}
    return part | family | {"observations": observations, "members": [part["members"][0] | family]}


def stack_document(description: Document, groups: Groups, candidates: Any) -> Document:
    document = _heading(description, groups) | _data(description, groups) | groups["stack"]
    shrinkage, local, family = groups["shrinkage"], groups["local_sill"], document["family"]
    bases = [_basis(basis, shrinkage, str(j)) for j, basis in enumerate(description.get("bases", ()))]
    if "shape" in groups["draws"]:
        family = family | {"settings": {"shape": groups["draws"]["shape"].flatten()}}
    member = groups["stack"] | {
        "label": "",
        "family": family,
        "long_form": None,
        "working": _working(groups["data"], groups["readings"]),
        "findings": [{"kind": "stored", "facts": {"text": text}} for text in description["warnings"]],
        "solver": _solver(description["solver"]),
        "folds": groups["data"].get("folds"),
        "regression": {"own_outcomes": None} | groups["regression"] | description["regression"],
        "shrinkage": {"bases": bases, "fitted_parameters": 0} | _each(shrinkage, "log_variances") if bases else None,
        "candidates": candidates,
        "held_out": _each(groups["held_out"], "weights", "df", "loc", "scale"),
        "local_sill": {"narrowing": None} | local | groups["variants"] if local else None,
    }
    nuts = {name: groups[name] for name in ("draws", "r_hat", "effective_sample_size")}
    return document | {
        "method": description["method"],
        "shares": groups["stack"]["weights"].new_ones(1),
        "members": [member],
        "nuts": nuts | {"divergences": description["divergences"], "diverging": None}
        if description["method"] == "mcmc"
        else None,
    }


def _each(found: dict[str, Any], *names: str) -> Document:
    """An old file left out what was None."""
    return {name: found.get(name) for name in names}


def _heading(description: Document, groups: Groups) -> Document:
    family, recipe = description["family"], description["recipe"]
    if isinstance(family, str):  # or else it is the user's own, from a pickle
        family = {
            "name": family,
            "settings": description.get("settings", {}),
            "link": groups["link"] or None,
            "ceiling": None,
        }
    if recipe is not None:
        recipe = recipe | {
            "has_proposals": recipe["proposes"],
            "families": (),
            "finds_time_terms": False,
            "search_terms": (),
            "gaps": description.get("composite") == "cokriging",
            "terms": [{name: upgrade_value(x) for name, x in term.items()} for term in recipe["terms"]],
            "trend_terms": [_trend_term(term) for term in recipe.get("trend_terms", ())],
            "prior": _each(groups["prior"], "beta_mean", "beta_cov", "shape", "rate"),
            "solver": _solver(recipe["solver"]),
        }
    return {"kind": "stack", "family": family, "recipe": recipe}


def _trend_term(term: Any) -> Any:
    return {"type": term["type"]} | term["fields"] if isinstance(term, dict) else term


def _solver(solver: Any) -> Any:
    """Vecchia's tiles lay along the caller's axes."""
    if type(solver) is Vecchia:
        solver = {"name": "Vecchia", "neighbors": solver.neighbors}
    return {"type": solver["name"], "axes_rows": 0} | solver if isinstance(solver, dict) else solver


def _basis(node: Document, tensors: dict[str, Tensor], path: str) -> Document:
    fields = {
        name: _basis(x, tensors, f"{path}.{name}") if isinstance(x, dict) else x for name, x in node["fields"].items()
    }
    fields |= {key.rpartition(".")[2]: x for key, x in tensors.items() if key.rpartition(".")[0] == path}
    return {"type": node["type"], "goes_on": False} | fields  # which only a surface reads


def _data(description: Document, groups: Groups) -> Document:
    data = groups["data"]
    observations = _each(data, "coords", "X", "groups", "rows") | _each(groups["readings"] or data, *_READINGS)
    if (measured := groups["readings"].get("measured")) is not None:  # the gaps held stand-ins
        observations["y"] = observations["y"].where(measured, torch.nan)
    return {"schema": _schema(description["schema"]), "observations": observations}


def _working(data: Document, readings: Document) -> Document | None:
    values = {"values": data.get("working"), "guess": readings.get("guess")}
    return values | _each(data, "relative_noise", "known_noise") if readings else None


def _schema(old: Document) -> Document:
    def table(old: Document) -> Document:
        levels, groups = old["levels"], old.get("groups", {})
        columns = [{"name": x, "levels": levels.get(x), "groups": groups.get(x)} for x in old["names"]]
        return {"named": old["named"], "columns": columns}

    defaults: Document = {
        "outcomes": [],
        "clock": None,
        "crs": None,
        "unit": None,
        "trend": "linear",
    }
    covariates = old.get("kernel_covariates") or old.get("varying", ())  # in release 2, all of those varied
    names = "position", "mean", "spread", "varies"
    return (
        defaults
        | old
        | {
            "coords": table(old["coords"]),
            "covariates": table(old["covariates"]),
            "kernel_covariates": [dict(zip(names, (*entry, True), strict=False)) for entry in covariates],
        }
    )


def proposed_for(description: Document) -> str | None:
    """The family's name, if the fit searched for its candidates."""
    family, recipe = description["family"], description["recipe"]
    return getattr(family, "name", family) if recipe and recipe["proposes"] else None


def _candidates(description: Document, groups: Groups) -> Document:
    saved, states = groups["candidates"], [groups[f"kernel{k}"] for k in range(len(description["kernels"]))]
    count = len(saved["kernel"])
    return {
        "forms": [upgrade_form(form, state) for form, state in zip(description["kernels"], states, strict=True)],
        "states": states,
        "probes": saved["probe"],
        "probe_rows": saved.get("probe_rows"),
        "kernel": saved["kernel"].tolist(),
        "log_noise_ratio": saved["raw_noise_ratio"],
        "log_sill": saved.get("raw_sill"),
        "converged": [g not in description["unconverged"] for g in range(count)],
        "proposed_for": [proposed_for(description)] * count,
        "fitted_parameters": [0.0] * count,
    }
