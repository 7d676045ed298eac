"""What is left of a count's nugget over a polygon.

A count has noise of its own, so its nugget stands for the rate's variation between neighbouring rows. Polygons that
fill that space average it out. Whatever then sets one apart is in the field, and so on the map.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .columns import Place
from .observations import Observations
from .repeats import label_rows


def with_averaged_nugget(data: Observations) -> Observations:
    """Polygons get no relative noise if they fill most of that space.

    They keep it if rows repeat, since those can differ by more than a field allows.
    """
    sites, support = data.sites, data.sites.support
    if support is None or not data.schema.has_areas or label_rows(data.column(Place.PLACES)).max() + 1 < len(sites):
        return data
    steps = support.steps[:, data.schema.columns[Place.SPACE]].detach()
    areas = 6 * support.average(steps.square().sum(1))  # of squares with the same spread
    places = np.unique(data.array(Place.SPACE), axis=0)
    spacing = np.median(KDTree(places).query(places, 2)[0][:, 1])
    is_averaged = (areas > 0) & (areas[areas > 0].mean() > spacing**2 / 2)
    return replace(data, sites=replace(sites, relative_noise=sites.relative_noise.where(~is_averaged, 0)))
