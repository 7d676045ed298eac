"""Cross-validate a whole recipe, by fitting it again without each fold."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..candidates import Candidates, read_candidates
from ..distributions import Mixture, join, label_as
from ..families import family_for
from ..folds import read_folds, station_folds
from ..inputs import FEWEST_SITES, Observations, as_count
from ..models import Model, Sampled, Targets
from ..recipe import Recipe
from ..runtime.batching import progress_bar, showing
from ..runtime.tensors import constant
from ..terms.kernel import without_added_terms
from .job import Job, to_be_dealt
from .plans import plan


def validate(model: Model, folds: Any, seed: int) -> Mixture:
    """As `Stack.validate`. Every fold is checked before any is fitted."""
    recipe = model.recipe
    if recipe is None:
        raise ValueError("this stack was stored by a release that kept no recipe; fit it again to validate it")
    if isinstance(model, Sampled):
        raise ValueError("validate does not rerun NUTS; use held_out, or call mcmc.fit on each fold")
    if recipe.unseen:
        raise ValueError("validate cannot train the network again, and it has seen these rows; score a test set")
    whole, given = constant(model.data), _given_candidates(model, recipe)
    labels = _choose_folds(folds, whole, as_count(seed, "seed", 0))
    masks = [labels == fold for fold in range(int(labels.max()) + 1)]

    def prepare(fold: int) -> tuple[Job, Targets]:
        return _split(model, recipe, whole, given, masks[fold])

    for fold, held_out in enumerate(masks):
        try:
            plan(prepare(fold)[0])
        except ValueError as error:
            rows = whole.describe_rows(held_out.numpy())
            raise ValueError(f"without the fold that has {rows}, {error}") from None
    predictions = []
    with progress_bar(len(masks), "folds") as bar, showing(False):
        for job, targets in map(prepare, range(len(masks))):
            predictions.append(plan(job)().predict(targets, "outcome"))
            bar.update()
    result = join(predictions)[labels.argsort(stable=True).argsort().to(whole.y.device)]
    return label_as(result, whole)


def _given_candidates(model: Model, recipe: Recipe) -> Candidates:
    """The caller's own, without the terms and the trend that the fit added to them."""
    if recipe.proposes:
        return ()
    member = model.main.owners[0][0]
    models = read_candidates(constant(model.main.candidates), member.problem.working.observations)
    for candidate in models:
        candidate.trend = None
        if len(recipe.terms) > 1:
            candidate.kernel = without_added_terms(candidate.kernel)
    return models


def _choose_folds(folds: Any, data: Observations, seed: int) -> Tensor:
    stations, n = station_folds(data), len(data.y)
    if isinstance(folds, Integral) and stations is not None and int(folds) <= stations.max() + 1:
        labels = read_folds(folds, int(stations.max()) + 1, seed)
        return stations if labels is None else labels[stations]
    labels = read_folds(folds, n, seed)
    return torch.from_numpy(np.arange(n)) if labels is None else labels


def _split(
    model: Model, recipe: Recipe, whole: Observations, given: Candidates, held_out: Tensor
) -> tuple[Job, Targets]:
    """The job for the other rows, and the held-out ones as its targets."""
    out = held_out.to(whole.y.device)
    if (left := int((~held_out).sum())) < FEWEST_SITES:
        raise ValueError(f"{left} rows are left, but a fit needs at least {FEWEST_SITES}; use more folds")
    whole = _standardised_on(whole, ~out)
    data = replace(whole[~out], rows=None)
    if data.censored is not None and not data.censored.any():
        data = replace(data, censored=None)
    fitted = model.family if model.parts() or recipe.gaps else model.family.alone()
    family = family_for(type(fitted), data, fitted.options, recipe.gaps)
    job = Job(recipe, family, data, given, _inner_folds(model, recipe, ~held_out))
    return job if recipe.gaps else to_be_dealt(job), Targets(whole.sites[out], whole[out].size)


def _standardised_on(data: Observations, rows: Tensor) -> Observations:
    """With the kernel's covariates measured as a fit to these rows alone would."""
    covariates = []
    for covariate in data.schema.kernel_covariates:
        values = data.sites.X[rows, covariate.position].double()
        spread = values.std(correction=0).item() or covariate.spread
        covariates.append(covariate._replace(mean=values.mean().item(), spread=spread))
    return data.with_kernel_covariates(covariates) if covariates else data


def _inner_folds(model: Model, recipe: Recipe, kept: Tensor) -> Tensor | None:
    """Those by which a refit chooses its weights."""
    n, labels = int(kept.sum()), model.all_members()[0].folds_by_site()
    if isinstance(recipe.folds, int):
        return read_folds(min(recipe.folds, n), n, recipe.seed)
    if recipe.folds == "labels" and labels is not None and len(labels[kept].unique()) > 1:
        return read_folds(labels[kept], n, recipe.seed)
    return None
