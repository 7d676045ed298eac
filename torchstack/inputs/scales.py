"""The units in which a region is as wide as it is long, unless its axes share a unit."""

import math

import numpy as np

_LONGEST = 20  # a map whose axes' spreads differ by less is far likelier to be long than to have two units


def space_units(space: np.ndarray, shared: int) -> np.ndarray:
    """``[d]`` units in which the sites are 1 from their centre, in root mean square.

    The first `shared` axes are known to have one unit. Without any, the two axes of a map are taken to, if they may.
    """
    varies = np.ptp(space, axis=0) > 1e-12 * np.abs(space).max(0)
    spread = space.std(0) * varies
    if not shared and len(spread) in (2, 3) and spread[:2].max() < _LONGEST * spread[:2].min():
        shared = 2
    spread[:shared] = np.linalg.norm(spread[:shared]) / math.sqrt(shared or 1)
    return np.where(spread > 0, spread, spread.max() or 1) * math.sqrt(len(spread))
