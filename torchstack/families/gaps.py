"""Several outcomes that are not all measured at every site."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inputs import Data, Readings
from .base import Family
from .transformed import Transformed


def outcomes_apart(family: Family, data: Data) -> list[tuple[Family, Data]]:
    """For each outcome, a family of this kind that suits it, and the rows in which it is measured."""
    readings, found = data.readings, []
    assert readings.measured is not None
    for j, name in enumerate(data.schema.outcomes):
        y, schema = readings.y[:, j], replace(data.schema, outcome=name, outcomes=())
        own = Data(data.sites, y, schema, Readings(y, readings.relative_noise))[readings.measured[:, j]]
        its_family = type(family).for_data(own, **family.options)
        model_scale = its_family.to_model(own) if isinstance(its_family, Transformed) else own.y
        found.append((its_family, replace(own, y=model_scale, original=None if family.linear else own.original)))
    return found


def link_tensors(families: list[Family]) -> dict[str, Tensor]:
    """The fields of their links, each with one value for each outcome."""
    links = [vars(family.link) for family in families if isinstance(family, Transformed)]
    return {name: torch.stack([link[name] for link in links]) for name in (links[0] if links else ())}


def warnings_of(family: Family, data: Data) -> list[str]:
    """`Family.warnings`, for the values that are measured."""
    if data.readings.measured is None:
        return family.warnings(data)
    each = {own.schema.outcome: its_family.warnings(own) for its_family, own in outcomes_apart(family, data)}
    shared = [message for message in next(iter(each.values())) if all(message in own for own in each.values())]
    return shared + [
        f"for {name!r}, {message}" for name, own in each.items() for message in own if message not in shared
    ]
