"""Cross-validate a list of candidates: one pass of the solver and the algebra, in batches."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..candidates import Candidates, by_kernel
from ..findings import Finding, warn
from ..runtime.batching import batch_size, progress_bar, require_memory
from ..runtime.ranks import in_joint_batches, once, split
from ..runtime.tensors import concatenate, requires_grad, snapshot
from ..solvers import System, gram_without_folds, or_else
from . import posterior
from .components import Components
from .holding_out import held_out
from .problem import Problem, check_repeats
from .regression import Regression

_LEAST_SIGNAL = 1e-4
_LEAST_LEFT = 0.01  # of the information about any coefficient, without a fold


class Scores(NamedTuple):
    """For G candidates: ``ok`` and ``log_marginal`` [G], ``gram`` [G, p + q, p + q], and the held-out t's.

    Those broadcast to [G, n, q], and have the noise of the reading, not of its pseudo-observation. Only pseudo-data has
    a `nugget`. For the local sill they also keep their σ̂², and without shrinkage their û [G, n, p, q].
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

    def held_out(self, which: Tensor | slice = slice(None), rows: Tensor | slice = slice(None)) -> Components:
        fields = self.df, self.loc, self.scale, self.nugget
        which = which.nonzero()[:, 0] if isinstance(which, Tensor) else which  # each use of a mask makes a GPU wait
        return Components.of(*(field[:, rows][which].movedim(0, -1) for field in fields))


def score(problem: Problem, candidates: Candidates, local: bool = False) -> Scores:
    """Cross-validate the candidates. One that cannot be factorised gets an infinite location and a warning.

    With `local`, the scores keep what the local sill needs.
    """
    working, regression, folds = problem.working, problem.regression, problem.fold_labels()
    if working.values.dtype != torch.float64 and (regression.shrinkage or _trend_hangs_on_one_fold(regression, folds)):
        problem, candidates = snapshot((problem, candidates), dtype=torch.float64)
        problem.solver.check_memory(problem.working.sites, folds, 0)
        return snapshot(score(problem, candidates, local), dtype=working.values.dtype)
    count, device = len(candidates), working.values.device
    order, kernels, noise_ratio = by_kernel(candidates, range(count))
    rate = regression.rates(count)[order]
    log_variances = None if regression.shrinkage is None else regression.shrinkage.log_variances[order]
    check_repeats(working, no_nugget=bool((noise_ratio == 0).any()))

    (n, width), p = regression.columns.shape, regression.width
    dense_rows = n if not regression.is_sparse else 0 if folds is None else int(folds.bincount().max())
    working_bytes = 8 * width * (6 * dense_rows + 6 * width)  # for one candidate, while it is scored
    kept_bytes = (80 + 16 * (p + 1) * (local and log_variances is None)) * working.values.numel()
    needed = working_bytes + count * (kept_bytes + 16 * width**2 * (not regression.is_sparse))
    way_out = "use smaller folds, or merge some levels" if regression.is_sparse else "use fewer candidates"

    def score_some(some: slice) -> list[Scores]:
        if requires_grad((problem, kernels, noise_ratio)):
            problem.solver.check_memory(working.sites, folds, count)
        require_memory(needed, device, f"the table of {count} candidates", way_out)
        system, total = problem.bind(folds), some.stop - some.start

        def score_batch(part: slice) -> Scores:
            batch = slice(some.start + part.start, some.start + part.stop)
            own = None if log_variances is None else log_variances[batch]
            found = score_together(problem, system, folds, kernels[batch], noise_ratio[batch], rate[batch], local, own)
            return found._replace(gram=regression.kept_of(found.gram))

        size = system.candidates_per_batch
        if width > regression.flat_width + 1:  # many columns can outweigh the factorisation
            size = min(size, batch_size(working_bytes, device))
        with progress_bar(total, "candidates") as bar:
            return in_joint_batches(score_batch, total, size, bar) if total else []

    scores = concatenate(list(chain(*split(score_some, count, jointly=problem.solver.splits_rows))))
    ok, log_marginal, gram = once(tuple)(scores[:3])  # a stack keeps these
    scores = scores._replace(ok=ok, log_marginal=log_marginal, gram=gram)
    if order != sorted(order):
        scores = Scores(*(field[np.argsort(order).tolist()] for field in scores if field is not None))
    if not scores.ok.any():
        raise none_factorised(candidates)
    warn(not_factorised(candidates, scores.ok))
    return scores


