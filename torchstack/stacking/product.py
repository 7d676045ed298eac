"""Fit a hurdle: one stack for whether y is above 0, and one for the amounts."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ..candidates import ConjugateGP, read_candidates
from ..conjugate import Prior, apply_prior
from ..families.counts import Binomial
from ..families.hurdle import Amounts, Hurdle
from ..families.transformed import Lognormal
from ..folds import read_folds
from ..inputs import Working
from ..kernels import Matern
from ..models import Product, Stacked
from .job import Job, with_given_candidates
from .members import fit_stack
from .steps import Posed, pose, score_candidates
from .weighing import weigh


def plan_product(job: Job, hurdle: Hurdle) -> Callable[[], Product]:
    if not job.recipe.prior.is_default:
        raise ValueError(
            "family='hurdle' has two trends, so one prior cannot serve it; fit 'binomial' and 'lognormal' apart"
        )
    presence = pose(replace(job, family=Binomial(), data=hurdle.presence(job.data)))
    amounts = _pose_amounts(job, hurdle) if hurdle.has_enough_amounts(job.data) else None
    given = [] if amounts is None or job.of_amounts is None else list(_by_family(job.of_amounts, amounts))

    def fit() -> Product:
        amount = _assume_amounts(job, hurdle, presence) if amounts is None else fit_stack(amounts, *given)
        return Product.of(job.recipe, job.data, fit_stack(presence), amount)

    return fit


def _by_family(given: Job, amounts: Posed) -> Iterator[Job]:
    """For each kind of amount that has some of the given proposals, a job with those."""
    for name, family in amounts.family.members(amounts.data).items():
        if own := [model for model in given.candidates if model.proposed_for == name]:
            yield with_given_candidates(replace(given, family=family, data=amounts.data, candidates=own))


def _pose_amounts(job: Job, hurdle: Hurdle) -> Posed:
    """The rows above 0, each in the fold that it has among all the rows. Given candidates describe lognormal ones."""
    data, kind = hurdle.amounts(job.data), Amounts if job.recipe.proposes else Lognormal
    assert data.rows is not None
    try:
        folds = None if job.folds is None else read_folds(job.folds[data.rows.cpu()], len(data.y), 0)
        return pose(replace(job, family=kind(hurdle.link), data=data, folds=folds))
    except ValueError as error:
        raise ValueError(f"among the {len(data.y):,} rows where y is above 0, {error}") from None


def _assume_amounts(job: Job, hurdle: Hurdle, presence: Posed) -> Stacked:
    """Stand in for too few amounts: their log has a variance of 1 about their geometric mean, or about 0 if none."""
    data, sill = hurdle.per_unit(job.data), 1e-6
    working = Working.of(data, hurdle.start(job.data).values.mean().expand_as(data.y))
    regression = apply_prior(Prior(beta_cov=1e-12), working, working.values.new_tensor([sill]))
    posed = replace(
        presence,
        recipe=replace(job.recipe, method="single", local_sill=False),
        family=Lognormal(hurdle.link),
        data=data,
        candidates=read_candidates([ConjugateGP(Matern(0.5, decay=1), 1 / sill, sill=sill)], data),
        problem=replace(presence.problem, working=working, regression=regression),
    )
    return Stacked.alone(weigh(score_candidates(posed), "single"), posed.recipe, "single")
