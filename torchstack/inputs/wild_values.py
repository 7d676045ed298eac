"""Values that are probably errors or no-data codes."""

import re

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import pdtrc
from torch import Tensor

from .arrays import refuse_rows
from .columns import Place
from .least_squares import trend_residuals
from .observations import Observations
from .scales import space_units
from .working import Working

_WILD_RATIO = 3  # a wild value is at least this many times as far from the median as any ordinary one
_WILD_SPACINGS = 7  # and, in logs, this many times the tail's own spacing; a skewed tail does that once in 200 sets
_TAIL = 10  # values from which that spacing is estimated
_NO_DATA = re.compile(r"-?9{3,}(\.9+)?|-8888|-3276[78]|32767|65535|-?[\d.]+e\+[23]\d")
SMALLEST_CODE = 998
_SHORT_CODES = -99, -99.9, -99.99  # which are ordinary values too, unless they stand far apart
_GIANT = 100  # times the next largest reading
_NOISY = 100  # times the usual relative noise; such a reading is known to be bad
_CODES = 3  # distinct ones at each end
_NEIGHBOURS = 5  # that may agree with an extreme value
_BY_CHANCE = 0.05  # the share of sets of scattered errors that may pass for a hot spot


def is_no_data_code(value: float) -> bool:
    return abs(value) >= SMALLEST_CODE and _NO_DATA.fullmatch(f"{value:.9g}") is not None


