"""Fit a product of two stacks: a hurdle, or counts with extra zeros."""

from collections.abc import Callable
from dataclasses import replace

from ..candidates import ConjugateGP, read_candidates
from ..conjugate import Prior, apply_prior
from ..families import Family
from ..families.counts import Binomial
from ..families.extra_zeros import Habitat, inside_habitat
from ..families.hurdle import Hurdle, Presence
from ..families.transformed import Lognormal
from ..folds import read_folds
from ..inputs import Observations, Working
from ..kernels import Matern
from ..models import Mixed, Model, Product, Stacked
from ..models.product import held_out_amounts, size_of_amounts
from .job import Job, has_rivals
from .members import fit_stack
from .shares import share_out, step_to_total, suffices
from .steps import Posed, pose, score_candidates
from .weighing import weigh


def plan_product(job: Job, hurdle: Hurdle) -> Callable[[], Product]:
    job.data.refuse_averages("family='hurdle'", "its zeros belong to points, so give those, with any depth in coords")
    if not job.recipe.prior.is_default:
        raise ValueError(
            "family='hurdle' has two trends, so one prior cannot serve it; fit 'binomial' and 'lognormal' apart"
        )
    posed, has_amounts = _pose_presence(job, hurdle), hurdle.has_enough_amounts(job.data)
    if has_amounts:
        _pose_above_zero(job, Lognormal(hurdle.link), hurdle.amounts(job.data))

    def fit() -> Product:
        presence = fit_stack(posed)
        if not has_amounts:
            return Product.of(job.recipe, job.data, presence, _assume_amounts(job, hurdle, posed))
        data = hurdle.amounts(replace(job.data, size=size_of_amounts(presence, presence.held_out, job.data.size)))
        return Product.of(
            job.recipe, job.data, presence, fit_stack(_pose_above_zero(job, Lognormal.for_data(data), data))
        )

    return fit


def _pose_presence(job: Job, hurdle: Hurdle) -> Posed:
    data, exposure = hurdle.presence(job.data), job.data.size
    if not job.recipe.has_proposals or exposure is None or exposure.amin() == exposure.amax():
        return pose(replace(job, family=Binomial(), data=data))
    data = replace(data, size=exposure)
    return pose(replace(job, family=Presence.for_data(data), data=data))


def _pose_above_zero(job: Job, family: Family, data: Observations) -> Posed:
    """Each of those rows is in the fold that it has among all the rows."""
    assert data.rows is not None
    try:
        folds = None if job.folds is None else read_folds(job.folds[data.rows.cpu()], len(data.y), 0)
        unseen = None if job.unseen is None else job.unseen[data.rows]
        unseen = unseen if unseen is not None and unseen.any() else None
        return pose(replace(job, family=family, data=data, folds=folds, unseen=unseen))
    except ValueError as error:
        raise ValueError(f"among the {len(data.y):,} rows where y is above 0, {error}") from None


def with_extra_zeros(job: Job, plain: Stacked) -> Model:
    """Stack a default fit of counts with one that has extra zeros, if it needs that, and if they can be fitted."""
    data, family = job.data, inside_habitat(job.family, job.data) if has_rivals(job) else None
    if family is None or data.schema.takes_averages or suffices(plain.held_out, data.readings):
        return plain
    job = replace(job, candidates=(), proposals=())
    try:
        inside = _pose_above_zero(job, family, data[data.y > 0])
    except ValueError:  # they are too few
        return plain
    amount = fit_stack(inside)
    rows = Habitat.rows(data, 1 - held_out_amounts(amount, data).log_prob(0).exp().detach())
    product = Product.of(job.recipe, data, fit_stack(pose(replace(job, family=Habitat(), data=rows))), amount)
    if data.schema.intercept:  # or luck in which rows lie inside would cost it its share
        step = step_to_total(product.held_out, data.readings)
        product = Product.of(job.recipe, data, product.presence, amount.moved(step))
    shares, gap = share_out(job, [plain.held_out, product.held_out])
    if shares[1] == 0:
        return plain
    parts = {"no extra zeros": plain, "extra zeros": product}
    return Mixed.of(job.recipe, parts, shares, gap.maximum(plain.gap).maximum(product.gap))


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
