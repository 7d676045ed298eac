"""The posterior that NUTS samples for counts: the kernel, and the latent field at every row.

Each count depends on η = Xβ + z + ε, whose prior is N(μ, C). Sampling η itself mixes badly when the counts are weak,
and sampling its prior's white noise mixes badly when they are strong. So η is written as a draw from a normal
approximation of its posterior, given pseudo-data ỹ with noise D.
From standard normal w = (w₀, w₁, w₂):

    f = Z w₀ + L w₁        e = √D w₂        α = (C + D)⁻¹ (ỹ − μ − f − e)        η = ỹ − e − D α

Here ZZ′ is the trend's part of C, and LL′ is the rest. The density of the parameters θ and w is

    p(θ) N(ỹ; μ, C + D) N(w; 0, I) Π p(y_i | η_i) / N(ỹ_i; η_i, D_i)

**That is exact for any pseudo-data.** Good ones only make the last product nearly constant, and so w nearly white.

The pseudo-data decide how fast it mixes, and not what it finds.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ..candidates import ConjugateGP, read_candidates
from ..conjugate import Components, Prior, Problem, none_factorised
from ..families import Family, Iteration, NegativeBinomial, log_score
from ..inputs import Working
from ..kernels import Matern, fixed_distances
from .chains import find_mode
from .priors import Point, Priors, SharedPriors, kernel_priors
from .target import sorted_pairs

_SHAPES = 49  # at which a negative binomial's pseudo-data are found
TRACE_OF_NUGGET = 1e-4  # of the sill, where gamma noise takes its place; it keeps repeated sites factorisable
_ROUNDS = 5  # of the pseudo-data and the mode in turn
_SWEEPS = 4  # in each round
_STEP = 1e-4  # of the difference in the log shape


class Expansion(NamedTuple):
    """ỹ and D, with what turns their log likelihood into the counts'; and the slopes of these in any log shape."""

    y: Tensor
    noise: Tensor
    correction: float
    y_slope: Tensor | None = None
    noise_slope: Tensor | None = None
    correction_slope: float = 0.0

    def slope(self, in_y: Tensor, in_noise: Tensor) -> float:
        """A function's derivative in the log shape, from those in ỹ and D."""
        if self.y_slope is None or self.noise_slope is None:
            return 0.0
        return (in_y @ self.y_slope + in_noise @ self.noise_slope).item()


class PseudoCounts:
    """Those of one more sweep of an iteration.

    Gamma noise is part of D, so fixed pseudo-data would tie the shape to the field. They follow it along a spline.
    """

    def __init__(self, iteration: Iteration, model: ConjugateGP) -> None:
        scores = iteration.score(model)
        if not scores.ok:
            raise none_factorised([model])
        self.working, self.held_out = iteration.working, Components(*(field[:, 0] for field in scores.held_out()))
        family = iteration.family
        if isinstance(family, NegativeBinomial):
            logs = np.log(np.geomspace(*family.shapes, _SHAPES))
            table = torch.stack([self._match(replace(family, shape=math.exp(x))) for x in logs])
            self.spline = PchipInterpolator(logs, table.cpu().numpy())
        else:
            y, log_noise, correction = self._split(self._match(family))
            self.fixed = Expansion(y, log_noise.exp(), correction.item())

    def _match(self, family: Family) -> Tensor:
        """ỹ, log D and the correction, in one vector."""
        working, (_, loc, scale, _) = family.refine(self.working, self.held_out), self.held_out
        assert working.known_noise is not None
        exact = log_score(family.outcome(self.held_out.apart(), loc.new_ones(1), working.readings), working.readings)
        pseudo = torch.distributions.Normal(loc, (scale.square() + working.known_noise).sqrt()).log_prob(working.values)
        return torch.cat([working.values, working.known_noise.log(), (exact - pseudo).sum()[None]])

    def _split(self, values: Tensor) -> list[Tensor]:
        return list(values.split(len(self.working)))

    def at(self, shape: float | None) -> Expansion:
        if shape is None:
            return self.fixed
        x = np.clip(math.log(shape), *self.spline.x[[0, -1]])
        values, slopes = self.spline(x), self.spline(x, 1) * (x == math.log(shape))
        (y, log_noise, _), (y_slope, log_noise_slope, _) = (
            self._split(self.working.values.new_tensor(v)) for v in (values, slopes)
        )
        noise = log_noise.exp()
        return Expansion(y, noise, values[-1], y_slope, noise * log_noise_slope, slopes[-1])


