"""The restricted likelihood of a form, with its gradient and average information in closed form.

It is a product over blocks, each conditional on some earlier sites (Stein, Chi and Welty, 2004). With L the Cholesky
factor of a block, the rows W of L⁻¹ that belong to its own sites whiten them. β is integrated out, and so is σ² unless
some noise is known.

For one block, with P = K⁻¹ less the trend's projection, and α = Pr / σ̂, the loss has

    gradient_i = (tr(P K_i) − α′ K_i α) / 2        information_ij = (K_i α)′ P (K_j α) / 2

where K_i is the derivative of K in parameter i (Gilmour, Thompson and Cullis, 1995). Shrunk columns Φ add ΦΛΦ′ to K,
across all the blocks. They are taken with the trend, and their K_i α is a part of the fitted Φû.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Regression, posterior
from ..conjugate.posterior import Posterior
from ..kernels import distances
from ..solvers import Expanded, Nodes, Pool, cholesky_, take
from ..terms.assembly import priors_of, total_covariance
from ..terms.base import Summand
from ..terms.factor import DISTANCE
from ..terms.field import LONG_SCALE
from ..terms.form import Form, Parameter
from ..terms.units import Pairs, Units
from .blocks import Blocks
from .shrunk import Shrunk, Variances

_REMEMBERED = 16  # evaluations; the choice of forms comes back to many
NOISE_RATIO = Parameter(centre=-2, width=3, reach=14)
NO_NUGGET = Parameter(centre=-9, width=1, reach=1e-9)  # a trace keeps the matrices factorisable
SILL = Parameter(centre=0, width=2, reach=14)  # where known noise stops it from being integrated out


class Evaluation(NamedTuple):
    """Minus the log likelihood, its derivatives in the order of the form's values, the residuals' kurtosis, and σ̂²."""

    loss: float
    gradient: np.ndarray
    information: np.ndarray
    kurtosis: float
    sill: float

    def only(self, positions: list[int]) -> "Evaluation":
        """With the derivatives in some of the values."""
        return self._replace(
            gradient=self.gradient[positions], information=self.information[np.ix_(positions, positions)]
        )


class Known(NamedTuple):
    """Each outcome's known noise variances, and the sill that a form's is a multiple of."""

    noises: list[Tensor]
    unit: float


class _Rows(NamedTuple):
    """The rows, split into their sites' means and the differences from those. Derivatives are in log δ²."""

    mean: Tensor  # [sites, q], of M
    mean_derivative: Tensor  # [sites, q], as the rows' weights change
    noise_derivative: Tensor  # [sites], of that mean's noise
    within: Tensor  # [n, q], the whitened differences; with no repeats it has no rows
    nugget_share: Tensor  # [n], of each row's noise
    logdet: Tensor | float
    logdet_derivative: Tensor | float

    @classmethod
    def of(cls, groups: Pool, nugget: Tensor, columns: Tensor) -> "_Rows":
        if not groups.repeats:
            return cls(columns, columns[:0], nugget, columns[:0], nugget[:0], 0, 0)
        within = groups.within(columns)
        nugget_share = nugget / groups.noise
        return cls(
            mean=groups.mean(columns),
            mean_derivative=-groups.mean(within * (nugget_share * groups.noise.sqrt())[:, None]),
            noise_derivative=groups.mean((groups.share * nugget)[:, None])[:, 0],
            within=within,
            nugget_share=nugget_share,
            logdet=((1 - groups.share) * groups.noise.log() - groups.share * groups.share.log()).sum(),
            logdet_derivative=(1 - groups.share) @ nugget_share,
        )


class _Covariance(NamedTuple):
    """K without its noise. The other fields are as in `_Factorised`."""

    K: Tensor
    points: Tensor
    derivatives: dict[str, Tensor]
    radial: Tensor | None
    variances: Variances | None


