"""Pickles of releases 1 and 2, in which a stack held a model's fields itself."""

from dataclasses import fields
from typing import Any

from ..families import FAMILIES
from ..models import Blend, Model, Product, Sampled, Single

_RENAMED = {"_problem": "problem", "_gram": "gram"}


def model_from_state(state: dict[str, Any]) -> Model:
    """The model that an old stack's attributes describe. Its parts have been unpickled already."""
    state = {_RENAMED.get(name, name): value for name, value in state.items()}
    if "parts" in state:
        parts = {label: part.model for label, part in state["parts"].items()}
        if "shares" in state:
            return Blend.restore(
                None, parts, {"stack": {x: state[x] for x in ("shares", "gap", "log_marginal_likelihood")}}
            )
        return Product.restore(None, parts, {"readings": vars(state["original"])})
    kind = Sampled if "draws" in state else Single
    state = {"recipe": None, "family": FAMILIES["gaussian"]()} | state
    return kind(**{field.name: state[field.name] for field in fields(kind) if field.name in state})
