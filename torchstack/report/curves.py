"""The effects of covariates and seasons."""

from .. import plot
from ..api import Stack
from ..api.views import ranked_effects
from .pictures import Picture, new_axes

MOST_EFFECTS = 8


def effects(stack: Stack, outcome: int | None) -> list[Picture]:
    """Those with the largest shares, for each part of a hurdle."""
    parts = getattr(stack, "parts", {})
    if "presence" not in parts:
        return _pictures(stack, outcome, "")
    return [picture for label, part in parts.items() for picture in _pictures(part, outcome, f" on the {label}")]


def _pictures(stack: Stack, outcome: int | None, suffix: str) -> list[Picture]:
    names = ranked_effects(stack)[:MOST_EFFECTS]
    if not names:
        return []
    panels = plot.effects(stack, names, outcome=outcome, ax=[new_axes(3) for _ in names])
    low, high = min(ax.get_ylim()[0] for ax in panels), max(ax.get_ylim()[1] for ax in panels)
    reading = "What it adds, with the others held alike. Where the 95% interval spans zero, that is no clear change."
    for ax in panels:
        ax.set_ylim(low, high)
    return [Picture(ax, f"The effect of {name}{suffix}", reading) for ax, name in zip(panels, names, strict=True)]
