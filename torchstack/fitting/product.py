"""Fit a hurdle: one stack for whether y is above 0, and one for the amounts."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..candidates import ConjugateGP, read_candidates
from ..conjugate import Prior, apply_prior
from ..families.dispersed import Gamma
from ..families.hurdle import Hurdle
from ..folds import read_folds
from ..kernels import Matern
from ..models import Model, Product, Single, Work
from .blend import fit_families
from .job import Job
from .steps import Posed, pose, score_candidates
from .weighing import fit_single, weigh


def plan_product(job: Job) -> Callable[[Work], Product]:
    hurdle, recipe = job.family, job.recipe
    assert isinstance(hurdle, Hurdle)
    if not recipe.prior.is_default:
        raise ValueError(
            "family='hurdle' has two trends, so one prior cannot serve it; fit 'binomial' and 'lognormal' apart"
        )
    family, data = hurdle.presence(job.data)
    presence = pose(
        replace(job, recipe=replace(recipe, family=family.name, local_sill=False), family=family, data=data)
    )
    amounts = _pose_amounts(job, hurdle) if hurdle.has_enough_amounts(job.data) else []

    def fit(work: Work) -> Product:
        if not amounts:
            amount: Model = _assume_amounts(job, hurdle, presence, work)
        else:
            amount = fit_families(amounts, work) if len(amounts) > 1 else fit_single(amounts[0], work)
        return Product.of(recipe, {"presence": fit_single(presence, work), "amount": amount}, job.data.readings)

    return fit


def _pose_amounts(job: Job, hurdle: Hurdle) -> list[Posed]:
    """The rows above 0, each in the fold that it has among all the rows.

    Given candidates describe lognormal amounts. Proposals are made for gamma ones too.
    """
    lognormal, data = hurdle.amounts(job.data)
    assert data.rows is not None
    try:
        folds: Tensor | None = None if job.folds is None else read_folds(job.folds[data.rows.cpu()], len(data.y), 0)
        jobs = [replace(job, recipe=replace(job.recipe, family=lognormal.name), family=lognormal, data=data)]
        if job.recipe.proposes:
            gamma = Gamma.for_data(data)
            recipe = replace(job.recipe, family=gamma.name, local_sill=False)
            jobs.append(replace(job, recipe=recipe, family=gamma, data=gamma.start(data)))
        return [pose(replace(each, folds=folds)) for each in jobs]
    except ValueError as error:
        raise ValueError(f"among the {len(data.y):,} rows where y is above 0, {error}") from None


def _assume_amounts(job: Job, hurdle: Hurdle, presence: Posed, work: Work) -> Single:
    """Stand in for too few amounts: their log has a variance of 1 about their geometric mean, or about 0 if none."""
    family = hurdle.amounts(job.data)[0]
    data = replace(hurdle.per_unit(job.data), y=job.data.y.mean().expand_as(job.data.y))
    sill = 1e-6
    regression = apply_prior(Prior(beta_cov=1e-12), data, data.y.new_tensor([sill]))
    models = read_candidates([ConjugateGP(Matern(0.5, decay=1), 1 / sill, sill=sill)], data)
    own = replace(job, recipe=replace(job.recipe, family=family.name, local_sill=False), family=family, data=data)
    posed = Posed(own, replace(presence.problem, data=data, regression=regression))
    return weigh(score_candidates(posed, models, work), "single")
