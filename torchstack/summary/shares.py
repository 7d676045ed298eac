"""How the variance among the rows divides between the covariates and the shrunk terms."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..models import Member, OutcomeSet, Stacked
from ..queries import some_sites
from ..runtime.sparse import dense
from ..trends.slopes import Slopes
from ..trends.surfaces import Surfaces

_ROWS = 1000  # these stand for all
_MOST_BENT = 60  # with more covariates in a surface, as for spectra, each counts by its slope alone


def describe_bases(own: OutcomeSet) -> list[dict[str, dict[str, float]]]:
    """For each candidate in its predictor's order, the rows that `describe_terms` would give its bases.

    The variance is the prior's. The variation is that of the posterior among the rows, less any average slopes, which
    the coefficients report. Both are shares of the sill.
    """
    predictor, regression = own.member.predictor(), own.member.problem.regression
    rows: list[dict[str, dict[str, float]]] = [{} for _ in predictor.order]
    if predictor.shrinkage is None:
        return rows
    step = -(-len(own.data.y) // (5 * _ROWS))
    mean, root = (x[:, regression.flat_width :] for x in predictor.posterior[:2])
    sills = predictor.posterior.rate / (predictor.posterior.shape - 1)
    for basis, span in own.bases:
        if isinstance(basis, Slopes):
            continue
        columns = dense(regression.columns[own.rows][::step][..., regression.flat_width :][..., span])
        variances = predictor.shrinkage.log_variances[:, span].exp() @ columns.square().mean(0)
        bends = columns - own.data.sites.X[::step] @ basis.slopes
        bends = (bends - bends.mean(0)) / len(bends) ** 0.5
        fitted = ((bends @ mean[:, span]).square().sum(1) / sills).mean(1)
        variations = fitted + torch.stack([(bends @ own[span]).square().sum() for own in root])
        for row, variance, variation in zip(rows, variances.tolist(), variations.tolist(), strict=True):
            row[basis.label] = {"variance": variance, "variation": variation}
    return rows


def bent_terms(stack: Stacked) -> set[str]:
    """The labels of the bases whose variation `covariate_variances` counts."""
    bases = (basis.plain for member in stack.members.values() for basis, _ in member.bases())
    return {basis.label for basis in bases if isinstance(basis, Surfaces)}


def covariate_variances(stack: Stacked) -> dict[str, np.ndarray]:
    """The variance of the covariates' fitted trend, divided among them, as ``[q]`` for each.

    Each one's part is in proportion to how much the trend changes when that covariate alone is shuffled.
    """
    found: dict[str, np.ndarray] = {}
    for share, member in stack.weighted():
        each = [_covariate_variances(member, own) for own in member.outcome_sets()]
        found = {name: found.get(name, 0) + share * np.concatenate([own[name] for own in each]) for name in each[0]}
    return found


def _covariate_variances(member: Member, outcomes: OutcomeSet) -> dict[str, np.ndarray]:
    predictor, schema, sites = outcomes.member.predictor(), outcomes.data.schema, some_sites(outcomes.data.sites, _ROWS)
    u = torch.einsum("g,gpq->pq", predictor.weights, predictor.posterior.mean)[member.problem.regression.flat_width :]
    slopes = member.coefficients().mean.reshape(sites.X.shape[1], -1)[:, outcomes.outcomes]
    bent = [(basis, outcomes.unit * u[span]) for basis, span in outcomes.bases if isinstance(basis, Surfaces)]
    names = {name for basis, _ in bent if len(basis.covariates) <= _MOST_BENT for name in basis.covariates}

    def trend(X: Tensor) -> Tensor:
        bends = ((basis.at(replace(sites, X=X))[0] - X @ basis.slopes) @ own for basis, own in bent)
        return sum(bends, X @ slopes)

    whole, X, host_slopes = trend(sites.X), sites.X.cpu().double().numpy(), slopes.cpu().double().numpy()
    parts = {}
    for name, positions in schema.positions.items():
        own = slice(positions.start, positions.stop)
        if name in names:
            shuffled = (sites.X.slice_scatter(sites.X[:, own].roll(k, 0), 1, own.start, own.stop) for k in (1, 2, 3))
            changes = torch.cat([trend(each) - whole for each in shuffled])
            parts[name] = changes.square().mean(0).cpu().double().numpy() / 2
        elif positions:
            parts[name] = (X[:, own] @ host_slopes[own]).var(0)
    scale = whole.var(0, correction=0).cpu().double().numpy() / np.sum(list(parts.values()), 0).clip(1e-300)
    return {name: scale * part for name, part in parts.items()}
