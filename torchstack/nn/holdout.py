"""The rows that training leaves alone, so that a head can tell how well its network predicts.

A row is chosen by a hash of its place. So every epoch, rank and later run agrees on it, with no list of rows to keep.
"""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from ..inputs import Observations, Place

_RANGE = 2**62
_MOST = 1000  # rows; so many fix an interval's width to about 2%
_SAME_ROW = 1e-3  # of the data's extent, which allows for coordinates in float32


def _hashes(values: Tensor) -> np.ndarray:
    """One for each row, by SplitMix64 on its values in float32, which a loader may well have rounded them to."""
    bits = (values.detach().reshape(len(values), -1).float() + 0).cpu().numpy().view(np.uint32).astype(np.uint64)
    state = np.zeros(len(bits), np.uint64)
    for column in bits.T:
        state = state + column + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(2)).astype(np.int64)


class _Trained:
    """Some rows of training, each as its place and its reading, and the extent of them all."""

    def __init__(self) -> None:
        self.rows = self.ends = np.zeros((0, 0))

    def add(self, data: Observations) -> None:
        rows = _table(data)
        if rows.shape[1] != self.rows.shape[1]:
            self.rows = self.ends = rows[:0]
        if len(self.rows) < _MOST:
            self.rows = np.unique(np.r_[self.rows, rows[:_MOST]], axis=0)
        self.ends = np.quantile(np.r_[self.ends, rows], [0, 1], axis=0)

    def are_in(self, data: Observations) -> bool:
        """True if these are its rows in any units; or some of them with the same readings, unless those are rounded."""
        rows, space = _table(data), data.schema.space
        if rows.shape[1] != self.rows.shape[1]:
            return False
        readings = _hashes(data.y)
        is_known = np.isin(readings, _hashes(torch.from_numpy(self.rows[:, space:])))
        if len(np.unique(readings)) == len(readings) and is_known.sum() >= min(len(rows), len(self.rows)) / 2:
            return True
        theirs, ours = _in_unit_box(rows, rows), _in_unit_box(self.rows, self.ends)
        return bool(KDTree(theirs).query(ours)[0].max() < _SAME_ROW)


def _table(data: Observations) -> np.ndarray:
    return torch.column_stack([data.column(Place.SPACE), data.y]).detach().cpu().double().numpy()


def _in_unit_box(rows: np.ndarray, extent: np.ndarray) -> np.ndarray:
    return (rows - extent.min(0)) / np.ptp(extent, axis=0).clip(1e-300)


class Holdout(nn.Module):
    """A share of the places, which falls so that at most about a thousand are left alone.

    Attributes:
        state: The hash below which a row is left alone, which is 0 until training starts; and 1 if the network moves
            the places, so that the readings are hashed instead.
    """

    state: Tensor

    def __init__(self, share: float) -> None:
        super().__init__()
        if not 0 <= share <= 0.5:
            raise ValueError(f"holdout must be a share from 0 to 0.5; got {share}")
        self.share, self.smallest = share, np.zeros(0, np.int64)
        self.trained = _Trained()  # it holds readings, so it is never saved
        self.places_move: bool | None = None  # known from the first backward pass
        self.register_buffer("state", torch.zeros(2, dtype=torch.int64))

    def reset(self) -> None:
        self.state.zero_()
        self.smallest, self.trained, self.places_move = self.smallest[:0], _Trained(), None

    def find(self, data: Observations, training: bool = False) -> Tensor | None:
        """A mask of such rows, or None until a second step of training. The first sees every row."""
        if training and self.places_move is not None and not self.state[0]:
            self.state.copy_(self.state.new_tensor([int(self.share * _RANGE), self.places_move]))
        if training and self.share:
            self.trained.add(data)
        limit, by_reading = self.state.tolist()
        if not limit:
            return None
        found = _hashes(data.y if by_reading else data.column(Place.SPACE))
        if training:  # the limit only falls, so a row below it has always been left alone
            self.smallest = np.union1d(self.smallest, found[found < limit])[: _MOST + 1]
            if len(self.smallest) > _MOST:
                self.state[0] = limit = min(limit, int(self.smallest[-1]))
        elif not np.isin(self.smallest, found).any() and self.trained.are_in(data):
            raise ValueError(
                "these are the rows of training in other units, so the head cannot tell which of them it left alone; "
                "give loss and condition the same units, or mark the rows that are new with unseen="
            )
        return torch.from_numpy(found < limit).to(data.y.device)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"trained": _Trained()}

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: object) -> None:
        state_dict.setdefault(prefix + "state", torch.zeros(2, dtype=torch.int64))  # a head that left no rows alone
        super()._load_from_state_dict(state_dict, prefix, *others)
