"""Several outcomes that are not all measured at every site."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inputs import Observations
from .base import Family
from .transformed import Transformed


def outcomes_apart(family: Family, data: Observations) -> list[tuple[Family, Observations]]:
    """For each outcome, a family of this kind that suits it, and the rows in which it is measured."""
    assert data.measured is not None
    found = []
    for j, name in enumerate(data.schema.outcomes):
        schema = replace(data.schema, outcome=name, outcomes=())
        own = Observations(data.sites, data.y[:, j], schema, measured=data.measured[:, j])[data.measured[:, j]]
        found.append((type(family).for_data(own, **family.options), own))
    return found


def link_tensors(families: list[Family]) -> dict[str, Tensor]:
    """The fields of their links, each with one value for each outcome."""
    links = [vars(family.link) for family in families if isinstance(family, Transformed)]
    return {name: torch.stack([link[name] for link in links]) for name in (links[0] if links else ())}


def warnings_of(family: Family, data: Observations) -> list[str]:
    """`Family.warnings`, for the values that are measured."""
    if data.measured is None:
        return family.warnings(data)
    each = {own.schema.outcome: its_family.warnings(own) for its_family, own in outcomes_apart(family, data)}
    shared = [message for message in next(iter(each.values())) if all(message in own for own in each.values())]
    return shared + [
        f"for {name!r}, {message}" for name, own in each.items() for message in own if message not in shared
    ]
