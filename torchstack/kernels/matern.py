"""The Matérn correlation, with one scale and with two, as GPyTorch kernels."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ..inputs import as_number, as_tensor
from ..runtime.derivatives import change_in
from .bessel import effective_argument, matern, matern_at
from .distance import Distances
from .parameters import UNUSED_CONSTRAINT, Positives, register


class Matern(Positives, Kernel):
    """The Matérn correlation (φd)^ν K_ν(φd) / (2^(ν−1) Γ(ν)), for any smoothness ν > 0.

    Give exactly one of the three scales; all three can then be read and set. Parameters are float64, and frozen
    until ``requires_grad_()``. An argument that is a tensor with ``requires_grad`` receives gradients, ν included.

    Args:
        nu: The smoothness ν.
        decay: φ.
        effective_range: The distance at which the correlation is 0.05.
        lengthscale: √(2ν)/φ, as in GPyTorch and scikit-learn.
        anisotropy: A ``[d, d]`` matrix A. The distance between s and t becomes the length of (s − t)A.
        active_dims: The columns of the coordinates that the kernel sees.
        lengthscale_prior: As in GPyTorch. The head's loss adds it, and a fit takes the value as it stands.
        lengthscale_constraint: As in GPyTorch. It is kept as the same bounds on the decay.

    Example:
        >>> kernel = ts.Matern(0.5, effective_range=300)
        >>> round(kernel.lengthscale.item(), 1)
        100.1
    """

    is_stationary = True
    positives = ("decay",)
    raw_decay: Tensor
    anisotropy: Tensor | None

    def __init__(
        self,
        nu: float | Tensor,
        *,
        decay: float | Tensor | None = None,
        effective_range: float | Tensor | None = None,
        lengthscale: float | Tensor | None = None,
        anisotropy: Any = None,
        active_dims: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        columns = None if active_dims is None else torch.tensor(active_dims, device="cpu")
        super().__init__(active_dims=columns, lengthscale_constraint=UNUSED_CONSTRAINT)
        smoothness = as_number(nu, "nu")
        self.nu = smoothness if smoothness.requires_grad else smoothness.item()
        scales = {"decay": decay, "effective_range": effective_range, "lengthscale": lengthscale}
        given = [(name, value) for name, value in scales.items() if value is not None]
        if len(given) != 1:
            raise ValueError(f"Matern takes exactly one of decay, effective_range and lengthscale; got {len(given)}")
        self.register_positive("decay", self._log_decay(*given[0]), self._on_decay(lengthscale_constraint))
        self.register_own_prior("lengthscale", lengthscale_prior)
        if anisotropy is None:
            self.anisotropy = None
        else:
            matrix = as_tensor(anisotropy, "anisotropy")
            if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
                raise ValueError(f"anisotropy must be a [d, d] matrix; got shape {list(matrix.shape)}")
            register(self, "anisotropy", matrix)

    def _on_decay(self, lengthscales: Interval | None) -> Interval | None:
        if lengthscales is None:
            return None
        ends = torch.stack([lengthscales.upper_bound, lengthscales.lower_bound]).double().clamp_min(0)
        low, high = (self._times_decay("lengthscale") / ends).tolist()
        return GreaterThan(low) if high == torch.inf else Interval(low, high)

    def _log_decay(self, name: str, value: float | Tensor) -> Tensor:
        number = as_number(value, name)
        if name == "decay":
            return number.log()
        return (self._times_decay(name) / number).log()

    def _times_decay(self, name: str) -> float | Tensor:
        """The named length multiplied by φ, which depends on ν alone."""
        if name == "lengthscale":
            return (2 * self.nu) ** 0.5
        if not isinstance(self.nu, Tensor):
            return effective_argument(self.nu)
        # The root moves with ν by −(∂R/∂ν) / (∂R/∂x), and ∂R/∂x is a central difference.
        root = effective_argument(self.nu.item())
        below, at, above = matern(self.nu.new_tensor([1 - 1e-5, 1, 1 + 1e-5]) * root, self.nu)
        return root - change_in(at) * 2e-5 * root / (above - below).detach()

    @property
    def decay(self) -> Tensor:
        """φ, in inverse units of the coordinates."""
        return self.positive("decay")

    @decay.setter
    def decay(self, value: float | Tensor) -> None:
        self.set_log("decay", self._log_decay("decay", value))

    @property
    def effective_range(self) -> Tensor:
        """The distance at which the correlation is 0.05."""
        return self._times_decay("effective_range") / self.decay

    @effective_range.setter
    def effective_range(self, value: float | Tensor) -> None:
        self.decay = self._log_decay("effective_range", value).exp()

    @property
    def lengthscale(self) -> Tensor:
        """√(2ν)/φ."""
        return self._times_decay("lengthscale") / self.decay

    @lengthscale.setter
    def lengthscale(self, value: float | Tensor) -> None:
        self.decay = self._log_decay("lengthscale", value).exp()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """An isotropic kernel's state fills any proposal, though each has an anisotropy."""
        if self.anisotropy is not None and prefix + "raw_decay" in state_dict:
            identity = torch.ones_like(self.anisotropy[0]).diag()
            state_dict.setdefault(prefix + "anisotropy", identity)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False) -> Tensor:
        return correlate_matern(self, _read_sites(x1, x2, diag, last_dim_is_batch))

    def __repr__(self) -> str:
        shape = ""
        if self.anisotropy is not None:
            stretch = torch.linalg.svdvals(self.anisotropy.detach())
            stretch = stretch[: max(int(self.anisotropy.any(1).sum()), 1)]  # an axis that it ignores is no direction
            shape = f", anisotropy {stretch[0] / stretch[-1]:.3g}:1"
        nu = self.nu.item() if isinstance(self.nu, Tensor) else self.nu
        return f"Matern(nu={nu:.3g}, decay={self.decay.item():.4g}{shape})"


