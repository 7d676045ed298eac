"""The Gaussian problem that all the candidates share, and the checks that it can be solved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..candidates import Candidates
from ..inputs import Working, label_rows
from ..runtime.ranks import Rows, among
from ..runtime.sparse import dense
from ..runtime.tensors import requires_grad
from ..solvers import AveragedSystem, Products, Solver, System
from . import posterior
from .posterior import Posterior
from .regression import FEWEST_DEGREES, Regression


@dataclass(frozen=True)
class Problem:
    """Everything that the candidates have in common. `folds` has a label for each row, or is None for leave-one-out."""

    working: Working
    regression: Regression
    solver: Solver
    folds: Tensor | None

    def fold_labels(self) -> Tensor | None:
        return None if self.folds is None else self.folds.cpu()

    def apart(self) -> list["Problem"]:
        """One for each of several outcomes."""
        each = enumerate(self.working.apart())
        return [replace(self, working=own, regression=self.regression.of_outcome(j)) for j, own in each]

    def bind(self, folds: Tensor | None = None) -> System:
        """Set the solver to work on the sites."""
        system, regression = bind(self.solver, self.working, folds), self.regression
        if self.working.known_noise is not None or regression.own_outcomes is not None or regression.is_sparse:
            system.candidates_per_batch = 1  # each has its own pattern of noise, its own outcome, or a large M'K⁻¹M
        return system

    def products(
        self,
        system: System,
        kernels: Sequence[Kernel],
        noise_ratio: Tensor,
        rate: Tensor,
        log_variances: Tensor | None,
        held_out: bool,
    ) -> Products:
        """Those of a batch of candidates, with the prior of any shrunk columns."""
        columns, noise_ratio = self.regression.columns, self.prepare(system, noise_ratio, rate)
        if self.regression.is_sparse:
            is_shared = Rows(len(columns)).group is not None
            if is_shared or requires_grad((self, kernels, noise_ratio, rate)):
                columns = dense(columns)
        return self.regression.shrunk(system.products(kernels, noise_ratio, columns, held_out), log_variances)

    def posteriors(self, candidates: Candidates, gram: Tensor, which: list[int]) -> Iterator[Posterior]:
        """Those of some candidates, in batches, from what `Regression.kept_of` left of all their M'K⁻¹M."""
        regression, n, rates = self.regression, len(self.working), self.regression.rates(len(gram))
        if regression.shrinkage is None or not regression.is_sparse:
            yield posterior.update(regression, gram[which], n, rates[which])
            return
        with among(None, None):
            system = self.bind(self.fold_labels())  # as it was scored
        for g in which:
            model, rate, log_variances = candidates[g], rates[[g]], regression.shrinkage.log_variances[[g]]
            with among(None, None):
                whole = self.products(system, [model.kernel], model.noise_ratio[None], rate, log_variances, False).gram
            yield posterior.update(regression, whole, n, rate)

    def prepare(self, system: System, noise_ratio: Tensor, rate: Tensor) -> Tensor:
        """Give the system any known noise, and return the noise ratios that then make a batch's K."""
        if self.working.known_noise is None:
            return noise_ratio
        system.use_noise(self.noise(noise_ratio, rate)[0])
        return torch.ones_like(noise_ratio)

    def noise(self, noise_ratio: Tensor, rate: Tensor) -> Tensor:
        """``[B, n]``, what K adds to the diagonal of R, for candidates with these ``[B, 1]`` prior rates of σ²."""
        noise, known = noise_ratio[:, None] * self.working.relative_noise, self.working.known_noise
        return noise if known is None else noise + known * self.regression.shape / rate


def bind(solver: Solver, working: Working, folds: Tensor | None = None) -> System:
    if working.schema.takes_averages:
        return AveragedSystem(solver, working.sites, folds)
    return solver.bind(working.sites, folds)


def check_degrees(regression: Regression, folds: Tensor | None = None) -> None:
    """Refuse a trend that can pass through the data. Under the default prior, it leaves nothing to estimate σ² from."""
    n, p = len(regression.columns), regression.trend_degrees
    if n < 2 * FEWEST_DEGREES:  # so few sites get a finite answer, however rough
        return
    way_out = "pass trend='shrunk', use fewer covariates, or give a Prior with beta_mean and beta_cov"
    if n - p < FEWEST_DEGREES:
        raise ValueError(
            f"X gives the trend {p} coefficients, which needs at least {p + FEWEST_DEGREES} rows, "
            f"but there are {n}; {way_out}"
        )
    if folds is not None and (left := n - int(folds.bincount().max())) <= p:
        raise ValueError(
            f"X gives the trend {p} coefficients, but the largest fold leaves {left} rows; use smaller folds, {way_out}"
        )


def check_repeats(working: Working, no_nugget: bool = False) -> None:
    """Refuse two noiseless observations of one site. They make K singular, though rounding may hide it."""
    exact = (working.relative_noise == 0) | no_nugget
    exact = exact if working.known_noise is None else exact & (working.known_noise == 0).view(len(exact), -1).any(1)
    if not exact.any():
        return
    site, noiseless = label_rows(working.sites.coords), exact.cpu().numpy()
    if (repeated := noiseless & (np.bincount(site, noiseless)[site] > 1)).any():
        rows = working.observations.describe_rows(repeated)
        raise ValueError(
            f"coords repeats a site ({rows}), which needs noise; "
            "make noise_ratio and relative_noise greater than 0, or average those rows"
        )
