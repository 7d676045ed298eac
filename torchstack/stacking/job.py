"""What is to be fitted: a recipe, and the checked data and candidates to apply it to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from ..candidates import Candidates, ConjugateGP, fixed_sills, read_candidates
from ..families import Family, check_sills
from ..families.hurdle import Hurdle
from ..families.rivals import RIVALS
from ..families.transformed import BoxCox, Lognormal
from ..findings import Finding, warn
from ..inputs import Observations
from ..recipe import Recipe
from ..terms.assembly import lacking
from ..terms.base import Summand
from ..terms.choice import label_term
from ..terms.factors import takes_covariates
from ..terms.kernel import terms_in
from ..trends import suit_together


@dataclass(frozen=True)
class Job:
    """The steps of a fit each return one with more fields: `Posed`, and then `Scored`.

    Attributes:
        candidates: There are none yet if the recipe proposes them.
        folds: A label for each row; or None, for leave-one-out and for folds that follow the stations.
        proposals: Given ones that are for several members, and are yet to be dealt out to them.
        unseen: A mask of the rows that alone set the sills and the weights, if only some do.
    """

    recipe: Recipe
    family: Family
    data: Observations
    candidates: Candidates
    folds: Tensor | None
    unseen: Tensor | None = None
    proposals: Candidates = ()


def has_rivals(job: Job) -> bool:
    """The caller's own kernels, or prior, are for one model."""
    return job.recipe.has_proposals and job.recipe.prior.is_default


def to_be_dealt(job: Job) -> Job:
    """Set aside proposals that are not just for the family's first member: a hurdle's amounts', or any of a rival's."""
    names = {model.proposed_for for model in job.candidates}
    is_hurdle = isinstance(job.family, Hurdle)
    own = Lognormal if is_hurdle else type(job.family)
    if own not in RIVALS or not names or not (is_hurdle or names != {own.name}):
        return job
    are_theirs = names <= {own.name, RIVALS[own].name, BoxCox.name}
    return replace(job, candidates=(), proposals=job.candidates) if are_theirs else job


def with_given_candidates(job: Job) -> Job:
    """Copy the caller's candidates, and refuse those that do not suit the job."""
    data, recipe = job.data, job.recipe
    models = read_candidates(job.candidates, data)
    check_sills(type(job.family), models)
    if fixed_sills(models) is not None and data.y.ndim > 1:
        raise ValueError("each of several outcomes has a sill of its own, so the candidates cannot have sill=")
    job.family.check_candidates(models)
    warn(*dict.fromkeys(x for g, model in enumerate(models) for x in _check_terms(model, g, recipe.terms, data)))
    if not suit_together([model.trend for model in models], data.schema, recipe.trend_terms):
        for model in models:
            model.trend = None  # to be fitted again
    return replace(job, candidates=models)


def _check_terms(model: ConjugateGP, g: int, summands: tuple[Summand, ...], data: Observations) -> Iterator[Finding]:
    """Refuse candidate g if it was proposed with other terms than the fit's. Yield any lesser mismatch."""
    if takes_covariates(model.kernel):
        for summand in lacking(summands, model.kernel):
            label = label_term(summand.name, summand.covariates, data)
            raise ValueError(
                f"candidate {g} was proposed with other terms than {label!r}; pass those of propose, in the same order"
            )
        theirs, ours = list(model.kernel.covariate_names), data.schema.kernel_covariate_names
        if theirs and data.schema.covariates.named and theirs != ours:
            yield Finding("other columns", theirs=theirs, ours=ours)
    held = {(term.name, term.covariates): term.variance for term in terms_in(model.kernel)}
    for summand in summands:
        variance = held.get((summand.name, summand.covariates))
        if (
            summand.variance_given
            and variance is not None
            and abs(variance.item() / cast(float, summand.variance) - 1) > 1e-6
        ):
            yield Finding("term held", label=label_term(summand.name, summand.covariates, data))
