"""Families by name, and the one that a Gaussian fit's data plainly wants."""

from dataclasses import replace

import numpy as np
import torch
from scipy.stats import skew
from torch import Tensor

from ..inputs import (
    Data,
    Given,
    Readings,
    check_alignment,
    check_option,
    read_data,
    read_mask,
    refuse_several,
    trend_residuals,
)
from .base import Family
from .counts import Binomial, Poisson
from .gaussian import Gaussian
from .hurdle import Hurdle
from .student import Student
from .transformed import BoxCox, Lognormal

FAMILIES: dict[str, type[Family]] = {
    x.name: x for x in (Gaussian, Student, Lognormal, BoxCox, Hurdle, Poisson, Binomial)
}
CONJUGATE = "gaussian", "lognormal", "boxcox"  # these need no iteration
_FEWEST_MEASURED = 3
_MANY_ZEROS = 0.15
_PLAIN_GAIN = 0.08  # about that of a lognormal whose log has a standard deviation of 0.35


def read_outcome(given: Given) -> tuple[Family, Data]:
    """Check a training set, and put it on the model's scale."""
    check_option(given.family, "family", FAMILIES)
    kind, data = FAMILIES[given.family], read_data(given)
    check_alignment(
        coords=given.coords, y=given.y, X=given.X, trials=given.trials, exposure=given.exposure, censored=given.censored
    )
    if given.family not in CONJUGATE or given.censored is not None:
        refuse_several(data.y, name_model(given.family, given.censored))
    size = kind.read_size(data.sites.coords, trials=given.trials, exposure=given.exposure)
    data = replace(data, original=Readings(data.y, data.sites.relative_noise, size, _read_censored(given, data)))
    family = BoxCox.likeliest(data) if kind is BoxCox else kind.of(data.readings)
    data = family.start(data)
    if (data.pseudo or kind is Hurdle) and data.y.dtype != torch.float64:
        cause = name_model(kind.name, data.readings.censored)
        raise ValueError(f"{cause} is fitted by iteration, which needs float64; fit, then call stack.to({given.dtype})")
    return family, data


def name_model(family: str, censored: object) -> str:
    """The argument that a refusal blames."""
    return f"family={family!r}" if censored is None else "censored="


def _read_censored(given: Given, data: Data) -> Tensor | None:
    if given.censored is None:
        return None
    if given.family not in CONJUGATE:
        raise ValueError(f"censored= applies to the families {', '.join(CONJUGATE)}, but not to {given.family!r}")
    censored = read_mask(given.censored, "censored", data.sites.coords, "put the limits themselves in y")
    if (measured := int((~censored).sum())) < _FEWEST_MEASURED:
        raise ValueError(f"censored leaves {measured} measured values, but a fit needs at least {_FEWEST_MEASURED}")
    return censored if censored.any() else None


def suggest_family(data: Data) -> str | None:
    """For a Gaussian fit. Skew that a logarithm does not mostly remove, such as a wild value's, suggests nothing."""
    y = data.y.detach().cpu().double().numpy()
    if y.ndim > 1 or y.min() < 0 or y.min() == y.max():
        return None
    if np.isin(y, (0, 1)).all():
        return "y is 0 or 1, which suits family='binomial'"
    zeros, or_counts = (y == 0).mean(), ", or 'poisson' if these are counts" * bool((y == y.round()).all())
    if zeros >= _MANY_ZEROS:
        return f"{zeros:.0%} of y is 0, which suits family='hurdle'{or_counts}"
    logs = (data.y + (zeros > 0) * y[y > 0].min()).log()
    plain, logged = (trend_residuals(replace(data, y=x)) for x in (data.y, logs))
    if plain.std() <= 1e-9 * y.max() or logged.std() <= 1e-9:
        return None
    gain = np.log(plain.std() / logged.std()) - logs.mean().item()  # in log likelihood a row, from taking logs
    if gain > _PLAIN_GAIN + 5 / len(y) and skew(logged) < 0.6 * skew(plain):
        name = "hurdle" if zeros else "lognormal"
        return f"y is skewed, which suits family={name!r}{or_counts}"
    return None
