"""A file's bytes as an entry of a ``state_dict``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


class SavedBytes(Tensor):
    """A plain tensor to everything but ``torch.distributed.checkpoint``.

    That loads tensors in place, so a fresh module would need one of the saved size. It replaces other objects whole,
    and lets a subclass ask to be written as one of those.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def of(cls, content: bytes, device: torch.device) -> Tensor:
        values = torch.from_numpy(np.frombuffer(content, np.uint8).copy()).to(device)
        return values.as_subclass(cls) if type(values) is Tensor else values

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(MetadataIndex(name), WriteItemType.BYTE_IO)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """As a plain tensor, which loads with ``weights_only=True`` and without this package."""
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().as_subclass(SavedBytes)
