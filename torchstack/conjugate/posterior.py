"""The conjugate algebra, once, for any solver and any batch of candidates.

It works on the columns M = [Z, r] of a `Regression`, whose coefficients are called u. There are q outcomes, and q is
the last dimension even when it is 1. Their covariance Σ is inverse Wishart, with each σ² on its diagonal distributed as
if its outcome were alone. See Zhang, Tang and Banerjee (2025), section 2, and docs/method.md.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions import draw_gamma
from ..solvers import Products
from .regression import Regression

_FEW_COLUMNS = 16  # with more, a copy of the root for each draw takes too much memory


class Posterior(NamedTuple):
    """For each outcome, u | σ² ~ N(mean, σ² root root') and σ² ~ InverseGamma(shape, rate).

    After any leading dimensions, `mean` is ``[p, q]``, `root` ``[p, p]``, `shape` ``[1]``, and `rate` ``[q]``, as is
    `misfit`, the weighted sum of squares that the trend leaves.
    """

    mean: Tensor
    root: Tensor
    shape: Tensor
    rate: Tensor
    misfit: Tensor


def _prior_scale(regression: Regression, rate: Tensor) -> Tensor | float:
    return (rate / regression.shape)[..., None] if regression.absolute else 1.0


def update(regression: Regression, gram: Tensor, n: int | Tensor, rate: Tensor) -> Posterior:
    """The posterior given M'K⁻¹M from n observations, and the prior rate of σ². It is NaN if rounding defeats it.

    With the prior's rows added to that matrix, and its blocks called A (p × p), c (p × q) and d (q):

        mean = A⁻¹c      root root' = A⁻¹      misfit = d − c'A⁻¹c      shape = a + n / 2      rate = b + misfit / 2
    """
    p, prior = regression.width, regression.prior_gram
    design, cross = regression.split(gram[..., :p, :] + prior[..., :p, :] * _prior_scale(regression, rate))
    squares, prior_squares = (x.diagonal(dim1=-2, dim2=-1)[..., None, p:] for x in (gram, prior))
    squares = squares + prior_squares * _prior_scale(regression, rate)
    factor, info = torch.linalg.cholesky_ex(design)
    root = torch.linalg.solve_triangular(factor, torch.eye(p, dtype=gram.dtype, device=gram.device), upper=False).mT
    white = root.mT @ cross
    misfit = (squares[..., 0, :] - white.square().sum(-2)).clamp_min(0).masked_fill(info[..., None] != 0, math.nan)
    shape = regression.shape + regression.degrees_of_freedom(n) / 2
    rate = rate + misfit * (0 if regression.fixed else 0.5)
    return Posterior(root @ white, root, shape.expand_as(info)[..., None], rate, misfit)


def rate_matrix(regression: Regression, gram: Tensor, posterior: Posterior) -> Tensor:
    """``[..., q, q]``, half the scale matrix of Σ. Its diagonal is the posterior's rate."""
    p, q = regression.width, posterior.rate.shape[-1]
    total = gram[..., -q:, :] + regression.prior_gram[..., -q:, :]
    matrix = (total[..., p:] - total[..., :p] @ posterior.mean) / 2
    return matrix.diagonal_scatter(posterior.rate, 0, -2, -1)


def log_marginal_likelihood(regression: Regression, products: Products, posterior: Posterior, rate: Tensor) -> Tensor:
    """log p(y), with β, z and Σ integrated out. Under the default prior it is the restricted likelihood."""
    gram = products.gram
    alone, q = log_evidence(regression, products.logdet, posterior, rate), posterior.rate.shape[-1]
    if q == 1:
        return alone
    # The joint density over the product of the outcomes' own.
    factor, info = torch.linalg.cholesky_ex(rate_matrix(regression, gram, posterior))
    halves, before, after = torch.arange(q, device=gram.device).to(gram) / 2, regression.shape, posterior.shape
    terms = (after + halves).lgamma() - after.lgamma() - (before + halves).lgamma() + before.lgamma()
    terms = terms + halves[-1] * rate.log() + after * posterior.rate.log()
    terms = terms - 2 * (after + halves[-1]) * factor.diagonal(dim1=-2, dim2=-1).log()
    return (alone + terms.sum(-1)).masked_fill(info != 0, math.nan)


def log_evidence(regression: Regression, logdet: Tensor, posterior: Posterior, rate: Tensor) -> Tensor:
    """The sum of each outcome's own log p(y), from the posterior."""
    n, shape = regression.n if regression.counts is None else regression.counts[:, None], regression.shape
    logdet = logdet + regression.prior_logdet - 2 * posterior.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if regression.fixed:
        sill, scaled = rate / shape, n - regression.absolute * regression.flat_width
        own = -(scaled * sill.log() + posterior.misfit / sill) / 2
    else:
        own = shape * rate.log() - shape.lgamma() - posterior.shape * posterior.rate.log() + posterior.shape.lgamma()
    return (own - (logdet[..., None] + n * math.log(math.tau)) / 2).sum(-1)


def gram_root(posterior: Posterior) -> Tensor:
    """T, where TT' is the derivative of −2 log p(y) in M'K⁻¹M, for one outcome.

    Its last column makes the standardised residual.
    """
    residual = torch.cat([-posterior.mean, posterior.mean.new_ones(1, 1)]) * (posterior.shape / posterior.rate).sqrt()
    return torch.cat([torch.nn.functional.pad(posterior.root, (0, 0, 0, 1)), residual], 1)


def draw_covariance(shape: Tensor, factor: Tensor, generator: torch.Generator) -> Tensor:
    """``[count, q, q]`` roots of Σ, by Bartlett's decomposition, from shapes and Cholesky factors of `rate_matrix`."""
    q = factor.shape[-1]
    bartlett = draw_gamma(shape + torch.arange(q - 1, -1, -1, device=shape.device) / 2, generator).sqrt().diag_embed()
    if q > 1:
        bartlett = bartlett + torch.empty_like(bartlett).normal_(generator=generator).tril_(-1) / math.sqrt(2)
    return torch.linalg.solve_triangular(bartlett.mT, factor, upper=True, left=False)


def draw_coefficients(
    posterior: Posterior, covariance_root: Tensor, generator: torch.Generator, chosen: Tensor | None = None
) -> Tensor:
    """One u for each Σ: from each posterior in the batch, or else from the `chosen` ones."""
    noise = posterior.mean.new_empty(len(covariance_root), *posterior.mean.shape[1:]).normal_(generator=generator)
    noise = noise @ covariance_root.mT
    if chosen is None:
        return posterior.mean + posterior.root @ noise
    if posterior.root.shape[-1] <= _FEW_COLUMNS:
        return posterior.mean[chosen] + posterior.root[chosen] @ noise
    u = posterior.mean[chosen]
    for g in chosen.unique().tolist():
        rows = (chosen == g).nonzero()[:, 0]
        u = u.index_add(0, rows, torch.einsum("ij,njq->niq", posterior.root[g], noise[rows]))
    return u


def predictive(posterior: Posterior, offset: Tensor, direction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The Student t location and scale of offset + direction·u + N(0, σ² variance), for ``[B, m, q]`` offsets."""
    spread = variance.clamp_min(0) + (direction @ posterior.root).square().sum(-1)
    loc = offset + direction @ posterior.mean
    square = spread[..., None] * (posterior.rate / posterior.shape)[..., None, :]
    # A distribution needs a positive scale, even where the answer is certain.
    return loc, square.clamp_min(torch.finfo(loc.dtype).tiny).sqrt()