class _Prior(NamedTuple):
    """At one θ: R's series and its values at the pairs, the diagonal of the nugget, Z, and L′."""

    series: np.ndarray
    correlation: Tensor
    nugget: Tensor
    trend: Tensor
    root: Tensor


class _Gaussian(NamedTuple):
    """At one θ: the prior, the pseudo-data, the lower factor of C + D, (C + D)⁻¹ (ỹ − μ), and −log N(ỹ; μ, C + D)."""

    prior: _Prior
    pseudo: Expansion
    factor: Tensor
    solved: Tensor
    energy: Tensor


class LatentTarget:
    """Its points are the unconstrained parameters, and then w. A point without w stands for the approximation alone.

    Args:
        family: One that has a `log_likelihood`.
        problem: Its trend's prior is used.
        prior: Its shape and rate are the sill's.
    """

    def __init__(self, family: Family, problem: Problem, prior: Prior, decay: Any, nu: Any, nugget: Any) -> None:
        self.family, self.problem, self.readings = family, problem, problem.working.readings
        sites, regression = problem.working.sites, problem.regression
        given = kernel_priors(sites.coords, decay, nu) | _variance_priors(family, prior, nugget)
        self.priors = Priors(given)
        if self.priors.fixed.get("nu", 0) > fixed_distances.LARGEST_NU:
            raise ValueError(f"for counts, nu must be at most {fixed_distances.LARGEST_NU}; got {nu}")
        distance, places = sorted_pairs(sites.coords)
        if not distance.any():
            raise ValueError("coords has one distinct site, which says nothing about a field; check coords")
        self.same_site, self.apart = places[distance == 0], places[distance > 0]
        self.pairs = fixed_distances.FixedDistances(distance[distance > 0])
        if "nugget" in self.priors.sampled:
            self.priors = SharedPriors(given, _telling_lag(distance[distance > 0], problem.working))

        p, design = regression.width, regression.split(regression.columns)[0]
        root = torch.linalg.cholesky(regression.prior_gram[:p, :p])
        self.trend = torch.linalg.solve_triangular(root.mT, design, upper=True, left=False)
        prior_mean = torch.cholesky_solve(regression.prior_gram[:p, p:], root)[:, 0]
        self.mean = sites.X @ regression.origin + design @ prior_mean
        self.sizes = p, len(sites), len(sites)

    @torch.no_grad()
    def settle(self, prior: Prior) -> np.ndarray:
        """Improve the pseudo-data and the mode of their approximation in turn, and return that mode."""
        iteration = Iteration(self.family, self.problem.working, prior, self.problem.solver)
        mode = np.array(self.priors.middle())
        for _ in range(_ROUNDS):
            values = self.parameters(torch.from_numpy(mode))
            (model,) = read_candidates(self.candidates(values), iteration.working.observations)
            iteration.converge(model, _SWEEPS)
            self.pseudo = PseudoCounts(iteration, model)
            mode = find_mode(self.energy, [mode])
        return mode

    def parameters(self, points: Tensor) -> dict[str, Tensor]:
        values = self.priors.constrain(points)
        values.setdefault("nugget", TRACE_OF_NUGGET * values["sill"])
        if "shape" in values:
            values["shape"] = values["shape"].clamp(*NegativeBinomial.shapes)
        return values | {"noise_ratio": values["nugget"] / values["sill"]}

    @staticmethod
    def candidates(values: dict[str, Tensor]) -> list[ConjugateGP]:
        each = zip(*(values[name].flatten().tolist() for name in ("decay", "nu", "noise_ratio", "sill")), strict=True)
        return [ConjugateGP(Matern(nu, decay=decay), ratio, sill=sill) for decay, nu, ratio, sill in each]

    @torch.no_grad()
    def energy(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density, up to a constant, and its gradient. A divergence has infinite energy."""
        here, divergence = self.priors.at(point), (math.inf, np.zeros(len(point)))
        gaussian = None if here is None else self._gaussian(here.values)
        if here is None or gaussian is None:
            return divergence
        white = point[len(here.log_slopes) :]
        found = self._exact(here, gaussian, white) if len(white) else self._approximate(here, gaussian)
        return found if math.isfinite(found[0] + found[1].sum()) else divergence

    @torch.no_grad()
    def signal(self, point: np.ndarray) -> tuple[Tensor, Tensor]:
        """η at a point of a chain, and the approximation's log p(y | θ)."""
        here = self.priors.at(point)
        assert here is not None and (gaussian := self._gaussian(here.values)) is not None
        noise, solved = self._draw(gaussian, self.mean.new_tensor(point[len(here.log_slopes) :]))
        pseudo = gaussian.pseudo
        evidence = pseudo.correction - gaussian.energy - len(noise) * math.log(math.tau) / 2
        return pseudo.y - noise - pseudo.noise * solved, evidence

    def _gaussian(self, values: dict[str, float]) -> _Gaussian | None:
        if values["nu"] > fixed_distances.LARGEST_NU:
            return None
        n, sill, pseudo = len(self.mean), values["sill"], self.pseudo.at(values.get("shape"))
        series = self.pairs.series(values["decay"], values["nu"])
        correlation = self.pairs.correlation(series)
        nugget = values.get("nugget", TRACE_OF_NUGGET * sill) * self.readings.relative_noise
        trend = self.trend if self.problem.regression.absolute else self.trend * math.sqrt(sill)
        # Only the upper triangle is set, which is LAPACK's own layout for a lower one.
        field = self.mean.new_zeros(n * n).index_copy_(0, self.apart, correlation * sill)
        field = field.index_fill_(0, self.same_site, sill).view(n, n)
        field.diagonal().copy_(nugget + sill)
        total = torch.addmm(field, trend, trend.mT)
        total.diagonal().add_(pseudo.noise)
        (root, first), (factor, second) = (torch.linalg.cholesky_ex(x.mT) for x in (field, total))
        if first + second:
            return None
        residual = pseudo.y - self.mean
        solved = torch.cholesky_solve(residual[:, None], factor)[:, 0]
        energy = residual @ solved / 2 + factor.diagonal().log().sum()
        return _Gaussian(_Prior(series, correlation, nugget, trend, root.mT), pseudo, factor, solved, energy)

    def _draw(self, gaussian: _Gaussian, white: Tensor) -> tuple[Tensor, Tensor]:
        """e and α."""
        prior, pseudo = gaussian.prior, gaussian.pseudo
        w0, w1, w2 = white.split(self.sizes)
        noise = pseudo.noise.sqrt() * w2
        drawn = prior.trend @ w0 + w1 @ prior.root + noise
        return noise, gaussian.solved - torch.cholesky_solve(drawn[:, None], gaussian.factor)[:, 0]

    def _approximate(self, here: Point, gaussian: _Gaussian) -> tuple[float, np.ndarray]:
        a, pseudo = gaussian.solved, gaussian.pseudo
        twice = torch.cholesky_inverse(gaussian.factor).addr_(a, a, alpha=-1)
        slopes = self._kernel_slopes(here.values, gaussian.prior, twice, self._trend_slope(gaussian.prior, twice))
        slopes["shape"] = pseudo.slope(a, twice.diagonal() / 2) - pseudo.correction_slope
        return here.energy + gaussian.energy.item() - pseudo.correction, here.gradient_with(slopes)

    def _exact(self, here: Point, gaussian: _Gaussian, point: np.ndarray) -> tuple[float, np.ndarray]:
        """With g the derivative of the last product's energy in ỹ − η, everything follows from b = (C + D)⁻¹ D g."""
        prior, pseudo, a, white = gaussian.prior, gaussian.pseudo, gaussian.solved, self.mean.new_tensor(point)
        w0, w1, _ = white.split(self.sizes)
        noise, alpha = self._draw(gaussian, white)
        D = pseudo.noise
        scaled = noise / D + alpha  # (ỹ − η) / D
        likelihood, slope, in_shape = self._likelihood(pseudo.y - D * scaled, here.values.get("shape"))
        energy = gaussian.energy - likelihood - (scaled.square() @ D + D.log().sum() - white @ white) / 2

        g = slope - scaled
        inverse = torch.cholesky_inverse(gaussian.factor)
        b = inverse @ (D * g)
        u, v = prior.root @ b, b @ prior.trend
        in_white = white + torch.cat([-v, -u, D.sqrt() * (g - b)])
        # Twice the derivative in C + D, as a symmetric matrix.
        twice = inverse.addmm_(torch.stack([a, b, alpha], 1), torch.stack([a, alpha, b]), alpha=-1)
        in_noise = (twice.diagonal() + scaled.square() + ((g - b) * noise - 1) / D) / 2 + g * alpha
        in_shape = pseudo.slope(a + b - slope, in_noise) - in_shape
        in_trend = self._trend_slope(prior, twice, v @ w0)
        # The derivative in L is −b w₁′. It goes back through the factorisation.
        lower = torch.outer(u, w1).tril_()
        lower.diagonal().mul_(0.5)
        back = torch.linalg.solve_triangular(prior.root, lower, upper=True)
        back = torch.linalg.solve_triangular(prior.root.mT, back, upper=False, left=False)
        slopes = self._kernel_slopes(here.values, prior, twice.sub_(back).sub_(back.mT), in_trend)
        gradient = here.gradient_with(slopes | {"shape": in_shape})
        return here.energy + energy.item(), np.r_[gradient, in_white.cpu().numpy()]

    def _likelihood(self, signal: Tensor, shape: float | None) -> tuple[Tensor, Tensor, float]:
        """Σ log p(y_i | η_i), and its derivatives in η and in the log of any shape."""
        if shape is None:
            values, slope = self.family.log_likelihood(signal, self.readings)
            return values.sum(), slope, 0.0
        shapes = signal.new_tensor([[shape * math.exp(step)] for step in (-_STEP, 0, _STEP)])
        family: Any = self.family
        values, slopes = replace(family, shape=shapes).log_likelihood(signal, self.readings)
        below, value, above = values.sum(1)
        return value, slopes[1], (above - below).item() / (2 * _STEP)

    def _trend_slope(self, prior: _Prior, twice: Tensor, through_draw: Tensor | float = 0.0) -> float:
        """The derivative in log σ² through Z, which σ scales if the caller gave `beta_cov`."""
        if self.problem.regression.absolute:
            return 0.0
        return ((twice @ prior.trend * prior.trend).sum() - through_draw).item() / 2

    def _kernel_slopes(
        self, values: dict[str, float], prior: _Prior, twice: Tensor, in_trend: float
    ) -> dict[str, float]:
        """The derivatives in the parameters' logs, from twice that in the symmetric LL′."""
        flat, sill = (twice if twice.is_contiguous() else twice.mT).flatten(), values["sill"]
        weight, diagonal = flat.index_select(0, self.apart), twice.diagonal()
        field = weight @ prior.correlation + flat[self.same_site].sum() + diagonal.sum() / 2
        in_field, in_nugget = torch.stack([field, diagonal @ prior.nugget / 2]).tolist()
        in_decay, in_nu = self.pairs.gradient(weight, prior.series, values["decay"], values["nu"])
        in_sill = sill * in_field + in_trend + (0 if "nugget" in values else in_nugget)
        return {"decay": sill * in_decay, "nu": sill * in_nu, "sill": in_sill, "nugget": in_nugget}


def _telling_lag(distances: Tensor, working: Working) -> float:
    """The distance within which a site has enough others to show the field through the counts' noise."""
    assert working.known_noise is not None
    pairs = len(working) * (1 + working.known_noise.median().item())  # a site then has twice that factor within it
    return distances[min(round(pairs), len(distances) - 1)].item()


def _variance_priors(family: Family, prior: Prior, nugget: Any) -> dict[str, Any]:
    """By default σ and the root of the nugget are half normal.

    A rate's mean grows as exp(variance / 2), so under a log link it is finite only if their scales are below 1.
    """
    sill_scale, nugget_scale = (2, 1) if family.bounded else (0.5**0.5, 0.5**0.5)
    sill, noise = (dist.Gamma(0.5, 0.5 / scale**2) for scale in (sill_scale, nugget_scale))
    if (prior.shape is None) != (prior.rate is None):
        raise ValueError("for counts, give the prior both the shape and the rate of the sill, or neither")
    given = sill if prior.shape is None else dist.InverseGamma(prior.shape, prior.rate)
    if family.has_nugget:
        return {"sill": given, "nugget": noise if nugget is None else nugget}
    if nugget is not None:
        raise ValueError(f"family={family.name!r} has gamma noise in place of a nugget; leave nugget out")
    return {"sill": given, "shape": dist.InverseGamma(0.5, 0.5)}
