"""The likelihood of a Matérn candidate, with its gradient. NUTS spends nearly all its time here."""

import math

import numpy as np
import torch
from torch import Tensor

from ..conjugate import Problem, posterior
from ..kernels import Matern, distances, fixed_distances
from ..solvers import Exact, pool
from ..solvers.exact import dense

Result = tuple[float, np.ndarray]
_FAILED = math.inf, np.zeros(4)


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
