"""Rows that are equal."""

import numpy as np
from torch import Tensor


def label_rows(rows: Tensor | np.ndarray) -> np.ndarray:
    """Labels 0, 1, … that are equal for equal rows of an ``[n, d]`` table, in order of first appearance."""
    table = rows.detach().cpu().numpy() if isinstance(rows, Tensor) else rows
    if len(np.unique(table[:, 0])) == len(table):  # the usual case, at a tenth of the cost
        return np.arange(len(table))
    order = np.lexsort(table.T)
    starts = np.r_[True, (table[order[1:]] != table[order[:-1]]).any(1)]
    labels = np.empty(len(table), np.int64)
    labels[order] = order[starts].argsort().argsort()[starts.cumsum() - 1]
    return labels


def first_rows(rows: Tensor | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first appears, and the labels of `label_rows`."""
    labels = label_rows(rows)
    return np.unique(labels, return_index=True)[1], labels
