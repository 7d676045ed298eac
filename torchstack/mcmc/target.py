"""The posterior that NUTS samples for a Gaussian outcome: the decay, ν and δ², with all else integrated out.

The likelihood of a Matérn candidate, with its gradient. NUTS spends nearly all its time here.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ..conjugate import Problem, apply_prior, check_repeats, posterior
from ..inputs import as_number
from ..kernels import Matern, distances, fixed_distances
from ..solvers import Exact, pool
from ..solvers.exact import dense
from .priors import Priors, kernel_priors

Result = tuple[float, np.ndarray]
_FAILED = math.inf, np.zeros(4)
_LARGEST_NU = 1000  # a leap beyond this counts as a divergence, since the kernel's table grows with ν


def sorted_pairs(coords: Tensor) -> tuple[Tensor, Tensor]:
    """The distances between sites in rising order, and their flat places above the diagonal of an n × n matrix."""
    n = len(coords)
    rows, columns = torch.triu_indices(n, n, 1, device=coords.device)
    distance, order = distances(coords, coords)[rows, columns].sort()
    return distance, (rows * n + columns)[order]


class MarginalLikelihood:
    """Gives −log p(y), and its gradient in the logs of the decay, ν, δ² and the prior rate of σ²."""

    def __init__(self, problem: Problem) -> None:
        self.regression, self.sites, self.pairs = problem.regression, problem.working.sites, None
        coords = self.sites.coords
        self.system = problem.solver.bind(self.sites, guide=Matern(0.5, decay=1).to(coords.device))
        if isinstance(problem.solver, Exact) and not pool(self.sites).repeats:
            distance, self.upper = sorted_pairs(coords)
            self.pairs = fixed_distances.FixedDistances(distance) if distance.all() else None

    def __call__(self, decay: float, nu: float, noise_ratio: float, rate: float) -> Result:
        if self.pairs is None or nu > fixed_distances.LARGEST_NU:
            return self._by_autograd(np.log([decay, nu, noise_ratio, rate]))
        return self._in_closed_form(self.pairs, decay, nu, noise_ratio, self.regression.rate.new_tensor(rate))

    @torch.enable_grad()
    def _by_autograd(self, values: np.ndarray) -> Result:
        logs = torch.from_numpy(values).requires_grad_()
        decay, nu, noise_ratio, rate = logs.exp()
        like, columns = self.regression.rate, self.regression.columns
        products = self.system.products([Matern(nu, decay=decay)], noise_ratio[None].to(like), columns, held_out=False)
        fit = posterior.update(self.regression, products.gram, len(columns), rate.to(like))
        loss = -posterior.log_evidence(self.regression, products.logdet, fit, rate.to(like))[0]
        if not (products.ok[0] & loss.isfinite()):
            return _FAILED
        return loss.item(), torch.autograd.grad(loss, logs)[0].numpy()

    def _in_closed_form(
        self, pairs: fixed_distances.FixedDistances, decay: float, nu: float, noise_ratio: float, rate: Tensor
    ) -> Result:
        """Twice the loss has the derivative K⁻¹ − AA' in K, where A = K⁻¹MT for the `posterior.gram_root` T."""
        regression, n, noise = self.regression, len(self.sites), noise_ratio * self.sites.relative_noise
        series = pairs.series(decay, nu)
        U = noise.new_empty(n * n).index_copy_(0, self.upper, pairs.correlation(series)).view(n, n)
        U.diagonal().copy_(noise + 1)
        if not dense.factorise_(U[None]):
            return _FAILED
        white = torch.linalg.solve_triangular(U.mT, regression.columns, upper=False)
        fit = posterior.update(regression, white.mT @ white, n, rate)
        loss = -posterior.log_evidence(regression, 2 * U.diagonal().log().sum(), fit, rate)
        A = torch.linalg.solve_triangular(U, white @ posterior.gram_root(fit), upper=True)
        loss_in_K = torch.cholesky_inverse(U.mT).mT.addmm_(A, A.mT, alpha=-1)
        slopes = loss_in_K.diagonal() @ noise / 2, (fit.shape * rate / fit.rate)[0] - regression.shape
        value, *rest = torch.stack([loss, *slopes]).tolist()
        if not math.isfinite(value):
            return _FAILED
        return value, np.r_[pairs.gradient(loss_in_K.flatten().index_select(0, self.upper), series, decay, nu), rest]


class Target:
    """The posterior of the sampled parameters, in unconstrained coordinates with log δ² last."""

    def __init__(self, problem: Problem, decay: Any, nu: Any, nugget: Any) -> None:
        working = problem.working
        check_repeats(working)
        problem.solver.check_memory(working.sites, None, 2)  # the likelihood keeps about as much as two graphs
        self.priors = Priors(kernel_priors(working.sites.coords, decay, nu))
        if nugget is None:
            self.nugget_shape, self.nugget_rate = 0.1, apply_prior(None, working).rate.item()
        elif isinstance(nugget, torch.distributions.InverseGamma | dist.InverseGamma):
            self.nugget_shape = as_number(nugget.concentration, "the nugget's shape").item()
            self.nugget_rate = as_number(nugget.rate, "the nugget's rate").item()
        else:
            raise ValueError(f"nugget must be an InverseGamma, for which the sill integrates out; got {nugget!r}")
        self.problem = replace(
            problem, regression=replace(problem.regression, shape=problem.regression.shape + self.nugget_shape)
        )
        self.likelihood, self.sill_rate, self.shape = (
            MarginalLikelihood(self.problem),
            problem.regression.rate.item(),
            self.problem.regression.shape.item(),
        )

    def constrain(self, point: Tensor) -> dict[str, Tensor]:
        return self.priors.constrain(point) | {"noise_ratio": point[..., -1].exp()}

    def rate(self, noise_ratio: Tensor) -> Tensor:
        return self.problem.regression.rate + self.nugget_rate / noise_ratio

    def starts(self) -> list[np.ndarray]:
        """Points around the priors' medians."""
        middle = self.priors.middle()
        offsets = [(shift, noise) for shift in (-1, 0, 1) for noise in (-3, 0)]
        return [np.array([*(x + shift for x in middle), noise], float) for shift, noise in offsets]

    def energy(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log density, up to a constant, and its gradient. A divergence has infinite energy."""
        here, divergence = self.priors.at(point), (math.inf, np.zeros(len(point)))
        if here is None or not (abs(point[-1]) < 300 and here.values["nu"] < _LARGEST_NU):
            return divergence
        noise_ratio = math.exp(point[-1])
        rate = self.sill_rate + self.nugget_rate / noise_ratio
        loss, slopes = self.likelihood(here.values["decay"], here.values["nu"], noise_ratio, rate)
        # p(log δ²) ∝ (δ²)^(−a₂) (b₁ + b₂/δ²)^(−a₁−a₂)
        energy = here.energy + (loss + self.shape * math.log(rate) + self.nugget_shape * point[-1])
        last = slopes[2] + self.nugget_shape - (slopes[3] + self.shape) * self.nugget_rate / noise_ratio / rate
        gradient = np.r_[here.gradient_with({"decay": slopes[0], "nu": slopes[1]}), last]
        return (energy, gradient) if np.isfinite(energy + gradient.sum()) else divergence
