"""Rows that were pasted twice, as against repeated readings that agree by chance."""

import numpy as np
import torch
from scipy.special import pdtrc

from .observations import Observations
from .repeats import label_rows

_BY_CHANCE = 1e-3
_LEAST_VARIANCE = 2  # counts that vary less than this agree too often to tell


def find_copies(data: Observations) -> np.ndarray:
    """A mask of the rows that repeat an earlier one, if readings would not agree so often by chance."""
    size = data.size
    columns = [x for x in (data.sites.coords, data.sites.X, data.sites.groups, size) if x is not None]
    copies, site = np.zeros(len(data.y), bool), label_rows(torch.column_stack(columns))
    if site.max() + 1 == len(site) or data.schema.classes is not None:  # classes often agree
        return copies
    y = data.y.detach().cpu().double().numpy().reshape(len(site), -1)
    y = (y * np.sqrt(np.arange(1, y.shape[1] + 1))).sum(1)  # one number for each row
    if size is not None and (y == y.round()).all():
        rows, expected = _ties_of_counts(y, site, size.cpu().double().numpy())
    else:
        rows, expected = _ties_of_readings(y, site)
    tied = (np.diff(site[rows]) == 0) & (np.diff(y[rows]) == 0)
    copies[rows[1:][tied]] = tied.any() and pdtrc(tied.sum() - 1, min(expected, 1e9)) < _BY_CHANCE
    return copies


def _sorted(is_telling: np.ndarray, y: np.ndarray, site: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(is_telling)
    return rows[np.lexsort((y[rows], site[rows]))]


def _ties_of_readings(y: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, float]:
    """The rows whose ties would tell, sorted by site and value; and the most ties to expect among them."""
    values, counts = np.unique(y, return_counts=True)
    floor = y == values[counts.argmax()]
    rows = _sorted(~floor if np.ptp(site[floor]) else np.ones_like(floor), y, site)  # zeros, or a detection limit
    steps, together = np.diff(y[rows]), np.diff(site[rows]) == 0
    # Sorted readings tie by chance about as often as the resolution is a share of their usual step.
    usual = np.median(steps[together & (steps > 0)]) if (together & (steps > 0)).any() else y.std()
    return rows, 2 * together.sum() * np.diff(values).min(initial=np.inf) / (usual or 1) if together.any() else 0


def _ties_of_counts(y: np.ndarray, site: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
    """Likewise. The variance is a binomial's where that is possible, since it is below a Poisson's."""
    variance = np.where((y <= size) & (size > 1), y * (1 - y / size), y)
    rows = _sorted(variance >= _LEAST_VARIANCE, y, site)
    others = np.bincount(site[rows], minlength=1)[site[rows]] - 1
    # No count is likelier than the peak of a normal with its variance, and each pair is met twice.
    return rows, (others / np.sqrt(2 * np.pi * variance[rows])).sum() / 2
