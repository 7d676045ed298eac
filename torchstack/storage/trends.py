"""Shrunk columns and the terms that make them, in both directions. No name in a file is ever imported."""

from typing import Any

from torch import Tensor

from ..trends import BASES, TREND_TERMS, Shrinkage, TrendTerm


def write_shrinkage(shrinkage: Shrinkage | None) -> tuple[dict[str, Tensor], list[Any]]:
    """Its tensors, each named by its path, and a description of each basis."""
    if shrinkage is None:
        return {}, []
    tensors = {"log_variances": shrinkage.log_variances}

    def describe(node: Any, path: str) -> dict[str, Any]:
        fields = {}
        for name, value in vars(node).items():
            if isinstance(value, Tensor):
                tensors[f"{path}.{name}"] = value
            else:
                fields[name] = describe(value, f"{path}.{name}") if type(value) in BASES.values() else value
        return {"type": type(node).__name__, "fields": fields}

    return tensors, [describe(basis, str(j)) for j, basis in enumerate(shrinkage.bases)]


def read_shrinkage(tensors: dict[str, Tensor], bases: list[Any]) -> Shrinkage | None:
    def build(node: dict[str, Any], path: str) -> Any:
        fields = {name: build(x, f"{path}.{name}") if isinstance(x, dict) else x for name, x in node["fields"].items()}
        fields |= {key.rpartition(".")[2]: x for key, x in tensors.items() if key.rpartition(".")[0] == path}
        return BASES[node["type"]](**fields)

    return Shrinkage([build(x, str(j)) for j, x in enumerate(bases)], tensors["log_variances"]) if bases else None


def describe_trend_term(term: TrendTerm) -> dict[str, Any]:
    variance = None if term.variance is None else float(term.variance)
    return {"type": type(term).__name__, "fields": vars(term) | {"variance": variance}}


def build_trend_term(description: dict[str, Any]) -> TrendTerm:
    term = object.__new__(TREND_TERMS[description["type"]])
    vars(term).update({name: tuple(x) if isinstance(x, list) else x for name, x in description["fields"].items()})
    return term
