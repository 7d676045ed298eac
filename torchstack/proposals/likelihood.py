"""The restricted likelihood of a form, with its gradient and average information in closed form.

It is a product over blocks, each conditional on some earlier sites. With L the Cholesky factor of a block, the rows W
of L⁻¹ that belong to its own sites whiten them. β is integrated out, and so is σ² unless some noise is known.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..conjugate import Regression, posterior
from ..kernels import Distance
from ..solvers import Pool, take
from .blocks import blocks
from .forms import Form
from .structure import Structure


class Evaluation(NamedTuple):
    """Minus the log likelihood, its derivatives in the order of the form's values, the residuals' kurtosis, and σ̂²."""

    loss: float
    gradient: np.ndarray
    information: np.ndarray
    kurtosis: float
    sill: float


class Known(NamedTuple):
    """Each row's known noise variance, and the sill that a form's is a multiple of."""

    noise: Tensor
    unit: float


class _Rows(NamedTuple):
    """The rows split into their sites' means and the differences from those. Slopes are in the log noise ratio."""

    mean: Tensor  # [sites, q], of M
    growth: Tensor  # [sites], the slope of that mean's noise
    drift: Tensor  # [sites, q], the slope of the mean, as the rows' weights change
    within: Tensor  # [n, q], the whitened differences; with no repeats it has no rows
    share: Tensor  # [n], the nugget's share of each row's noise
    logdet: Tensor | float
    logdet_slope: Tensor | float

    @classmethod
    def of(cls, groups: Pool, nugget: Tensor, columns: Tensor) -> "_Rows":
        if not groups.repeats:
            return cls(columns, nugget, torch.zeros_like(columns), columns[:0], nugget[:0], 0, 0)
        within, share = groups.within(columns), nugget / groups.noise
        drift = -groups.mean(within * (share * groups.noise.sqrt())[:, None])
        growth = groups.mean((groups.share * nugget)[:, None])[:, 0]
        logdet = ((1 - groups.share) * groups.noise.log() - groups.share * groups.share.log()).sum()
        return cls(groups.mean(columns), growth, drift, within, share, logdet, (1 - groups.share) @ share)


class _Factorised(NamedTuple):
    """What the outcomes share at one form. The matrices are ``[blocks, size, size]``."""

    groups: Pool
    nugget: Tensor
    points: Tensor
    slopes: dict[str, Tensor]
    radial: Tensor  # the derivative of R in the squared distance
    inverse: Tensor  # L⁻¹
    W: Tensor
    precision: Tensor  # W'W
    logdet: Tensor


