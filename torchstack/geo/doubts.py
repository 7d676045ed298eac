"""Requests for a map that can be met, but are probably not what their owner meant."""

from typing import Any

import numpy as np

from ..api import Stack
from ..api.views import is_count, response_bounds
from ..findings import Finding, warn
from ..inputs import Place, as_geometries


def check_degrees(stack: Stack, places: Any, argument: str) -> None:
    """A fit with no CRS takes all coordinates as its own, and degrees may well fall within its kilometres."""
    geometries, data = as_geometries(places), stack.data
    if data.schema.map_crs is not None or geometries is None or geometries.crs is None:
        return
    if geometries.crs.is_geographic and (np.sort(np.abs(data.array(Place.SPACE)).max(0)) > [90, 360]).any():
        warn(Finding("degrees without crs", argument=argument))


def check_thresholds(stack: Stack, limits: np.ndarray, target: str | None) -> None:
    """`target` is None if the caller left it out."""
    if target is None and is_count(stack) and (fractions := limits[limits != limits.round()]).size:
        warn(Finding("fractional threshold", value=fractions[0]))
    low, high = response_bounds(stack)
    if target == "response" and (outside := limits[(limits < low) | (limits > high)]).size:
        warn(Finding("threshold outside", value=outside[0], low=low, high=high))
