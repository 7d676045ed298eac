"""Which of very many covariates deserve more than a share in one ridge."""

import numpy as np
import scipy

_MOST_APART = 30
_SPECTRA = 0.95  # if the first components hold this much of the variance, they stand for the covariates
_ROUNDS = 3
_BY_CHANCE = 0.1  # the expected number of covariates that a round chooses, though they tell nothing


def most_apart(rows: int) -> int:
    """The number of covariates or components that may each have a variance of their own."""
    return min(_MOST_APART, max(rows // 3, 1))


def are_few(covariates: int, rows: int) -> bool:
    """True if each can have a variance and a curve of its own, and the fit still not follow the noise."""
    return covariates <= most_apart(rows // 2)


def are_spectra(singular_values: np.ndarray, rows: int, columns: int) -> bool:
    squares = np.square(singular_values)
    return bool(squares[: most_apart(min(rows, columns))].sum() > _SPECTRA * squares.sum())


def count_real_components(singular_values: np.ndarray, rows: int, columns: int) -> int:
    """The number of leading ones that stand above the noise.

    The others vary far more among the rows that made them than among new ones, so they would soak up the nugget. For
    spectra, the median component is noise. Otherwise the bound is that of independent columns (Marchenko and Pastur).
    """
    edge = np.sqrt(np.square(singular_values).sum()) * (rows**-0.5 + columns**-0.5)
    if are_spectra(singular_values, rows, columns):
        if len(singular_values) <= most_apart(rows):
            return len(singular_values)
        edge = min(2 * np.median(singular_values), singular_values[0] / 2)
    return min(most_apart(rows), int((singular_values > edge).sum()))


def most_telling(Z: np.ndarray, y: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The covariates that best explain y, each by a parabola in its own ranks (Fan and Lv, 2008).

    The best of very many would explain y by chance, and the fit would believe it. So each must pass Bonferroni's bound.
    Strong covariates hide weaker ones, so later rounds look at what the chosen ones leave.
    """
    used, y = owners >= 0, y.reshape(len(y), -1)
    present, index = np.unique(owners[used], return_inverse=True)
    line = unit_columns(scipy.stats.rankdata(Z[:, used], axis=0))
    bend = unit_columns(len(line) * line**2)
    bend = unit_columns(bend - line * (line * bend).sum(0))
    bound = scipy.stats.chi2.isf(_BY_CHANCE / len(present) / y.shape[1], np.bincount(index, 1 + bend.any(0)))
    chosen, left = np.zeros(len(present), bool), y
    for _ in range(_ROUNDS):
        ranks = unit_columns(scipy.stats.rankdata(left, axis=0))
        explained = (np.square(line.T @ ranks) + np.square(bend.T @ ranks)).max(1)
        excess = np.where(chosen, 0, len(y) * np.bincount(index, explained) - bound)
        best = np.argsort(-excess, kind="stable")[: most_apart(len(y)) - chosen.sum()]
        if not (excess[best] > 0).any():
            break
        chosen[best[excess[best] > 0]] = True
        design = np.c_[np.ones(len(y)), Z[:, used][:, chosen[index]], bend[:, chosen[index]]]
        left = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    return present[chosen]


def unit_columns(columns: np.ndarray) -> np.ndarray:
    """Centred, and with a norm of 1. A constant column becomes 0."""
    centred = columns - columns.mean(0)
    return centred / np.linalg.norm(centred, axis=0).clip(1e-6)