def _trend_hangs_on_one_fold(regression: Regression, folds: Tensor | None) -> bool:
    """True if one fold holds nearly all the information about a coefficient, as when a ReLU is on in one row only.

    Holding that fold out cancels all of float32's digits.
    """
    design, p = regression.split(regression.columns.detach())[0], regression.width
    if p == 0:
        return False
    if folds is None:  # with the prior's rows, the design is orthonormal
        return bool(design.square().sum(1).max() > 1 - _LEAST_LEFT)
    left = gram_without_folds(design[None], folds) + regression.prior_gram[:p, :p].detach()
    return bool(torch.linalg.eigvalsh(left).min() < _LEAST_LEFT)


def score_together(
    problem: Problem,
    system: System,
    folds: Tensor | None,
    kernels: Sequence[Kernel],
    noise_ratio: Tensor,
    rate: Tensor,
    local: bool = False,
    log_variances: Tensor | None = None,
) -> Scores:
    """Cross-validate one batch of candidates, on a system that is bound to these folds."""
    working, regression = problem.working, problem.regression
    if working.has_own_noises:
        own = zip(problem.apart(), rate.split(1, 1), strict=True)
        return _side_by_side(
            [score_together(x, system, folds, kernels, noise_ratio, r, local, log_variances) for x, r in own]
        )
    products = problem.products(system, kernels, noise_ratio, rate, log_variances, held_out=True)
    whole = posterior.update(regression, products.gram, len(working), rate)
    means = local and log_variances is None
    df, error, scale, sill, coefficients = held_out(regression, products, whole, rate, folds, means)
    evidence = posterior.log_marginal_likelihood(regression, products, whole, rate)
    nugget = torch.zeros_like(df)
    if working.pseudo:  # swap each pseudo-observation's noise for that of its reading
        nugget = sill * (noise_ratio[:, None] * working.readings.relative_noise)[..., None]
        noise = sill * problem.noise(noise_ratio, rate)[..., None]
        # Vecchia's variance can fall below a large noise, which would leave the signal a negative one.
        signal = (scale.square() - noise).maximum(_LEAST_SIGNAL * noise.minimum(sill))
        scale = (signal + nugget).sqrt()
    checksum = evidence + (df + error + scale).sum((1, 2))
    ok = products.ok & checksum.isfinite()
    return Scores(
        ok,
        log_marginal=or_else(ok, evidence, -math.inf),
        gram=products.gram,
        df=or_else(ok, df, 3),
        loc=or_else(ok, working.values.reshape(len(working), -1) - error, math.inf),
        scale=or_else(ok, scale, 1),
        nugget=or_else(ok, nugget, 0),
        sill=sill if local else None,
        coefficients=coefficients,
    )


def _side_by_side(each: list[Scores]) -> Scores:
    """Of outcomes that were factorised apart. Each keeps its own `gram`, along a second dimension."""
    ok, log_marginal, gram = (torch.stack(field, 1) for field in list(zip(*each, strict=True))[:3])
    return Scores(ok.all(1), log_marginal.sum(1), gram, *concatenate([own[3:] for own in each], 2))


def with_sills_from(problem: Problem, candidates: Candidates, rows: Tensor) -> Problem:
    """Estimate each candidate's σ² from the held-out errors e of the m rows in a mask, and from no others.

    Its distribution becomes InverseGamma(a + m / 2, b + Σ e² / 2), for errors that are standardised at σ² = 1.
    """
    scores, regression = score(problem, candidates, local=True), problem.regression
    assert scores.sill is not None
    standardised = (problem.working.values.reshape(len(rows), -1) - scores.loc) / scores.scale
    squares = or_else(scores.ok, standardised.square() * scores.sill, 1)
    shape = regression.shape + rows.sum() / 2
    rate = regression.rate + squares[:, rows].sum(1).squeeze(1) / 2
    return replace(problem, regression=replace(regression, shape=shape, rate=rate, trend_degrees=0, fixed=True))


def none_factorised(candidates: Candidates) -> ValueError:
    return ValueError(f"no candidate could be factorised, such as {candidates[0]}; raise noise_ratio or decay")


def not_factorised(candidates: Candidates, ok: Tensor) -> Finding | None:
    failed = {g: candidates[g] for g in (~ok).nonzero()[:, 0].tolist()}
    return Finding("not factorised", candidates=failed) if failed else None
