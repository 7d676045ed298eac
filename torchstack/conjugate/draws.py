"""What joint draws return."""

from typing import Any, NamedTuple, Self

from torch import Tensor


class _Fields(NamedTuple):
    candidate: Tensor
    coefficients: Tensor
    sill: Tensor
    nugget: Tensor
    latent: Tensor
    outcome: Tensor


class Draws(_Fields):
    """Joint posterior draws, as a named tuple. Row j of every field belongs to the same draw.

    With several outcomes, all but `candidate` have a last dimension of q.

    Attributes:
        candidate: ``[num_draws]``, an index into the stack's candidates.
        coefficients: ``[num_draws, p]``.
        sill: ``[num_draws]``.
        nugget: ``[num_draws]``.
        latent: ``[num_draws, m]``.
        outcome: ``[num_draws, m]``.
        signal: ``[num_draws, m]``, x'β + z, without the nugget. It is read by name only, so the tuple unpacks into
            the six above.

    Example:
        >>> stack.sample(100, new_coords, new_X).signal.shape
        torch.Size([100, 5])
    """

    signal: Tensor

    def _replace(self, **changes: Any) -> Self:
        signal = {"signal": changes.pop("signal")} if "signal" in changes else vars(self)
        result = super()._replace(**changes)
        vars(result).update(signal)
        return result
