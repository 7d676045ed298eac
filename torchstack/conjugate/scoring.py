"""Cross-validate a list of candidates: one pass of the solver and the algebra, in batches and across ranks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from ..candidates import Candidates, by_kernel
from ..inputs import warn
from ..runtime.batching import in_batches, progress_bar, require_memory
from ..runtime.ranks import gather, share
from ..runtime.tensors import concatenate, requires_grad
from ..solvers import System, or_else
from . import posterior
from .components import Components
from .problem import Problem, check_repeats

_LEAST_SIGNAL = 1e-4


class Scores(NamedTuple):
    """For G candidates: ``ok`` and ``log_marginal`` [G], ``gram`` [G, q, q], and the held-out t's as [G, n].

    Each t has the noise of the reading, not of its pseudo-observation. For the local sill they also keep its σ̂² [G, n]
    and û [G, n, p].
    """

    ok: Tensor
    log_marginal: Tensor
    gram: Tensor
    df: Tensor
    loc: Tensor
    scale: Tensor
    nugget: Tensor
    sill: Tensor | None = None
    coefficients: Tensor | None = None

    def held_out(self, which: Tensor | slice = slice(None)) -> Components:
        return Components(*(field[which].movedim(0, -1) for field in (self.df, self.loc, self.scale, self.nugget)))


def score(
    problem: Problem, candidates: Candidates, group: Any = None, progress: bool | None = None, local: bool = False
) -> Scores:
    """A candidate that cannot be factorised gets an infinite location and a warning."""
    data, regression, folds = problem.data, problem.regression, problem.fold_labels()
    count, device = len(candidates), data.y.device
    order, kernels, noise_ratio = by_kernel(candidates, range(count))
    rate = regression.rate.expand(count)[order]
    check_repeats(data, no_nugget=bool((noise_ratio == 0).any()))

    needed = (80 + 16 * regression.columns.shape[1] * local) * count * len(data.y)

    def score_share() -> list[Scores]:
        if requires_grad((problem, kernels, noise_ratio)):
            problem.solver.check_memory(data.sites, folds, count)
        require_memory(needed, device, f"the table of {count} candidates", "use fewer candidates")
        system, mine = problem.bind(folds), range(count)[share(count, group)]

        def score_batch(part: slice) -> Scores:
            batch = slice(mine.start + part.start, mine.start + part.stop)
            scores = score_together(problem, system, folds, kernels[batch], noise_ratio[batch], rate[batch])
            return scores if local else scores._replace(sill=None, coefficients=None)

        with progress_bar(len(mine), "candidates", progress) as bar:
            return in_batches(score_batch, len(mine), system.candidates_per_batch, bar) if mine else []

    scores = concatenate([batch for batches in gather(score_share, group, device) for batch in batches])
    if order != sorted(order):
        scores = Scores(*(field[np.argsort(order).tolist()] for field in scores if field is not None))
    if not scores.ok.any():
        raise ValueError(f"no candidate could be factorised, such as {candidates[0]}; raise noise_ratio or decay")
    if problem_text := describe_failures(candidates, scores.ok):
        warn(problem_text)
    return scores


def score_together(
    problem: Problem, system: System, folds: Tensor | None, kernels: Sequence[Kernel], noise_ratio: Tensor, rate: Tensor
) -> Scores:
    """One batch, on a system that is bound to these folds."""
    data, regression = problem.data, problem.regression
    products = system.products(kernels, problem.prepare(system, noise_ratio, rate), regression.columns, held_out=True)
    df, error, scale, sill, coefficients = posterior.held_out(regression, products, rate, folds)
    evidence = posterior.log_marginal_likelihood(regression, products.logdet, products.gram, rate)
    nugget = sill * noise_ratio[:, None] * data.readings.relative_noise
    if data.pseudo:
        noise = sill * problem.noise(noise_ratio, rate)
        # Vecchia's variance can fall below a large noise, which would leave the signal a negative one.
        scale = ((scale.square() - noise).maximum(_LEAST_SIGNAL * noise.minimum(sill)) + nugget).sqrt()
    ok = products.ok & evidence.isfinite() & (error + scale).isfinite().all(1)
    held_out = df, or_else(ok, data.y - error, math.inf), or_else(ok, scale, 1), or_else(ok, nugget, 0)
    return Scores(ok, or_else(ok, evidence, -math.inf), products.gram, *held_out, sill, coefficients)


def describe_failures(candidates: Candidates, ok: Tensor) -> str | None:
    failed = [f"candidate {g}, {candidates[g]}" for g in (~ok).nonzero()[:, 0].tolist()]
    listed = "; ".join(failed[:5]) + f"; and {len(failed) - 5} more" * (len(failed) > 5)
    return f"could not factorise, and gave weight 0 to, {listed}" if failed else None
