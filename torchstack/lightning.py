"""A head in Lightning's training loop. It needs the ``lightning`` extra."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from .nn import StackHead
from .runtime.extras import needs_extra
from .runtime.tensors import concatenate

with needs_extra("lightning", "lightning"):
    from lightning.pytorch import Callback, LightningModule, Trainer

__all__ = ["ConditionHead"]


class ConditionHead(Callback):
    """Conditions a module's one `StackHead` before it validates, tests or predicts, if the head needs that.

    Args:
        batches: All the training rows, as a loader or a list of batches. Under DDP, every rank must have them all.
        rows: From the module and a batch to the arguments of ``condition``: a tuple of the coordinates, y and the
            features, or a dict by name.

    Example:
        >>> callback = ts.lightning.ConditionHead([(coords, y, X)], lambda model, x: (x[0], x[1], model.network(x[2])))
    """

    def __init__(self, batches: Iterable[Any], rows: Callable[[Any, Any], Any]) -> None:
        if iter(batches) is batches:
            raise TypeError("batches must be a loader or a list, since a second pass would find an iterator empty")
        self.batches, self.rows = batches, rows

    def _condition(self, trainer: Trainer, pl_module: LightningModule) -> None:
        heads = [part for part in pl_module.modules() if isinstance(part, StackHead)]
        if len(heads) != 1:
            raise ValueError(f"ConditionHead needs a module with one StackHead; this has {len(heads)}")
        if heads[0].is_ready:
            return
        modes = {part: part.training for part in pl_module.modules()}
        pl_module.eval()
        with torch.no_grad():
            found = [self.rows(pl_module, trainer.strategy.batch_to_device(batch)) for batch in self.batches]
            named = [
                x if isinstance(x, dict) else dict(zip(("coords", "y", "features"), x, strict=False)) for x in found
            ]
            whole = concatenate([tuple(batch.values()) for batch in named])
            heads[0].condition(**dict(zip(named[0], whole, strict=True)))
        for part, mode in modes.items():
            part.training = mode

    on_validation_start = on_test_start = on_predict_start = on_train_end = _condition
