"""Polygons that fill the space between the rows, and so average out whatever varies on a finer scale."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .columns import Place
from .observations import Observations
from .repeats import label_rows


def hide_fine_scale(data: Observations) -> Tensor:
    """A mask of the polygons, if on average they fill most of that space."""
    support = data.sites.support
    if support is None or not data.schema.has_areas:
        return torch.zeros_like(data.sites.relative_noise, dtype=torch.bool)
    steps = support.steps[:, data.schema.columns[Place.SPACE]].detach()
    areas = 6 * support.average(steps.square().sum(1))  # of squares with the same spread
    places = np.unique(data.array(Place.SPACE), axis=0)
    spacing = np.median(KDTree(places).query(places, 2)[0][:, 1])
    return (areas > 0) & (areas[areas > 0].mean() > spacing**2 / 2)


def with_averaged_nugget(data: Observations) -> Observations:
    """For counts. They have noise of their own, so their nugget stands for the rate's variation on that fine scale.

    Such polygons get none. Whatever sets one apart is then in the field, and so on the map. They keep it if rows
    repeat, since those can differ by more than a field allows.
    """
    if not data.schema.has_areas or label_rows(data.column(Place.PLACES)).max() + 1 < len(data.y):
        return data
    noise = data.sites.relative_noise.masked_fill(hide_fine_scale(data), 0)
    return replace(data, sites=replace(data.sites, relative_noise=noise))
