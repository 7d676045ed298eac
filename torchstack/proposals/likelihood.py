"""The restricted likelihood of a form, with its gradient and average information in closed form.

It is a product over blocks, each conditional on some earlier sites. With L the Cholesky factor of a block, the rows W
of L⁻¹ that belong to its own sites whiten them. β and σ² are integrated out.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import expit
from torch import Tensor

from ..conjugate import Regression, posterior
from ..kernels import Distance
from ..solvers import Pool, take
from .blocks import blocks
from .forms import Form


class Evaluation(NamedTuple):
    """Minus the log likelihood, its derivatives in the order of the form's values, the residuals' kurtosis, and σ̂²."""

    loss: float
    gradient: np.ndarray
    information: np.ndarray
    kurtosis: float
    sill: float


class Likelihood:
    """For pooled sites of unit spread, in blocks that are compact under a given anisotropy."""

    def __init__(self, groups: Pool, regression: Regression, anisotropy: np.ndarray) -> None:
        sites, self.regression, self.repeats = groups.sites, regression, groups.repeats
        points = sites.coords.cpu().numpy() @ anisotropy
        spacing = KDTree(points).query(points, 2)[0][:, 1]
        # Variation at scales that the sites do not resolve is noise, and must not be interpolated.
        self.highest_decay = -math.log(np.quantile(spacing[spacing > 0], 0.25)) if spacing.any() else math.inf
        found = blocks(points)
        index, self.own = (torch.from_numpy(x).to(sites.coords.device) for x in found)
        self.points, self.noise = take(sites.coords, index), take(sites.relative_noise, index)
        self.points = self.points - self.points.mean(1, keepdim=True)
        self.columns, within = take(groups.mean(regression.columns), index), groups.within(regression.columns)
        self.within, self.n = within.mT @ within, len(within)
        self.identity = torch.eye(index.shape[1], dtype=within.dtype, device=within.device)

    def __call__(self, form: Form) -> Evaluation | None:
        """None if the form cannot be factorised."""
        regression, noise_ratio, d = self.regression, math.exp(form["noise_ratio"]), self.points.shape[-1]
        points = self.points @ self.points.new_tensor(form.anisotropy(d))
        K, slopes, radial = _correlation(form, Distance.apply(points, points))
        K.diagonal(dim1=1, dim2=2).add_(self.noise, alpha=noise_ratio)
        factor, info = torch.linalg.cholesky_ex(K)
        inverse = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        W, all_white = inverse * self.own[..., None], inverse @ self.columns
        white = all_white * self.own[..., None]
        rows, within = white.flatten(0, 1), self.within / noise_ratio
        logdet = 2 * (factor.diagonal(dim1=1, dim2=2).log() * self.own).sum() + self.repeats * form["noise_ratio"]
        gram = rows.mT @ rows + within
        fit = posterior.update(regression, gram, self.n, regression.rate)
        # In units of the prior's rate, the loss does not depend on the units of y.
        loss = -posterior.log_evidence(regression, logdet, fit, regression.rate)
        loss = loss - (fit.shape - regression.shape) * regression.rate.log()

        T = posterior.gram_root(fit)
        residual = T[:, -1]
        mine, given = W.mT @ (white @ T), inverse.mT @ ((all_white - white) @ T)
        # The derivative of twice the loss in K, which only ever meets symmetric matrices.
        pull = (W.mT @ W).baddbmm_(mine, (mine + 2 * given).mT, alpha=-1)
        probe = (
            mine[..., -1:] + math.sqrt(2) * given[..., -1:]
        )  # a conditional mean informs twice as much as a variance

        spent = (T * (within @ T)).sum()
        noise = noise_ratio * self.noise
        terms = {
            "noise_ratio": ((pull.diagonal(dim1=1, dim2=2) * noise).sum() + self.repeats - spent, noise * probe[..., 0])
        }
        terms |= {name: (pull.flatten() @ slope.flatten(), (slope @ probe)[..., 0]) for name, slope in slopes.items()}
        if form.stretches:
            found = _stretch_terms(points, radial, pull, probe, points.new_tensor(form.metric_slopes(d)))
            terms |= dict(zip(form.stretches, zip(*found, strict=True), strict=True))
        gradient, pushed = (torch.stack(x, -1) for x in zip(*(terms[name] for name in form.values), strict=True))

        # What β and σ² can mimic carries no information.
        scores = (W @ pushed).flatten(0, 1)
        is_noise = scores.new_tensor([name == "noise_ratio" for name in form.values])
        scatter = residual @ within @ residual
        mimicked = (rows @ T).mT @ scores + (T.mT @ within @ residual)[:, None] * is_noise
        mimicked[-1] /= (2 * fit.shape).sqrt()
        information = scores.mT @ scores + scatter * torch.diag(is_noise) - mimicked.mT @ mimicked
        errors = (mine + given)[..., -1].square() / inverse.square().sum(1) * self.own
        kurtosis = errors.square().sum() * self.own.sum() / errors.sum().square().clamp_min(1e-300)

        head = torch.stack([loss.where((info == 0).all(), math.inf), kurtosis, fit.rate / fit.shape])
        values, count = torch.cat([head, gradient / 2, information.flatten() / 2]).cpu().numpy(), len(gradient)
        if not np.isfinite(values).all():
            return None
        return Evaluation(values[0], values[3 : 3 + count], values[3 + count :].reshape(count, count), *values[1:3])


def _correlation(form: Form, distance: Tensor) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    """R, its derivatives in the scales by name, and its derivative in the squared distance."""
    x = distance * (math.exp(form["decay"]) * math.sqrt(2 * form.nu))
    R = x.clamp_max(100).neg_().exp_()  # further out, subnormal numbers would slow everything
    slope = (x * R).neg_()
    if form.nu == 1.5:
        R, slope = R.sub_(slope), slope.mul_(x)
    elif form.nu == 2.5:
        third = (slope * x).div_(3)
        R, slope = R.sub_(slope).sub_(third), third.addcmul_(third, x)
    slopes = {"decay": slope}
    if "share" in form.values:
        share, x = expit(form["share"]), distance * math.exp(form["long_decay"])
        long = x.clamp_max(100).neg_().exp_()
        slopes = {"decay": slope.mul_(share), "long_decay": x.mul_(long).mul_(share - 1)}
        slopes["share"] = (R - long).mul_(share * (1 - share))
        R, slope = long.lerp_(R, share), slopes["decay"] + slopes["long_decay"]
    if not form.stretches:
        return R, slopes, slope
    return R, slopes, (slope / distance.square_().mul_(2)).nan_to_num_(0, 0, 0)


def _stretch_terms(points: Tensor, radial: Tensor, pull: Tensor, probe: Tensor, forms: Tensor) -> tuple[Tensor, Tensor]:
    """For dK_ij = radial_ij (x_i − x_j)' F (x_i − x_j), each F's Σ pull dK and dK probe, without making dK."""
    weight = pull * radial
    cross = (points.mT @ weight @ points).sum(0)
    moments = (points.mT @ (points * (weight.sum(1) + weight.sum(2))[..., None])).sum(0) - cross - cross.mT
    turned = points @ forms[:, None]
    square = (turned * points).sum(-1).movedim(0, -1)
    plain, linear, quadratic = (radial @ (probe * torch.cat([torch.ones_like(probe), points, square], -1))).split(
        [1, points.shape[-1], len(forms)], -1
    )
    return (forms * moments).sum((1, 2)), (square * plain + quadratic).movedim(-1, 0) - 2 * (turned * linear).sum(-1)