def stragglers(values: np.ndarray) -> np.ndarray:
    """A mask of the values beyond a wide gap: a few of any size, or many copies of one."""
    distance = np.abs(values - np.median(values))
    order, tail = np.argsort(-distance), min(_TAIL, len(values) // 4)
    logs = np.log(distance[order][distance[order] > 1e-12 * np.abs(np.median(values))].clip(1e-300))
    few, copies = max(3, len(values) // 100), (values == values[order[0]]).sum()
    for count in np.flatnonzero(-np.diff(logs) > np.log(_WILD_RATIO))[::-1] + 1:
        if 2 <= tail < len(logs) - count and count < min(few + copies, len(values) / 2):
            spacing = logs[count : count + tail].mean() - logs[count + tail]  # Hill's estimator
            # A tail of ties, as of small counts, says nothing about what may lie beyond it.
            if spacing > 1e-9 and logs[count - 1] - logs[count] > _WILD_SPACINGS * spacing:
                return distance >= distance[order[count - 1]]
    return np.zeros(len(values), bool)


def find_wild(working: Working) -> np.ndarray:
    """A mask of the outcomes that lie far beyond all others, or far from the trend, and that nothing explains.

    A covariate may explain them, or neighbours that agree: those are a hot spot.
    """
    wild = np.zeros(working.values.shape, bool)
    if working.pseudo:  # its noise already allows for them
        return wild
    y, noise = (values.detach().cpu().double().numpy() for values in (working.values, working.relative_noise))
    allowance = np.sqrt(np.maximum(noise / (np.median(noise) or 1), 1))  # a value declared noisy may stray
    y, residuals, flags = (
        x.reshape(len(y), -1).T for x in (y, trend_residuals(working.observations, working.values), wild)
    )
    codes = np.array([far_codes(column) for column in y])
    if codes.any():  # they would hide each other, and any smaller error
        y = np.where(codes, np.median(y, 1, keepdims=True), y)
        residuals[:] = trend_residuals(working.observations, working.values.new_tensor(y.T)).T
    both = np.ascontiguousarray([y, residuals])
    both = (both - np.median(both, 2, keepdims=True)) / allowance
    outer = np.sort(np.abs(both))[..., y.shape[1] // 2 - 1 :]
    for j in np.flatnonzero((outer[..., 1:] > 0.9 * _WILD_RATIO * outer[..., :-1]).any((0, 2))):  # most have no gap
        plain, residual = both[:, j]
        flags[j] = stragglers(plain) & (np.abs(residual) > np.abs(plain) / 4)
        if not flags[j].any() and np.abs(residual).max() > 1e-9 * np.abs(y[j]).max():
            flags[j] = stragglers(residual)
        if flags[j].any():
            flags[j] &= ~_in_hot_spots(working.observations, flags[j], y[j], residual)
    flags |= codes
    return wild


def find_giants(data: Observations) -> np.ndarray:
    """A mask of the readings that are absurd in their own units. A logarithm would make them look merely large."""
    readings = data.readings
    y, noise = (x.detach().cpu().double().numpy() for x in (readings.y, readings.relative_noise))
    size = np.ones(len(y)) if readings.size is None else readings.size.detach().cpu().double().numpy()
    ordinary_noise, found = noise <= _NOISY * np.median(noise), []
    for column in y.reshape(len(y), -1).T:
        largest = column == column.max()
        others = ~largest & (column > 0)
        is_giant = others.sum() >= _TAIL and all(
            x[largest].min() > _GIANT * x[others].max() for x in (column, column / size)
        )
        found.append((far_codes(column) | largest & is_giant) & ordinary_noise)
    return np.stack(found, -1).reshape(y.shape)


def far_codes(values: np.ndarray) -> np.ndarray:
    """A mask of the usual no-data codes that lie far beyond every other value."""
    large = np.unique(values[np.abs(values) >= SMALLEST_CODE])
    ends = np.r_[large[:_CODES], large[-_CODES:]]
    is_code = np.isin(values, [*filter(is_no_data_code, ends), *_SHORT_CODES])
    if not is_code.any() or is_code.all():
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.median(values[~is_code]))
    return is_code & (distance > _WILD_RATIO * distance[~is_code].max())


def refuse_coded_amounts(amounts: Tensor, name: str) -> None:
    """For weights, trials or exposure, which may well be 999."""
    if len(amounts) and amounts.max() >= 9999:
        rows = far_codes(amounts.detach().cpu().double().numpy())
        refuse_rows(torch.from_numpy(rows), f"{name} holds a no-data code", "drop or fill those rows")


def _in_hot_spots(data: Observations, extreme: np.ndarray, y: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """A mask of the extreme rows that have a neighbour nearly as extreme, if more do than chance would give.

    Copies of one value do not count, since no-data codes cluster too.
    """
    rows, found = np.flatnonzero(extreme & ~np.vectorize(is_no_data_code)(y * extreme)), np.zeros(len(y), bool)
    size = np.abs(deviation)
    for places in _metrics(data) if len(rows) else ():
        near = KDTree(places).query(places[rows], min(2 * _NEIGHBOURS + 1, len(y)))[1]
        agrees = (deviation[near] / deviation[rows, None] > 1 / (_WILD_RATIO + 1)) | extreme[near]
        agrees &= (deviation[near] * deviation[rows, None] > 0) & (y[near] != y[rows, None])
        supported = agrees[:, : _NEIGHBOURS + 1].any(1)
        others = len(y) - 1 - np.searchsorted(np.sort(size), size[rows] / (_WILD_RATIO + 1))
        expected = _NEIGHBOURS * np.maximum(others, len(rows) - 1).sum() / len(y)
        # Two rows that agree are one coincidence.
        if supported.any() and pdtrc((supported.sum() - 1) // 2, expected / 2) < _BY_CHANCE:
            found[rows] |= agrees.any(1)
    return found


def _metrics(data: Observations) -> list[np.ndarray]:
    """The sites in standard units. Over time there are two: for what lasts at a place, and for what strikes at once."""

    def standard(columns: np.ndarray) -> np.ndarray:
        return (columns - columns.mean(0)) / space_units(columns, data.schema.ground_axes * (columns.shape[1] > 1))

    space = standard(data.array(Place.SPACE))
    if data.schema.clock is None:
        return [space]
    return [np.c_[space, weight * standard(data.array(Place.TIME))] for weight in (0.01, 100)]
