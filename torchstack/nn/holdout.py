"""The rows that training leaves alone, so that a head can tell how well its network predicts.

A row is chosen by a hash of its place. So every epoch, rank and later run agrees on it, with no list of rows to keep.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ..inputs import FEWEST_SITES, Observations, Place

_RANGE = 2**62
_MOST = 1000  # rows; so many fix an interval's width to about 2%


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
        self.readings = self.smallest  # the hashes of some such rows' y, which is never saved with the weights
        self.places_move: bool | None = None  # known from the first backward pass
        self.register_buffer("state", torch.zeros(2, dtype=torch.int64))

    def reset(self) -> None:
        self.state.zero_()
        self.smallest, self.readings, self.places_move = self.smallest[:0], self.readings[:0], None

    def find(self, data: Observations, training: bool = False) -> Tensor | None:
        """A mask of such rows, or None until a second step of training. The first sees every row."""
        if training and self.places_move is not None and not self.state[0]:
            self.state.copy_(self.state.new_tensor([int(self.share * _RANGE), self.places_move]))
        limit, by_reading = self.state.tolist()
        if not limit:
            return None
        found = _hashes(data.y if by_reading else data.column(Place.SPACE))
        if training:  # the limit only falls, so a row below it has always been left alone
            self.smallest = np.union1d(self.smallest, found[found < limit])[: _MOST + 1]
            if len(self.smallest) > _MOST:
                self.state[0] = limit = min(limit, int(self.smallest[-1]))
            self.readings = np.union1d(self.readings, _hashes(data.y)[found < limit])[:_MOST]
        elif len(self.readings) and not np.isin(self.smallest, found).any():
            self._refuse_moved(data)
        return torch.from_numpy(found < limit).to(data.y.device)

    def _refuse_moved(self, data: Observations) -> None:
        """Rows at none of training's places are new, unless they have its readings. Rounded ones match by chance."""
        own = _hashes(data.y)
        if len(np.unique(own)) == len(own) and np.isin(own, self.readings).sum() >= FEWEST_SITES:
            raise ValueError(
                "y has the readings of training, but coords has none of its places, so the head cannot tell which rows "
                "it left alone; give loss and condition the same units, or mark the rows that are new with unseen="
            )

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: object) -> None:
        state_dict.setdefault(prefix + "state", torch.zeros(2, dtype=torch.int64))  # a head that left no rows alone
        super()._load_from_state_dict(state_dict, prefix, *others)
