"""A field as a sum of independent simpler ones."""

from collections.abc import Sequence
from typing import NamedTuple

from gpytorch.kernels import Kernel
from torch import Tensor


class Part(NamedTuple):
    """Σ_r loadings[r] z_r(coords), for independent fields z_r.

    Attributes:
        kernel: That of each z_r. None is white noise, with one value for each distinct row of `coords`.
        loadings: Each is ``[n]``, or None for 1.
    """

    kernel: Kernel | None
    coords: Tensor
    loadings: Sequence[Tensor | None]


def independent_parts(kernel: Kernel, coords: Tensor) -> list[Part]:
    """A kernel that is a sum says what its parts are. Any other is its own."""
    if hasattr(kernel, "independent_parts"):
        return kernel.independent_parts(coords)
    return [Part(kernel, coords, [None])]
