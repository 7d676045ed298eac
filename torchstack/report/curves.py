"""The effects of covariates and seasons."""

from itertools import chain

from .. import plot
from ..api import Stack
from ..api.views import ranked_effects
from .pictures import Picture, new_axes

MOST_EFFECTS = 8
_READINGS = {
    "signal": "What it adds, with the others held alike. Where the 95% interval spans zero, that is no clear change.",
    "response": "The mean over the sites, zeros included, if they all had this value. The band is its 95% interval.",
}


def effects(stack: Stack, outcome: int | None) -> list[Picture]:
    """Those with the largest shares. A hurdle has its whole curves, and then those of each part."""
    parts = getattr(stack, "parts", {})
    if "presence" not in parts:
        return _pictures(stack, outcome, "signal")
    each = (_pictures(part, outcome, "signal", f" on the {label}") for label, part in parts.items())
    return [*_pictures(stack, outcome, "response"), *chain(*each)]


def _pictures(stack: Stack, outcome: int | None, target: str, suffix: str = "") -> list[Picture]:
    names = ranked_effects(stack, seasons=target == "signal")[:MOST_EFFECTS]
    if not names:
        return []
    panels = plot.effects(stack, names, target=target, outcome=outcome, ax=[new_axes(3) for _ in names])
    low, high = min(ax.get_ylim()[0] for ax in panels), max(ax.get_ylim()[1] for ax in panels)
    for ax in panels:
        ax.set_ylim(low, high)
    return [
        Picture(ax, f"The effect of {name}{suffix}", _READINGS[target]) for ax, name in zip(panels, names, strict=True)
    ]
