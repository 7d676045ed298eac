"""Quick fits of the trend alone, which ignore space."""

import numpy as np
import torch
from torch import Tensor

from ..runtime.threads import one_numpy_thread
from .observations import Observations

_PENALTIES = np.geomspace(1e-8, 100, 31)  # as shares of the largest eigenvalue


def trend_residuals(data: Observations, values: Tensor) -> np.ndarray:
    """Those of values at the data's rows, from least squares on columns that are scaled so as to cost no digits.

    A trend that is shrunk may have more columns than rows, so it gets the leave-one-out errors of a ridge.
    """
    columns = torch.column_stack([data.sites.X, values]).detach().cpu().double().numpy()
    if data.schema.intercept:
        columns = columns - columns.mean(0)
    X, y = np.hsplit(columns, [data.sites.X.shape[1]])
    X = X / np.linalg.norm(X, axis=0).clip(1e-300)
    if data.schema.trend == "linear":
        return (y - X @ np.linalg.lstsq(X, y, rcond=None)[0]).reshape(values.shape)
    return _ridge_errors(X, y, data.schema.intercept).reshape(values.shape)


@one_numpy_thread()
def _ridge_errors(X: np.ndarray, y: np.ndarray, intercept: bool) -> np.ndarray:
    """For each column of y, under the penalty that makes them smallest."""
    values, vectors = principal_components(X)
    if len(values) == 0:
        return y
    U = X @ vectors / values
    kept = values[:, None] ** 2 / (values[:, None] ** 2 + _PENALTIES * values[0] ** 2)
    free = (1 - intercept / len(X) - np.square(U) @ kept).clip(1e-12)
    best = []
    for outcome in y.T:
        errors = (outcome[:, None] - U @ (kept * (outcome @ U)[:, None])) / free
        best.append(errors[:, np.square(errors).sum(0).argmin()])
    return np.column_stack(best)


def principal_components(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of X, the largest first, and its right singular vectors. The negligible are left out.

    They come from the smaller cross-product, which is several times as fast as a decomposition of X itself.
    """
    is_wide = X.shape[1] > len(X)
    squares, vectors = np.linalg.eigh(X @ X.T if is_wide else X.T @ X)
    kept = np.flatnonzero(squares > 1e-11 * squares.max(initial=0))[::-1]
    values = np.sqrt(squares[kept])
    return values, X.T @ vectors[:, kept] / values if is_wide else vectors[:, kept]


def null_space(X: np.ndarray) -> np.ndarray:
    """``[p − rank, p]``, the combinations of the columns that vanish."""
    if X.shape[1] == 0:
        return np.zeros((0, 0))
    _, values, vectors = np.linalg.svd(np.linalg.qr(X / np.linalg.norm(X, axis=0).clip(1e-300), mode="r"))
    return vectors[(values > 1e-12).sum() :]


def empty_levels(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """For each level of a flat factor that no row has, two rows of length p. Some rows of a fit may lack a level.

    The first is the change in β that raises that level alone by 1. The second gives its effect less the rows' mean.
    """
    schema, X = data.schema, data.flat_design.detach().cpu().double().numpy()
    raises, contrasts, identity = [], [], np.eye(X.shape[1])
    for name in schema.covariates.levels if schema.trend == "linear" else ():
        dummies = identity[list(schema.positions[name])]
        counts = X.sum(0) @ dummies.T
        mean = counts @ dummies / len(X)
        raises += list(dummies[counts == 0])
        contrasts += list(dummies[counts == 0] - mean)
        if schema.intercept and counts.sum() == len(X):  # the reference
            raises.append(identity[0] - dummies.sum(0))
            contrasts.append(-mean)
    return np.reshape(raises, (len(raises), X.shape[1])), np.reshape(contrasts, (len(raises), X.shape[1]))