class Likelihood:
    """For pooled sites in the structure's units, in blocks that are compact under a given anisotropy.

    It is the sum over the outcomes' regressions, times `worth` for the information that they have in common.
    """

    def __init__(
        self,
        structure: Structure,
        groups: Pool,
        regressions: list[Regression],
        anisotropy: np.ndarray,
        known: Known | None,
        worth: float,
    ) -> None:
        sites, self.groups, self.known = groups.sites, groups, known
        self.structure, self.regressions, self.worth = structure, regressions, worth
        layout = structure.layout(sites.coords.cpu().numpy(), anisotropy)
        places = np.unique(layout[:, : structure.space], axis=0)
        # Variation at scales that the sites do not resolve is noise, and must not be interpolated.
        spacing = np.quantile(KDTree(places).query(places, 2)[0][:, 1], 0.25) if len(places) > 1 else 0
        self.highest_decay = -math.log(spacing) if spacing else math.inf
        self.index, self.own = (torch.from_numpy(x).to(sites.coords.device) for x in blocks(layout))
        self.points, self.n = take(sites.coords, self.index), len(groups.group)
        self.places = self.points[..., : structure.space] - self.points[..., : structure.space].mean(1, keepdim=True)
        noise = sites.relative_noise
        self.relative_noise = groups.noise * (noise > 0)[groups.group] if groups.repeats else noise
        self.identity = torch.eye(self.index.shape[1], dtype=self.points.dtype, device=self.points.device)

    def __call__(self, form: Form) -> Evaluation | None:
        """None if the form cannot be factorised."""
        regressions = self.regressions
        nugget = noise = math.exp(form["noise_ratio"]) * self.relative_noise
        if self.known is not None:
            sill = math.exp(form["sill"]) * self.known.unit
            regressions, noise = [regressions[0].with_sills(noise.new_tensor(sill))], nugget + self.known.noise / sill
        shared, count = self._factorise(form, self.groups.with_noise(noise), nugget), len(form.values)
        values = torch.stack([self._outcome(form, shared, regression) for regression in regressions]).cpu().numpy()
        if not np.isfinite(values).all():
            return None
        (kurtosis, sill), (loss, *rest) = values[:, :2].mean(0), self.worth * values[:, 2:].sum(0)
        return Evaluation(loss, np.array(rest[:count]), np.reshape(rest[count:], (count, count)), kurtosis, sill)

    def _factorise(self, form: Form, groups: Pool, nugget: Tensor) -> _Factorised:
        points = self.places @ self.places.new_tensor(form.anisotropy(self.structure.space))
        distance = Distance.apply(points, points)
        K, slopes, radial = self.structure.correlation(form, distance, self.points)
        if form.stretches:
            radial = (radial / distance.square_().mul_(2)).nan_to_num_(0, 0, 0)
        if self.known is not None:
            slopes["sill"] = K.clone()
        K.diagonal(dim1=1, dim2=2).add_(take(groups.sites.relative_noise, self.index))
        factor, info = torch.linalg.cholesky_ex(K)
        inverse = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        logdet = 2 * (factor.diagonal(dim1=1, dim2=2).log() * self.own).sum().where((info == 0).all(), math.inf)
        W = inverse * self.own[..., None]
        return _Factorised(groups, nugget, points, slopes, radial, inverse, W, W.mT @ W, logdet)

    def _outcome(self, form: Form, shared: _Factorised, regression: Regression) -> Tensor:
        """The kurtosis, σ̂², the loss, its gradient and its information, in one vector."""
        groups, nugget, points, slopes, radial, inverse, W, precision, logdet = shared
        rows = _Rows.of(groups, nugget, regression.columns)
        all_white = inverse @ take(rows.mean, self.index)
        white = all_white * self.own[..., None]
        between = white.flatten(0, 1)
        gram = between.mT @ between + rows.within.mT @ rows.within
        fit = posterior.update(regression, gram, self.n, regression.rate)
        # In units of the prior's rate, the loss does not depend on the units of y.
        loss = -posterior.log_evidence(regression, logdet + rows.logdet, fit, regression.rate)
        loss = loss - (fit.shape - regression.shape) * regression.rate.log()

        T = posterior.gram_root(fit)
        mine, given = W.mT @ (white @ T), inverse.mT @ ((all_white - white) @ T)
        # The derivative of twice the loss in K, which only ever meets symmetric matrices.
        pull = precision.baddbmm(mine, (mine + 2 * given).mT, alpha=-1)
        # A conditional mean informs twice as much as a variance.
        probe = mine[..., -1:] + math.sqrt(2) * given[..., -1:]

        terms = {name: (pull.flatten() @ slope.flatten(), (slope @ probe)[..., 0]) for name, slope in slopes.items()}
        growth, within = take(rows.growth, self.index), rows.within @ T
        slope = (pull.diagonal(dim1=1, dim2=2) * growth).sum() + rows.logdet_slope
        slope = slope - rows.share @ within.square().sum(1) + 2 * (mine * take(rows.drift @ T, self.index)).sum()
        terms["noise_ratio"] = slope, growth * probe[..., 0]
        if self.known is not None:  # the sill scales the nugget too
            terms["sill"] = terms["sill"][0] + slope, terms["sill"][1] + terms["noise_ratio"][1]
        if form.stretches:
            found = _stretch_terms(
                points, radial, pull, probe, points.new_tensor(form.metric_slopes(self.structure.space))
            )
            terms |= dict(zip(form.stretches, zip(*found, strict=True), strict=True))
        gradient, pushed = (torch.stack(x, -1) for x in zip(*(terms[name] for name in form.values), strict=True))

        # What β and σ² can mimic carries no information.
        scores = (W @ pushed).flatten(0, 1)
        is_noise = scores.new_tensor([name in ("noise_ratio", "sill") for name in form.values])
        pushed = rows.share * within[:, -1]
        mimicked = (between @ T).mT @ scores + (pushed @ within)[:, None] * is_noise
        mimicked[-1] /= (2 * fit.shape).sqrt()
        information = scores.mT @ scores + pushed @ pushed * is_noise * is_noise[:, None] - mimicked.mT @ mimicked
        errors = (mine + given)[..., -1].square() / inverse.square().sum(1) * self.own
        kurtosis = errors.square().sum() * self.own.sum() / errors.sum().square().clamp_min(1e-300)

        return torch.cat([kurtosis[None], fit.rate / fit.shape, loss, gradient / 2, information.flatten() / 2])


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
