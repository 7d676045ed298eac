"""The conjugate algebra, once, for any solver and any batch of candidates.

It works on the columns M = [Z, r] of a `Regression`, whose coefficients are called u.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions import draw_gamma
from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import concatenate
from ..solvers import Products
from .prior import Regression


class Posterior(NamedTuple):
    """u | σ² ~ N(mean, σ² root root') and σ² ~ InverseGamma(shape, rate), with any leading dimensions.

    `misfit` is the weighted sum of squares that the trend leaves.
    """

    mean: Tensor
    root: Tensor
    shape: Tensor
    rate: Tensor
    misfit: Tensor


def update(regression: Regression, gram: Tensor, n: int | Tensor, rate: Tensor) -> Posterior:
    """The posterior given M'K⁻¹M from n observations, and the prior rate of σ². It is NaN if rounding defeats it."""
    total = gram + regression.prior_gram * ((rate / regression.shape)[..., None, None] if regression.absolute else 1)
    identity = torch.eye(total.shape[-1] - 1, dtype=total.dtype, device=total.device)
    factor, info = torch.linalg.cholesky_ex(total[..., :-1, :-1])
    root = torch.linalg.solve_triangular(factor, identity, upper=False).mT
    white = root.mT @ total[..., :-1, -1:]
    misfit = (total[..., -1, -1] - white.square().sum((-2, -1))).clamp_min(0).masked_fill(info != 0, math.nan)
    shape = regression.shape + regression.degrees_of_freedom(n) / 2
    rate = rate + misfit * (0 if regression.fixed else 0.5)
    return Posterior((root @ white)[..., 0], root, shape.expand_as(misfit), rate, misfit)


def log_marginal_likelihood(regression: Regression, logdet: Tensor, gram: Tensor, rate: Tensor) -> Tensor:
    """log p(y), with β, z and σ² integrated out. Under the default prior it is the restricted likelihood."""
    return log_evidence(regression, logdet, update(regression, gram, len(regression.columns), rate), rate)


def log_evidence(regression: Regression, logdet: Tensor, posterior: Posterior, rate: Tensor) -> Tensor:
    """`log_marginal_likelihood`, from the posterior."""
    n, shape = len(regression.columns), regression.shape
    logdet = logdet + regression.prior_logdet - 2 * posterior.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if regression.fixed:
        sill, scaled = rate / shape, n - regression.absolute * posterior.mean.shape[-1]
        return -(logdet + scaled * sill.log() + posterior.misfit / sill + n * math.log(math.tau)) / 2
    normaliser = shape * rate.log() - shape.lgamma() - posterior.shape * posterior.rate.log() + posterior.shape.lgamma()
    return normaliser - (logdet + n * math.log(math.tau)) / 2


def gram_root(posterior: Posterior) -> Tensor:
    """T, where TT' is the derivative of −2 log p(y) in M'K⁻¹M. Its last column makes the standardised residual."""
    residual = torch.cat([-posterior.mean, posterior.mean.new_ones(1)]) * (posterior.shape / posterior.rate).sqrt()
    return torch.column_stack([torch.nn.functional.pad(posterior.root, (0, 0, 0, 1)), residual])


def draw(posterior: Posterior, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """One σ² and one u from each posterior in the batch."""
    sill = posterior.rate / draw_gamma(posterior.shape, generator)
    noise = posterior.mean.new_empty(*posterior.mean.shape, 1).normal_(generator=generator)
    return sill, posterior.mean + sill.sqrt()[..., None] * (posterior.root @ noise)[..., 0]


def predictive(posterior: Posterior, offset: Tensor, direction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The Student t location and scale of offset + direction·u + N(0, σ² variance), for ``[B, m]`` offsets."""
    spread = variance.clamp_min(0) + (direction @ posterior.root).square().sum(-1)
    loc = offset + (direction @ posterior.mean[..., None])[..., 0]
    # A distribution needs a positive scale, even where the answer is certain.
    return loc, (spread * (posterior.rate / posterior.shape)[..., None]).clamp_min(torch.finfo(loc.dtype).tiny).sqrt()


class HeldOut(NamedTuple):
    """Each observation's Student t given the other folds, as ``[B, n]``, and the σ̂² and û ``[B, n, p]`` behind it."""

    df: Tensor
    error: Tensor
    scale: Tensor
    sill: Tensor
    mean: Tensor


def held_out(regression: Regression, products: Products, rate: Tensor, folds: Tensor | None) -> HeldOut:
    residual, variance = products.residual, products.variance
    assert residual is not None and variance is not None
    n = variance.shape[1]
    if folds is None:
        return _leave_one_out(regression, update(regression, products.gram, n, rate), residual, variance, rate)
    assert products.fold_gram is not None
    labels = folds.to(variance.device)
    by_fold = update(regression, products.fold_gram, n - folds.bincount().to(variance), rate[:, None])

    def predict(part: slice) -> HeldOut:
        own = Posterior(*(field[:, labels[part]] for field in by_fold))
        rows = residual[:, part, None]
        error, scale = predictive(own, rows[..., -1], -rows[..., :-1], variance[:, part, None])
        return HeldOut(2 * own.shape, error[..., 0], scale[..., 0], own.rate / own.shape, own.mean)

    size = batch_size(16 * len(residual) * residual.shape[-1] ** 2, residual.device)
    return concatenate(in_batches(predict, n, size), 1)


def _leave_one_out(
    regression: Regression, posterior: Posterior, residual: Tensor, variance: Tensor, rate: Tensor
) -> HeldOut:
    """Removing row i leaves the error α_i / Q_ii, with variance σ² / Q_ii."""
    solved = residual / variance[..., None]
    leverage = solved[..., :-1] @ posterior.root
    precision = variance.reciprocal() - leverage.square().sum(-1)
    alpha = solved[..., -1] - (solved[..., :-1] @ posterior.mean[..., None])[..., 0]
    lost = precision <= 0  # to rounding; the NaN that marks it comes last, so that it spoils no gradient
    precision = precision.masked_fill(lost, 1)
    error = alpha / precision
    shape = regression.shape + regression.degrees_of_freedom(variance.shape[1] - 1) / 2
    sill = (posterior.rate[:, None] - alpha * error / 2).maximum(rate[:, None]) / shape
    mean = posterior.mean[:, None] - (leverage * error[..., None]) @ posterior.root.mT
    return HeldOut(
        (2 * shape).expand_as(error), error.masked_fill(lost, math.nan), (sill / precision).sqrt(), sill, mean
    )
