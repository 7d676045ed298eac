"""Bring the description in an older file up to date. The tensors have kept their names."""

from typing import Any


def migrate(description: dict[str, Any], version: int) -> dict[str, Any]:
    """Versions 1 and 2 have no recipe, and version 1 has only the Gaussian family."""
    if version >= 3:
        return description
    new = {"family": "gaussian", "recipe": None} | description
    if "parts" in description:
        return new | {"parts": {label: migrate(part, version) for label, part in description["parts"].items()}}
    schema = dict(description["schema"])
    schema["kernel_covariates"] = schema.pop("varying", [])
    power = description.get("power")
    return new | {
        "schema": schema,
        "settings": {} if power is None else {"power": power},
        "regression": {
            "trend_degrees": description.get("spent", 0),
            "fixed": description.get("fixed", False),
            "absolute": description.get("absolute", False),
        },
        "unconverged": [],
        "warnings": [],
    }
