"""A kernel's terms as a geologist would describe them: variances, ranges, and directions on the ground."""

import math
from typing import Any

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel

from ..inputs import Column, Observations, Place, compass
from ..kernels import Matern, TwoScale, correlate
from .choice import label_term
from .factor import FormulaKernel
from .kernel import TermKernel, TermSum, terms_in

_ROUND = 1.02  # a smaller ratio has no clear direction
_OUR_NAMES = "variance", "variation", "share", "model", "range", "azimuth", "ratio"
_PAIRS = 2000  # of rows; these stand for all in a term's moments


def describe_terms(kernel: Kernel, data: Observations) -> dict[str, dict[str, Any]]:
    """For each term by its label, the field first: its `_moments` at σ² = 1, and its ranges.

    A range is where the correlation falls to 0.05. Over space it is taken along the azimuth, clockwise from north.
    """
    terms = terms_in(kernel) if isinstance(kernel, TermSum) else [TermKernel("field", [(Place.PLACES, kernel)], None)]
    rows = {}
    for term in terms:
        if term.variance == 0:
            continue
        row = _moments(term, data) | _describe_factors(term, data)
        rows[label_term(term.name, term.covariates, data)] = row
    return rows


def describe_field(kernel: Kernel, data: Observations) -> dict[str, Any]:
    """The field's row of `describe_terms`, without its moments, and with its smoothness."""
    found: dict[str, Any] = {}
    while isinstance(kernel, TermSum):
        (_, kernel), *others = next(terms_in(kernel)).factors
        for column, own in others:
            found |= _describe_factor(column, own, data) if column is Place.DEPTH else {}
    short = kernel.short if isinstance(kernel, TwoScale) else kernel
    return (
        _describe_over_space(kernel, data) | found | ({"smoothness": float(short.nu)} if type(short) is Matern else {})
    )


def _describe_factors(term: TermKernel, data: Observations) -> dict[str, Any]:
    """A name that would mean two things is followed by its factor's column."""
    each = [_describe_factor(column, kernel, data) for column, kernel in term.factors]
    row = {}
    for (column, kernel), own in zip(term.factors, each, strict=True):
        where = column.value if isinstance(column, Place) else data.schema.kernel_covariate_names[column]
        for name, value in own.items():
            is_taken = isinstance(kernel, FormulaKernel) and name in _OUR_NAMES
            is_ambiguous = is_taken or sum(name in other for other in each) > 1
            row[f"{name} ({where})" if is_ambiguous else name] = value
    return row


def _moments(term: TermKernel, data: Observations) -> dict[str, float]:
    """A term's mean variance, and its variation: that less its mean covariance between two rows.

    The variation is the variance that is expected among the rows. A term whose range dwarfs the data has little.
    """
    rng = np.random.default_rng(0)
    rows = np.resize(rng.permutation(len(data.y)), len(data.y) * (_PAIRS // len(data.y)) or _PAIRS)
    first, second = (data.sites.coords[torch.from_numpy(x).to(data.y.device)] for x in (rows, rng.permutation(rows)))
    own = cross = first.new_ones(len(rows))
    for column, kernel in term.factors:
        a, b = first[:, data.schema.columns[column]], second[:, data.schema.columns[column]]
        own, cross = own * correlate(kernel, a, a, diag=True), cross * correlate(kernel, a, b, diag=True)
    scale = 1 if term.variance is None else term.variance.item()
    return {"variance": scale * own.mean().item(), "variation": scale * max((own - cross).mean().item(), 0)}


def _describe_factor(column: Column, kernel: Kernel, data: Observations) -> dict[str, Any]:
    if isinstance(kernel, FormulaKernel):
        return {name: value.item() for name, value in kernel.values.items() if kernel.factor.is_described}
    if isinstance(kernel, TermSum):  # a given sum that a varying coefficient borrows is described by its field
        return _describe_factor(*next(terms_in(kernel)).factors[0], data)
    if column is Place.TIME or column is Place.DEPTH:
        return {f"{column.value} range": kernel.effective_range.item()}
    if isinstance(column, int):
        return {"covariate range": kernel.effective_range.item() * data.schema.kernel_covariates[column].spread}
    return _describe_over_space(kernel, data)


def _describe_over_space(kernel: Kernel, data: Observations) -> dict[str, Any]:
    short = kernel.short if isinstance(kernel, TwoScale) else kernel
    if type(short) is not Matern or short.active_dims is not None:
        return {"model": type(kernel).__name__}
    steps = compass(data)
    if short.anisotropy is not None:
        steps = steps @ short.anisotropy.cpu().double().numpy()[: steps.shape[1]]
    directions, stretches, _ = np.linalg.svd(steps)
    stretches = stretches.clip(1e-300)  # the last is the least, so its direction has the longest range
    nu = float(short.nu)
    found: dict[str, Any] = {"model": "exponential" if nu == 0.5 else f"Matérn {nu:.3g}"}
    found["range"] = short.effective_range.item() / stretches[-1]
    if isinstance(kernel, TwoScale):
        found["model"] += " + exponential"
        exponential = -math.log(0.05) / kernel.raw_long_decay.exp().item()  # which a fit may make the shorter
        found["short range"] = min(found["range"], exponential / stretches[-1])
        found["range"] = _two_scale_range(kernel) / stretches[-1]
    if (down := _third_axis(short, data)) is not None:
        found["depth range"] = found["range"] * stretches[-1] / down
    if len(stretches) > 1:
        found["ratio"] = stretches[0] / stretches[1]
        if found["ratio"] >= _ROUND:
            found["azimuth"] = round(math.degrees(math.atan2(*directions[:, -1])), 6) % 180
    return found


def _third_axis(kernel: Matern, data: Observations) -> float | None:
    """With three coordinates, the length that a unit of the last has for the kernel."""
    if len(data.schema.coords.names) != 3 or data.schema.has_depth:
        return None
    return 1.0 if kernel.anisotropy is None else max(kernel.anisotropy[data.schema.space - 1].norm().item(), 1e-300)


def _two_scale_range(kernel: TwoScale) -> float:
    short = Matern(kernel.short.nu, decay=kernel.short.decay.item())
    share = kernel.raw_share.sigmoid().item()
    long_decay = kernel.raw_long_decay.exp().item()
    origin = torch.zeros(1, 1, dtype=torch.float64, device="cpu")

    def excess(distance: float) -> float:
        near = short.forward(origin, origin + distance).item()
        return share * near + (1 - share) * math.exp(-long_decay * distance) - 0.05

    end = 1.01 * max(short.effective_range.item(), 3 / long_decay)
    return scipy.optimize.brentq(excess, 0, end, xtol=1e-12 * end)
