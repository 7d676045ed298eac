"""A prediction as a table in a notebook."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from ..markup import Column, abridged_table, for_notebook, write_number

if TYPE_CHECKING:
    from .mixtures import Mixture

_MOST_ROWS = 20


@torch.no_grad()
def as_html(prediction: "Mixture") -> str:
    """A row for each element of the batch, labelled by its index."""
    shape = tuple(prediction.batch_shape)

    def columns_at(rows: np.ndarray) -> list[Column]:
        some = prediction._rows(torch.from_numpy(rows).to(prediction.weights.device))
        labels = [", ".join(map(str, np.unravel_index(row, shape))) for row in rows]
        if (scheme := getattr(some, "scheme", None)) is not None:
            each = zip(scheme.names, some.mean.unbind(-1), strict=True)
        else:
            values = some.mean, some.stddev, *some.quantiles([0.025, 0.5, 0.975])
            each = zip(["mean", "stddev", "2.5%", "median", "97.5%"], values, strict=True)
        return [Column("", labels, True), *(Column(name, list(map(write_number, x.tolist()))) for name, x in each)]

    size = f", shape {list(shape)}" * bool(shape)
    return for_notebook(abridged_table(prediction.batch_shape.numel(), _MOST_ROWS, columns_at, prediction.name + size))
