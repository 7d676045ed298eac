"""The public functions that fit."""

from collections.abc import Iterable
from dataclasses import replace

from torch import nn
from torch.distributions import Distribution

from ..candidates import ConjugateGP
from ..conjugate import apply_prior, check_degrees
from ..diagnostics import wrong_total
from ..families import find_family
from ..families.hurdle import Hurdle
from ..findings import warn
from ..inputs import Request, Takes, Working
from ..models import Stacked
from ..proposals import propose_for
from ..runtime.modes import full_precision
from ..stacking import Job, Posed, Scored, find_candidates, plan, pose, score_candidates, weigh, with_given_candidates
from .defaults import prepared
from .stack import Stack

_OF_WEIGHTS = "gaps", "candidates", "method", "optimizer", "local_sill"
_OF_SCORES = "prior", "folds", "solver", "group", "device", "dtype", "progress"


@Takes(Request).alone
@full_precision()
def fit(request: Request) -> Stack:
    """Fit kriging models to readings, and mix them by how well they predict held-out readings.

    Arrays, tensors, lists and data frames go in. The result is differentiable in whatever requires a gradient,
    but it takes any proposals, pseudo-data and choice of neighbours as fixed.

    Args:
        coords: ``[n, d]`` or ``[n]``; or GeoPandas's points and polygons. A polygon's reading is of the mean over it.
        y: ``[n]``; or ``[n, q]``, for several outcomes that share the candidates and their weights.
        X: ``[n, p]``, without a column of ones. A frame's text and categorical columns are dummy-coded.
        family: "gaussian", "student" for outliers, "lognormal" or "boxcox" for positive values, "hurdle" for amounts
            with many zeros, "gamma" for amounts whose mean matters, "logit" for percentages and shares, and
            "poisson", "negbin" or "binomial" for counts. "auto" stacks those that the values allow.
            "categorical" is for classes, "ordinal" for grades, and "composition" for the parts of one whole.
        trials: ``[n]`` or a number, for the binomial; by default 1.
        exposure: ``[n]`` or a number, for "poisson", "negbin" and "hurdle"; by default 1.
        censored: ``[n]``: "<" or True where y is a limit that the value lies below, ">" where above, or else blank.
        bounds: The least and the greatest that y can be, for "logit"; by default (0, 1).
        gaps: True for co-kriging. A missing value in ``[n, q]`` then means "not measured", and each outcome has its
            own noise and range.
        time: ``[n]`` numbers, dates or durations. Kernels see it as a last column, and dates as days.
        depth: ``[n]``; or the tuple (top, bottom) for readings of the mean over an interval. It is a column for the
            kernels, after any time, and the last covariate, "depth".
        spatial: False leaves out the field, for a model to compare with. Its noise, trend and other terms remain.
        trend: "linear" gives the slopes a flat prior. "shrunk" fits their prior variances, and takes any number of
            covariates. "flexible" adds curves and interactions. That is the default, which stacks straight and curved
            trends and any cycles in dates. With `prior` or your own `candidates`, the default is "linear".
        varying: Names or positions of the columns of X whose coefficients vary over space.
        terms: Further summands of the model: `Smooth`, `Random`, `Season`, `Varying`, or your own.
        candidates: By default, those of `propose`. Such *proposals* give the default fit, even when they are passed.
        prior: By default, a weak one that follows the data's units.
        intercept: Whether the trend has one.
        method: "densities" gives the better intervals, and "means" the better point predictions.
        optimizer: For the weights' softmax logits, as in `stack_densities`. By default, Newton's method.
        folds: "loo", a number of random folds, or one label per site, as from `block_folds` or `gap_folds`.
            By default "loo"; but if sites repeat and the candidates are proposals, each site's rows are a fold.
        local_sill: Whether error bars follow how rough the field is nearby. By default, for proposals.
            Counts and censored values cannot have it.
        solver: By default `Exact` up to 3,000 sites, and `Vecchia` beyond; for a plain map with proposals, up to
            500.
        lonlat: Whether coords starts with longitude and latitude in degrees. Distances are then chords in kilometres.
            By default it does if the columns are named so, in either order.
        relative_noise: ``[n]``; observation i has noise variance nugget × relative_noise[i].
        group: A ``torch.distributed`` group whose ranks all make this call. Under `Vecchia` they split the rows, and
            otherwise the candidates.
        device: By default, that of the input.
        dtype: ``torch.float64``, the default, or ``torch.float32``.
        seed: For random folds, and the subset that `propose` takes from large data.
        progress: Whether to show progress bars. By default, long work on a terminal does.

    Example:
        >>> ts.fit(coords, y, X).predict(new_coords, new_X).mean.shape
        torch.Size([5])
    """
    with prepared(request, plan) as fit_model:
        model = fit_model()
    warn(wrong_total(model))
    return Stack(model)


@Takes(Request, but=(*_OF_WEIGHTS, "spatial"), folds="loo").after_first
@full_precision()
def cross_validate(candidates: Iterable[ConjugateGP], request: Request) -> Distribution:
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
    if candidates is None:
        raise ValueError("cross_validate needs candidates, such as torchstack.grid or torchstack.propose returns")
    scored = _score(replace(request, candidates=candidates, local_sill=False), "cross_validate")
    return scored.family.each(scored.scores.held_out(), scored.data.readings)


@full_precision()
def condition(candidate: ConjugateGP, request: Request) -> Stack:
    """As `ConjugateGP.condition`."""
    scored = _score(replace(request, candidates=[candidate], local_sill=False), "condition")
    member, recipe = weigh(scored, "single"), replace(scored.recipe, method="single")
    return Stack(Stacked.alone(member, recipe, "single", log_marginal_likelihood=member.log_marginal_likelihood[0]))


@Takes(Request, but=_OF_WEIGHTS + _OF_SCORES).alone
def propose(request: Request) -> nn.ModuleList:
    """The candidates that `fit` uses by default, the most likely first. The arguments are those of `fit`.

    Rough and smooth Matérn kernels, with one scale and with two, are fitted to the data, with as much anisotropy as
    it supports. They have seen every observation, so their cross-validation scores are optimistic.

    Example:
        >>> stack = ts.fit(coords, y, X, candidates=ts.propose(coords, y, X))
    """
    if issubclass(find_family(request.family), Hurdle):
        raise ValueError("family='hurdle' has two sets of candidates; propose for 'binomial' and 'lognormal' apart")
    with prepared(replace(request, progress=False), _with_possible_trend) as (job, working):
        return nn.ModuleList(propose_for(job.family, working, job.recipe).candidates)


def _with_possible_trend(job: Job) -> tuple[Job, Working]:
    working = job.family.start(job.data)
    check_degrees(apply_prior(None, working))
    return job, working


def _pose_one_member(job: Job) -> Posed:
    """All the candidates are for the family itself, whichever member they came from."""
    return pose(with_given_candidates(replace(job, candidates=job.proposals)) if job.proposals else job)


def _score(request: Request, caller: str) -> Scored:
    if find_family(request.family).has_parts:
        raise ValueError(f"family={request.family!r} is made of several stacks, so {caller} cannot take it; use fit")
    with prepared(request, _pose_one_member) as posed:
        return score_candidates(find_candidates(posed))