class _Factorised(NamedTuple):
    """What the outcomes share at one form. The matrices are ``[blocks, size, size]``."""

    groups: Pool
    nugget: Tensor
    points: Tensor  # the standard space, under the anisotropy
    derivatives: dict[str, Tensor]  # of K, by name
    radial: Tensor | None  # that in the squared distance, if there is any anisotropy
    inverse: Tensor  # L⁻¹
    W: Tensor
    precision: Tensor  # W′W, if derivatives are wanted
    logdet: Tensor
    variances: Variances | None


class _Effect(NamedTuple):
    """What one parameter does: twice the loss's derivative, and K_i α as ``[blocks, size]``."""

    gradient: Tensor
    direction: Tensor


class Likelihood:
    """The likelihood of pooled sites, in blocks that are compact under a given anisotropy.

    Several outcomes' log likelihoods are summed, and multiplied by `independence`, since they share information.

    Attributes:
        priors: Those of all the parameters that a form may have, apart from the stretches.
        highest_decay: As in `Blocks`. It bounds every decay.
        firmness: As in `Sample`.
    """

    def __init__(
        self,
        summands: Sequence[Summand],
        shrunk: Shrunk,
        units: Units,
        groups: Pool,
        regressions: list[Regression],
        blocks: Blocks,
        known: Known | None,
        independence: float,
        noise_ratio: Parameter,
        firmness: float,
    ) -> None:
        self.firmness, self.blocks = firmness, blocks
        self.summands, self.shrunk, self.units, self.groups = summands, shrunk, units, groups
        self.regressions, self.known, self.independence = regressions, known, independence
        self.priors = {"noise_ratio": noise_ratio, "sill": SILL} | LONG_SCALE | priors_of(summands) | shrunk.priors()
        self.n = len(groups.group)

        coords, noise = groups.sites.coords, groups.sites.relative_noise
        self.highest_decay, levels = blocks.highest_decay, shrunk.labels(groups.sites)
        self.index, self.own = (torch.from_numpy(x).to(coords.device) for x in (blocks.sites, blocks.own))
        self.is_own = self.own[..., None].to(coords)  # a mask of the same type multiplies several times as fast
        self.scored = torch.from_numpy(np.flatnonzero(blocks.own)).to(coords.device)
        each = () if levels is None else take(levels, self.index).unbind(-1)
        self.same_level = [((own[:, :, None] == own[:, None]) & (own[:, None] >= 0)).to(coords) for own in each]
        self.coords = take(coords, self.index)
        self.nodes: Expanded | None = None  # of averages; the kernel is then evaluated between those
        if groups.sites.support is not None:
            shapes, numbers = Nodes.of_points(coords).including(groups.sites)
            self.nodes = shapes.expand(self.coords, numbers[self.index])
            self.coords = self.nodes.points
        space = units.standard_space(self.coords)
        self.space = space - space.mean(1, keepdim=True)
        self.relative_noise = groups.noise * (noise > 0)[groups.group] if groups.repeats else noise
        self.identity = torch.eye(self.index.shape[1], dtype=coords.dtype, device=coords.device)
        self.kept: dict = {}
        self.stretched: tuple[np.ndarray, Tensor, Tensor] | None = None
        self.evaluated: deque[tuple[Form, Evaluation | None]] = deque(maxlen=_REMEMBERED)
        # The last matrices are freed only once the next exist. Otherwise the allocator returns their pages to the
        # system after each evaluation, and faulting them in again takes as long as the arithmetic.
        self.held: list[tuple[_Factorised, Regression]] = []

    def _stretched(self, form: Form) -> tuple[Tensor, Tensor]:
        """The standard space under a form's anisotropy, and the distances in it. The last are kept."""
        anisotropy = form.anisotropy(self.space.shape[-1])
        if self.stretched is None or not np.array_equal(anisotropy, self.stretched[0]):
            points = self.space @ self.space.new_tensor(anisotropy)
            self.stretched = anisotropy, points, distances(points, points)
        return self.stretched[1:]

    def __call__(self, form: Form) -> Evaluation | None:
        """Evaluate a form, or return None if it cannot be factorised."""
        for earlier, found in self.evaluated:
            if (positions := earlier.positions_of(form)) is not None:
                return found and found.only(positions)
        self.evaluated.appendleft((form, self._evaluate(form)))
        return self.evaluated[0][1]

    def _evaluate(self, form: Form) -> Evaluation | None:
        self.held = self._prepare(form)
        values = torch.stack([self._outcome(form, *own) for own in self.held]).cpu().numpy()
        if not np.isfinite(values).all():
            return None
        kurtosis, sill = values[:, :2].mean(0)
        totals = self.independence * values[:, 2:].sum(0)
        count = len(form.values)
        return Evaluation(totals[0], totals[1 : count + 1], totals[count + 1 :].reshape(count, count), kurtosis, sill)

    def loss_and_sill(self, form: Form) -> tuple[float, float]:
        """Those of its `Evaluation`, in a third of the time. The loss is infinite if it cannot be factorised."""
        self.held = self._prepare(form, derivatives=False)
        each = (self._fit(*own)[3:] for own in self.held)
        loss, sill = torch.stack([torch.cat([loss, fit.rate / fit.shape]) for fit, loss in each]).mean(0).tolist()
        return self.independence * len(self.held) * loss if math.isfinite(loss + sill) else math.inf, sill

    def whiteners(self, form: Form) -> list[tuple[Callable[[Tensor], Tensor], Regression]]:
        """For each outcome, the function from columns C to rows whose cross-product is C′K⁻¹C, and its regression."""

        def whiten(shared: _Factorised, columns: Tensor) -> Tensor:
            between = (shared.W @ take(shared.groups.mean(columns), self.index)).flatten(0, 1)[self.scored]
            return torch.cat([between, shared.groups.within(columns)]) if shared.groups.repeats else between

        each = self._prepare(form, derivatives=False)
        functions = {id(shared): partial(whiten, shared) for shared, _ in each}
        return [(functions[id(shared)], regression) for shared, regression in each]

    def _prepare(self, form: Form, derivatives: bool = True) -> list[tuple[_Factorised, Regression]]:
        """For each outcome. They share one factorisation, unless they have known noise."""
        nugget, covariance = math.exp(form["noise_ratio"]) * self.relative_noise, self._covariance(form, derivatives)
        if self.known is None:
            shared = self._factorise(covariance, nugget, nugget, derivatives)
            return [(shared, regression) for regression in self.regressions]
        sill, found = math.exp(form["sill"]) * self.known.unit, []
        for noise, regression in zip(self.known.noises, self.regressions, strict=True):
            own = covariance._replace(K=covariance.K.clone())
            found.append(
                (
                    self._factorise(own, nugget, nugget + noise / sill, derivatives),
                    regression.with_sills(nugget.new_tensor(sill)),
                )
            )
        return found

    def _covariance(self, form: Form, has_derivatives: bool) -> _Covariance:
        points, distance = self._stretched(form)
        K, derivatives = total_covariance(self.summands, form, Pairs(self.units, self.coords, distance, self.kept))
        K = K.clone() if any(K is kept for kept in self.kept.values()) else K  # it will be overwritten
        in_log_distance, radial = derivatives.pop(DISTANCE, None), None
        if has_derivatives and form.stretches.keys() - form.fixed and in_log_distance is not None:
            radial = (in_log_distance / distance.square().mul_(2)).nan_to_num_(0, 0, 0)
        if self.nodes is not None:
            K = self.nodes.between_rows(K)
            derivatives = {name: self.nodes.between_rows(x) for name, x in derivatives.items() if has_derivatives}
        if self.known is not None:
            derivatives["sill"] = K
        variances = self.shrunk.variances(form)
        if variances is not None:
            for j, same in enumerate(self.same_level, -len(self.same_level)):
                derivatives[f"level {j}"] = variances.logs[j].exp() * same
                K = K + derivatives[f"level {j}"]
        return _Covariance(K, points, derivatives, radial, variances)

    def _factorise(self, covariance: _Covariance, nugget: Tensor, noise: Tensor, has_derivatives: bool) -> _Factorised:
        """It overwrites K."""
        (K, points, derivatives, radial, variances), groups = covariance, self.groups.with_noise(noise)
        K.diagonal(dim1=1, dim2=2).add_(take(groups.sites.relative_noise, self.index))
        factor, failed = cholesky_(K)
        inverse = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        logdet = 2 * (factor.diagonal(dim1=1, dim2=2).log() * self.own).sum()
        logdet = logdet.masked_fill(failed, math.inf)
        W = inverse * self.is_own if len(inverse) > 1 else inverse
        return _Factorised(
            groups,
            nugget,
            points,
            derivatives,
            radial,
            inverse,
            W,
            W.mT @ W if has_derivatives else W[:0],
            logdet,
            variances,
        )

    def _fit(self, shared: _Factorised, regression: Regression) -> tuple[_Rows, Tensor, Tensor, Posterior, Tensor]:
        """One outcome's rows; those whitened, at all the blocks' sites and at their own; its posterior; its loss."""
        rows = _Rows.of(shared.groups, shared.nugget, regression.columns)
        all_white = _times(shared.inverse, take(rows.mean, self.index))
        between = all_white.flatten(0, 1)[self.scored]
        gram, logdet = between.mT @ between + rows.within.mT @ rows.within, shared.logdet + rows.logdet
        count = regression.width - regression.flat_width
        if shared.variances is not None:
            gram, logdet = regression.shrink(gram, logdet, shared.variances.logs[:count])
        fit = posterior.update(regression, gram, self.n, regression.rate)
        loss = -posterior.log_evidence(regression, logdet, fit, regression.rate)
        loss = loss - (fit.shape - regression.shape) * regression.rate.log()  # so that the units of y do not matter
        return rows, all_white, between, fit, loss

    def _outcome(self, form: Form, shared: _Factorised, regression: Regression) -> Tensor:
        """One outcome's kurtosis, σ̂², loss, gradient and information, as one vector, which is one copy to the host."""
        rows, all_white, between, fit, loss = self._fit(shared, regression)
        shrunk, count = slice(regression.flat_width, regression.width), regression.width - regression.flat_width

        # K⁻¹MT, in the parts from a block's own sites and from those that it is given. The last column is α.
        T = posterior.gram_root(fit)
        standard, within = all_white @ T, rows.within @ T
        own = _times(shared.W.mT, standard)
        given = _times(shared.inverse.mT, standard * (1 - self.is_own))
        effects = self._effects(form, shared, rows, own, given, within, T)
        nothing = _Effect(loss.new_zeros(()), torch.zeros_like(own[..., 0]))
        gradient = torch.stack([effects.get(name, nothing).gradient for name in form.values])
        directions = torch.stack([effects.get(name, nothing).direction for name in form.values], -1)
        within_scores = gradient.new_zeros(len(within), len(gradient))
        for j in (j for j, name in enumerate(form.values) if name in ("noise_ratio", "sill") and len(within)):
            within_scores[:, j] = rows.nugget_share * within[:, -1]
        between_scores: Tensor | float = 0.0
        if shared.variances is not None:
            logs, derivatives = shared.variances
            for j in range(-len(self.same_level), 0):
                gradient = gradient + effects[f"level {j}"].gradient * derivatives[j]
                directions = directions + effects[f"level {j}"].direction[..., None] * derivatives[j]
            gradient = gradient + (1 - T[shrunk].square().sum(1) / logs[:count].exp()) @ derivatives[:count]
            parts = -T[shrunk, -1:] * derivatives[:count]
            between_scores, within_scores = between[:, shrunk] @ parts, within_scores + rows.within[:, shrunk] @ parts

        # What β and σ² can mimic carries no information.
        scores = _times(shared.W, directions).flatten(0, 1)[self.scored] + between_scores
        mimicked = standard.flatten(0, 1)[self.scored].mT @ scores + within.mT @ within_scores
        mimicked[-1] /= (2 * fit.shape).sqrt()
        information = scores.mT @ scores + within_scores.mT @ within_scores - mimicked.mT @ mimicked

        own_precision = shared.precision.diagonal(dim1=1, dim2=2).where(self.own, math.inf)
        squared_errors = (own + given)[..., -1].square() / own_precision
        kurtosis = squared_errors.square().sum() * self.own.sum() / squared_errors.sum().square().clamp_min(1e-300)
        return torch.cat([kurtosis[None], fit.rate / fit.shape, loss, gradient / 2, information.flatten() / 2])

    def _effects(
        self, form: Form, shared: _Factorised, rows: _Rows, own: Tensor, given: Tensor, within: Tensor, T: Tensor
    ) -> dict[str, _Effect]:
        # The derivative of twice the loss in K. It only ever meets symmetric matrices, so it need not be symmetric.
        loss_in_K = shared.precision.baddbmm(own, (own + 2 * given).mT, alpha=-1)
        alpha = own[..., -1:] + math.sqrt(2) * given[..., -1:]  # a conditional mean informs twice as much as a variance
        effects = {
            name: _Effect(loss_in_K.flatten() @ derivative.flatten(), _times(derivative, alpha)[..., 0])
            for name, derivative in shared.derivatives.items()
        }

        noise_derivative = take(rows.noise_derivative, self.index)
        in_noise = (loss_in_K.diagonal(dim1=1, dim2=2) * noise_derivative).sum()
        if len(within):
            within_sites = rows.logdet_derivative - rows.nugget_share @ within.square().sum(1)
            through_means = 2 * (own * take(rows.mean_derivative @ T, self.index)).sum()
            in_noise = in_noise + within_sites + through_means
        noise = _Effect(in_noise, noise_derivative * alpha[..., 0])
        effects["noise_ratio"] = noise
        if self.known is not None:  # the sill scales the nugget too
            field = effects["sill"]
            effects["sill"] = _Effect(field.gradient + noise.gradient, field.direction + noise.direction)

        if shared.radial is not None:
            metrics = alpha.new_tensor(form.metric_derivatives(shared.points.shape[-1]))
            if self.nodes is not None:
                loss_in_K, alpha = self.nodes.spread(self.nodes.spread(loss_in_K).mT), self.nodes.spread(alpha)
            gradients, directions = _stretch_effects(shared.points, shared.radial, loss_in_K, alpha, metrics)
            if self.nodes is not None:
                directions = self.nodes.average(directions.movedim(0, -1)).movedim(-1, 0)
            effects |= dict(zip(form.stretches, map(_Effect, gradients, directions), strict=True))
        return effects


