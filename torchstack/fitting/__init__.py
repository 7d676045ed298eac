"""From data to candidates, held-out predictions, weights and a stack."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch.distributions import Distribution

from ..candidates import ConjugateGP
from ..conjugate import Prior, Request
from ..families import BoxCox, Hurdle
from ..runtime.modes import full_precision
from ..solvers import Solver
from ..stack import Stack
from .parts import at_each_power, fit_posed
from .steps import Posed, pose, pose_outcome, score_candidates
from .weighing import weigh

__all__ = [
    "Posed",
    "at_each_power",
    "condition",
    "cross_validate",
    "fit",
    "fit_posed",
    "pose",
    "pose_outcome",
    "score_candidates",
    "weigh",
]


@full_precision()
def fit(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    time: Any = None,
    varying: Any = None,
    candidates: Iterable[ConjugateGP] | None = None,
    prior: Prior | None = None,
    intercept: bool = True,
    method: str = "densities",
    folds: Any = None,
    local_sill: bool | None = None,
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    group: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Stack:
    """Cross-validate the candidates, weight them, and return the stacked posterior.

    Arrays, tensors, lists and data frames go in. The result is differentiable in whatever requires a gradient,
    but it takes any proposals, pseudo-data and choice of neighbours as fixed.

    Args:
        coords: ``[n, d]`` or ``[n]``.
        y: ``[n]``; or ``[n, q]``, for several outcomes that share the candidates and their weights.
        X: ``[n, p]``, without a column of ones. A frame's text and categorical columns are dummy-coded.
        family: "gaussian", "student" for outliers, "lognormal" or "boxcox" for positive values, "hurdle" for amounts
            with many zeros, "poisson" or "binomial".
        trials: ``[n]`` or a number, for the binomial; by default 1.
        exposure: ``[n]`` or a number, for the Poisson; by default 1.
        censored: ``[n]``, True where y is a detection limit that the value lies below.
        time: ``[n]`` numbers, dates or durations. Kernels see it as a last column, and dates as days.
        varying: Names or positions of the columns of X whose coefficients vary over space.
        candidates: By default, those of `propose`.
        prior: By default, a weak one that follows the data's units.
        intercept: Whether the trend has one.
        method: "densities" gives the better intervals, and "means" the better point predictions.
        folds: "loo", a number of random folds, or one label per site, as from `block_folds` or `gap_folds`.
            By default "loo"; but if sites repeat and `candidates` is left out, each site's rows are a fold.
        local_sill: Whether error bars follow how rough the field is nearby. By default, if `candidates` is left out.
            Counts and censored values cannot have it.
        solver: By default `Exact` up to 3,000 sites, and `Vecchia` beyond; for a plain map with the default
            candidates, up to 500.
        lonlat: Whether coords starts with longitude and latitude in degrees. Distances are then chords in kilometres.
        relative_noise: ``[n]``; observation i has noise variance nugget × relative_noise[i].
        group: A ``torch.distributed`` group whose ranks all make this call, and split the candidates.
        device: By default, that of the input.
        dtype: ``torch.float64``, the default, or ``torch.float32``.
        seed: For random folds, and the subset that `propose` takes from large data.
        progress: Whether to show progress bars. By default, long work on a terminal does.

    Example:
        >>> ts.fit(coords, y, X).predict(new_coords, new_X).mean.shape
        torch.Size([5])
    """
    request = Request(**locals())
    return fit_posed(pose(request), request)


@full_precision()
def cross_validate(
    candidates: Iterable[ConjugateGP],
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    time: Any = None,
    varying: Any = None,
    prior: Prior | None = None,
    intercept: bool = True,
    folds: Any = "loo",
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    group: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Distribution:
    """Each observation's prediction from the other folds, under each candidate. The arguments are those of `fit`.

    Returns:
        A distribution with batch shape ``[n, G]``, or ``[n, q, G]``. For the Gaussian it is a Student t, and a
        candidate that cannot be factorised warns and has an infinite mean, so that `stack_densities` and `stack_means`
        give it weight 0.

    Example:
        >>> held_out = ts.cross_validate(candidates, coords, y, X, folds=10)
        >>> ts.stack_densities(held_out.log_prob(y[:, None])).weights.shape
        torch.Size([4])
    """
    request = Request(**locals())
    if candidates is None:
        raise ValueError("cross_validate needs candidates, such as torchstack.grid or torchstack.propose returns")
    scored = score_candidates(_pose_whole(request, "cross_validate"), request)
    return scored.family.each(scored.scores.held_out(), scored.problem.data.readings)


@full_precision()
def condition(model: ConjugateGP, **arguments: Any) -> Stack:
    """`ConjugateGP.condition`."""
    request = Request(candidates=[model], **arguments)
    stack = weigh(score_candidates(_pose_whole(request, "condition"), request), "single")
    return replace(stack, log_marginal_likelihood=stack.log_marginal_likelihood[0])


def _pose_whole(request: Request, caller: str) -> Posed:
    if request.family in (BoxCox.name, Hurdle.name):
        raise ValueError(f"family={request.family!r} is made of several stacks, so {caller} cannot take it; use fit")
    return pose(request)[0]
