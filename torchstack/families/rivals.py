"""The other noise that a default fit stacks with its family's own. Rivals have their own proposals."""

import torch

from ..inputs import Observations
from .base import Family
from .choice import family_for
from .counts import Poisson
from .dispersed import Gamma, NegativeBinomial
from .logit import LogitNormal, WidenedLogit
from .transformed import Lognormal, OnePower

RIVALS: dict[type[Family], type[Family]] = {
    Lognormal: Gamma,
    Gamma: Lognormal,
    Poisson: NegativeBinomial,
    NegativeBinomial: Poisson,
    LogitNormal: WidenedLogit,
}
_POWER = 0.5


def rival_of(family: Family, data: Observations, gaps: bool) -> Family | None:
    """It has the same link, or nearly, and so can be a member of the same stack."""
    kind = RIVALS.get(type(family))
    if kind is None or not data.sites.relative_noise.any():  # rivals differ only in their noise
        return None
    if kind.iterated and (data.y.ndim > 1 or data.y.dtype != torch.float64):  # a root needs no iteration
        return family_for(OnePower, data, {"power": _POWER}, gaps)
    return family_for(kind, data, family.options, gaps)