def _read_sites(x1: Tensor, x2: Tensor, diag: bool, last_dim_is_batch: bool) -> Distances:
    if last_dim_is_batch:
        raise ValueError("Matern does not support last_dim_is_batch; use one kernel a column, with active_dims")
    return Distances(x1, x2, diag)


def is_isotropic_matern(kernel: Kernel) -> TypeGuard[Matern]:
    return type(kernel) is Matern and kernel.anisotropy is None and kernel.active_dims is None


class TwoScale(Kernel):
    """``share`` of a short-range Matérn, and the rest an exponential with the same anisotropy, so R(s, s) = 1."""

    is_stationary = True
    batch_shape = torch.Size()  # GPyTorch's property would import SymPy, which takes longer than a small fit
    raw_long_decay: Tensor
    raw_share: Tensor

    def __init__(self, short: Matern, long_decay: float | Tensor, share: float | Tensor) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.short = short
        register(self, "raw_long_decay", as_number(long_decay, "long_decay").log())
        register(self, "raw_share", as_number(share, "share").logit())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False) -> Tensor:
        return correlate_matern(self, _read_sites(x1, x2, diag, last_dim_is_batch))

    def __repr__(self) -> str:
        share, decay = self.raw_share.sigmoid().item(), self.raw_long_decay.exp().item()
        return f"{share:.2f} {self.short} + {1 - share:.2f} Exponential(decay={decay:.4g})"


def is_plain_matern(kernel: Kernel) -> TypeGuard[Matern | TwoScale]:
    """True for either kernel over all the columns. A subclass may compute something else."""
    return type(kernel) in (Matern, TwoScale) and kernel.active_dims is None


def correlate_matern(kernel: Matern | TwoScale, sites: Distances) -> Tensor:
    """The values of either kernel, from any distances that the sites already have."""
    if isinstance(kernel, Matern):
        distance = sites.distance(kernel.anisotropy)
        return matern_at(distance, kernel.decay.to(distance), kernel.nu)
    long = matern_at(sites.distance(kernel.short.anisotropy), kernel.raw_long_decay.exp().to(sites.x1), 0.5)
    if long.requires_grad:  # its backward pass needs its own values
        long = long.clone()
    return long.lerp_(correlate_matern(kernel.short, sites), kernel.raw_share.sigmoid().to(long))
