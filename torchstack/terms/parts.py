"""A term as an independent field, for drawing it."""

from collections.abc import Sequence
from functools import reduce

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..inputs import label_rows
from ..kernels import UNUSED_CONSTRAINT, Features, Part, correlate, features, independent_parts
from .factor import FormulaKernel
from .factors import SameStation

_APART = 100  # lengthscales between two stations, in the search for neighbours


class ProductKernel(Kernel):
    """Π_f kernels[f], each over its own run of consecutive columns."""

    dense = True

    def __init__(self, kernels: Sequence[Kernel], widths: list[int]) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.kernels, self.widths = nn.ModuleList(kernels), widths

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: bool) -> Tensor:
        each = zip(self.kernels, x1.split(self.widths, -1), x2.split(self.widths, -1), strict=True)
        return reduce(torch.mul, (correlate(*factor, diag) for factor in each))

    def neighbor_features(self, coords: Tensor) -> Features:
        def embed(x: Tensor) -> Tensor:
            return torch.cat([_features(*own) for own in zip(self.kernels, x.split(self.widths, -1), strict=True)], 1)

        return embed


def _features(kernel: Kernel, x: Tensor) -> Tensor:
    if _is(kernel, SameStation):
        return _APART * x.new_tensor(label_rows(x))[:, None]
    own = kernel.neighbor_coordinates(x) if isinstance(kernel, FormulaKernel) else None
    if own is not None and own.shape[1]:
        return own
    found = features(kernel, x)
    return (x - x[0]) @ found if isinstance(found, Tensor) else found(x)


def _is(kernel: Kernel, kind: type) -> bool:
    return isinstance(kernel, FormulaKernel) and isinstance(kernel.factor, kind)


def term_parts(factors: list[tuple[Kernel, Tensor]], variance: Tensor | None) -> list[Part]:
    """From each factor's kernel and columns. A factor that has loadings only scales the field that the others make."""
    fields, scales = [], [factors[0][1].new_ones(len(factors[0][1])) * (1 if variance is None else variance.sqrt())]
    for kernel, x in factors:
        loadings = kernel.loadings(x) if isinstance(kernel, FormulaKernel) else None
        if loadings is None:
            fields.append((kernel, x))
        else:
            scales = [scale * loading for scale in scales for loading in loadings.unbind(1)]
    if not fields:
        return [Part(None, torch.zeros_like(scales[0])[:, None], scales)]
    kernels, columns = zip(*fields, strict=True)
    if all(_is(kernel, SameStation) for kernel in kernels):
        parts = [Part(None, columns[0], [None])]
    elif len(kernels) == 1 and not isinstance(kernels[0], FormulaKernel):
        parts = independent_parts(kernels[0], columns[0])
    else:
        parts = [Part(ProductKernel(kernels, [x.shape[1] for x in columns]), torch.cat(columns, 1), [None])]
    return [
        part._replace(loadings=[s if x is None else s * x for x in part.loadings for s in scales]) for part in parts
    ]
