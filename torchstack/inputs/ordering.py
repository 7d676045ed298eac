"""An order of the sites that depends neither on that of the rows, nor on the units or the rotation of the axes."""

import numpy as np


def outwards(points: np.ndarray) -> np.ndarray:
    """By Mahalanobis's distance from their centre. The ties of a grid break by position."""
    centred = (points - points.mean(0))[:, np.ptp(points, axis=0) > 0]
    centred = centred / centred.std(0)
    squares = (centred @ np.linalg.pinv(centred.T @ centred / len(points), 1e-9, hermitian=True) * centred).sum(1)
    keys = np.round(squares * 2**24)
    order = np.argsort(keys, kind="stable")
    repeats = np.diff(keys[order]) == 0
    places = np.flatnonzero(np.r_[repeats, False] | np.r_[False, repeats])
    tied = order[places]
    order[places] = tied[np.lexsort((*points[tied].T, keys[tied]))]
    return order


def own_axes(ordered: np.ndarray) -> np.ndarray:
    """Orthonormal ``[d, d]`` axes that turn with the map, from the last of some sites that are in such an order."""
    Q, R = np.linalg.qr(np.c_[ordered[::-1][: ordered.shape[1]].T, np.eye(ordered.shape[1])])
    return Q * np.where(R.diagonal() < 0, -1, 1)
