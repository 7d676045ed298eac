"""Fit a hurdle: one stack for whether y is above 0, and one for the amounts."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..candidates import ConjugateGP, read_candidates
from ..conjugate import Prior, apply_prior
from ..families.counts import Binomial
from ..families.dispersed import Gamma
from ..families.hurdle import Hurdle
from ..folds import read_folds
from ..inputs import Working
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
    presence = pose(job.under(Binomial(), hurdle.presence(job.data), local_sill=False))
    amounts = _pose_amounts(job, hurdle) if hurdle.has_enough_amounts(job.data) else []

    def fit(work: Work) -> Product:
        if not amounts:
            amount: Model = _assume_amounts(job, hurdle, presence, work)
        else:
            amount = fit_families(amounts, work) if len(amounts) > 1 else fit_single(amounts[0], work)
        return Product.of(recipe, {"presence": fit_single(presence, work), "amount": amount}, job.data)

    return fit


def _pose_amounts(job: Job, hurdle: Hurdle) -> list[Posed]:
    """The rows above 0, each in the fold that it has among all the rows.

    Given candidates describe lognormal amounts. Proposals are made for gamma ones too.
    """
    lognormal, data = hurdle.amounts(job.data)
    assert data.rows is not None
    try:
        folds: Tensor | None = None if job.folds is None else read_folds(job.folds[data.rows.cpu()], len(data.y), 0)
        jobs = [job.under(lognormal, data)]
        if job.recipe.proposes:
            jobs.append(job.under(Gamma.for_data(data), data, local_sill=False))
        return [pose(replace(each, folds=folds)) for each in jobs]
    except ValueError as error:
        raise ValueError(f"among the {len(data.y):,} rows where y is above 0, {error}") from None


def _assume_amounts(job: Job, hurdle: Hurdle, presence: Posed, work: Work) -> Single:
    """Stand in for too few amounts: their log has a variance of 1 about their geometric mean, or about 0 if none."""
    working = Working.of(hurdle.per_unit(job.data), job.working.values.mean().expand_as(job.data.y))
    family, sill = hurdle.amounts(job.data)[0], 1e-6
    regression = apply_prior(Prior(beta_cov=1e-12), working, working.values.new_tensor([sill]))
    models = read_candidates([ConjugateGP(Matern(0.5, decay=1), 1 / sill, sill=sill)], job.data)
    own = replace(job, recipe=replace(job.recipe, family=family.name, local_sill=False), family=family, working=working)
    posed = Posed(own, replace(presence.problem, working=working, regression=regression))
    return weigh(score_candidates(posed, models, work), "single")