def _times(matrices: Tensor, columns: Tensor) -> Tensor:
    """``matrices @ columns``. With few columns, it is three times as fast transposed."""
    return (columns.mT @ matrices.mT).mT


def _stretch_effects(
    points: Tensor, radial: Tensor, loss_in_K: Tensor, alpha: Tensor, metrics: Tensor
) -> tuple[Tensor, Tensor]:
    """The `_Effect` of each stretch, whose K_i is radial_jk (x_j − x_k)′ F_i (x_j − x_k) for its metric F_i.

    Expanding that square gives both without making any K_i.
    """
    weight = loss_in_K * radial
    cross = (points.mT @ weight @ points).sum(0)
    margins = weight.sum(1) + weight.sum(2)
    moments = (points.mT @ (points * margins[..., None])).sum(0) - cross - cross.mT
    gradients = (metrics * moments).sum((1, 2))

    turned = points @ metrics[:, None]
    squares = (turned * points).sum(-1).movedim(0, -1)
    sums = _times(radial, alpha * torch.cat([torch.ones_like(alpha), points, squares], -1))
    plain, linear, quadratic = sums.split([1, points.shape[-1], len(metrics)], -1)
    directions = (squares * plain + quadratic).movedim(-1, 0) - 2 * (turned * linear).sum(-1)
    return gradients, directions
