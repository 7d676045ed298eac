"""The joint distribution at some sites: a mixture of multivariate Student t distributions."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from ..runtime.derivatives import change_in
from ..runtime.modes import full_precision
from ..runtime.tensors import safe_sqrt
from .gamma import draw_gamma
from .mixtures import TorchDistribution
from .student import CERTAIN, read_value

_NORMAL = math.sqrt(CERTAIN) * 10  # degrees of freedom from which a t's log-gammas would cancel to rounding


def covariance_root(covariance: Tensor) -> Tensor:
    """Matrices S with SS' = covariance. Repeated sites and smooth kernels make that singular, which is no fault."""
    root, info = torch.linalg.cholesky_ex(covariance)
    if not info.any():
        return root
    values, vectors = torch.linalg.eigh(covariance.detach())
    roots = values.clamp_min(0).sqrt()[..., None, :]
    if not covariance.requires_grad:
        return vectors * roots
    # Autograd's pass through eigh divides by the gaps between eigenvalues. The symmetric root's divides by sums.
    sums, change = roots + roots.mT, vectors.mT @ change_in(covariance) @ vectors
    resolved = sums > roots[..., -1:] * torch.finfo(roots.dtype).eps ** 0.5
    return vectors * roots + vectors @ (change / sums.where(resolved, torch.inf))


class JointPosterior(TorchDistribution):
    """What `Stack.posterior` returns. Its event shape is ``[m]``, or ``[m, q]``, and it can be sampled in Pyro.

    It has ``mean``, ``variance``, ``stddev``, ``covariance_matrix``, ``log_prob``, ``sample`` and ``rsample``.

    Args:
        weights: ``[C]``.
        df: ``[..., C]``, greater than 2.
        loc: ``[..., C, k]``, for the k values of an event, site by site.
        scale_matrix: ``[..., C, k, k]``.

    Example:
        >>> joint = stack.posterior(new_coords, new_X, target="signal")
        >>> joint.covariance_matrix.shape, joint.log_prob(joint.rsample([3])).shape
        (torch.Size([5, 5]), torch.Size([3]))
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    has_rsample = True

    def __init__(self, weights: Tensor, df: Tensor, loc: Tensor, scale_matrix: Tensor, event_shape: Any) -> None:
        self.weights, self.df, self.loc, self.scale_matrix = weights, df, loc, scale_matrix
        super().__init__(df.shape[:-1], torch.Size(event_shape), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        fields = self.df, self.loc, self.scale_matrix
        df, loc, matrix = (x.expand(*batch_shape, *x.shape[len(self.batch_shape) :]) for x in fields)
        return type(self)(self.weights, df, loc, matrix, self.event_shape)

    def _mixed(self, values: Tensor) -> Tensor:
        return (self.weights[:, None] * values).sum(-2)

    def _as_events(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, self.event_shape)

    @property
    def mean(self) -> Tensor:
        return self._as_events(self._mixed(self.loc))

    @property
    @full_precision()
    def covariance_matrix(self) -> Tensor:
        """``[..., k, k]``. It includes the differences between the candidates' means."""
        apart = self.loc - self._mixed(self.loc)[..., None, :]
        within = (self.weights * self.df / (self.df - 2))[..., None, None] * self.scale_matrix
        return within.sum(-3) + apart.mT @ (self.weights[:, None] * apart)

    @property
    def variance(self) -> Tensor:
        return self._as_events(self.covariance_matrix.diagonal(dim1=-2, dim2=-1))

    @property
    def stddev(self) -> Tensor:
        return safe_sqrt(self.variance)

    @full_precision()
    def log_prob(self, value: Any) -> Tensor:
        """The joint log density."""
        factor, info = torch.linalg.cholesky_ex(self.scale_matrix)
        if info.any():
            raise ValueError(
                "the covariance is singular, as at repeated or very close sites, so there is no joint density; "
                'drop such sites, or use target="outcome"'
            )
        errors = read_value(value, self.loc).flatten(-len(self.event_shape))[..., None, :] - self.loc
        square = torch.linalg.solve_triangular(factor, errors[..., None], upper=False).square().sum((-2, -1))
        df, half = self.df.double(), errors.shape[-1] / 2
        peak = (df / 2 + half).lgamma() - (df / 2).lgamma() - half * (df / 2).log()
        peak = peak.where(df < _NORMAL, half * (half - 1) / df).to(square) - half * math.log(math.tau)
        each = (
            peak - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) - (self.df / 2 + half) * (square / self.df).log1p()
        )
        return (each + self.weights.log()).logsumexp(-1)

    @full_precision()
    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Joint draws, from torch's global generator. A change in the weights moves them all as it moves the mean."""
        count, (*batch, components, k) = math.prod(sample_shape), self.loc.shape
        uniform = torch.rand(*batch, 1, count, dtype=self.loc.dtype, device=self.loc.device)
        chosen = torch.bucketize(uniform, self.weights.detach().cumsum(0)[:-1])
        half, root = (
            self.df.detach().gather(-1, chosen[..., 0, :])[..., None, :] / 2,
            covariance_root(self.scale_matrix),
        )
        noise = self.loc.new_empty(*batch, k, count).normal_() * (half / draw_gamma(half)).sqrt()
        draws = (change_in(self.weights)[:, None] * self.loc.detach()).sum(-2)[..., None]
        for c in range(components):
            draws = draws + (self.loc[..., c, :, None] + root[..., c, :, :] @ noise) * (chosen == c)
        return draws.movedim(-1, 0).reshape(*sample_shape, *batch, *self.event_shape)

    def __repr__(self) -> str:
        return f"JointPosterior(batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)})"
