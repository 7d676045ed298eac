"""From held-out predictions to weights: those inside a member, and the members' shares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..conjugate import Components, LocalScorer, LocalSill
from ..families import log_score
from ..inputs import Readings
from ..models import Member, member_of
from ..recipe import Recipe
from ..runtime.batching import batch_size
from ..runtime.ranks import Rows, once
from ..runtime.sums import add_at_
from ..weights import Weights, stack_densities, stack_means
from .averages import with_own_offsets
from .made_up_rows import find_contenders, may_have_weight, with_made_up_densities, with_made_up_errors
from .merging import merged
from .steps import Scored

_WEIGHING_ROWS = 30_000  # this many values suffice for the weights of the local sill, or of several outcomes
_FEWEST_ROWS = 50


def tabulate(prediction: Distribution, readings: Readings, method: str) -> Tensor:
    """What a method stacks: log scores or means. A mean beyond a censored value's limit is no error."""
    if method != "means":
        return log_score(prediction, readings)
    mean = prediction.mean
    return mean if readings.censored is None else readings.y.where((mean - readings.y) * readings.censored > 0, mean)


def solve(table: Tensor, y: Tensor, recipe: Recipe, contenders: Tensor | None = None) -> Weights:
    """Stack a table. Several outcomes' rows are pooled, and their errors are measured in their own spreads.

    The weights of the candidates in the mask `contenders` are shrunk towards equal ones.
    """
    if recipe.method != "means":
        return stack_densities(with_made_up_densities(table, contenders), optimizer=recipe.optimizer)
    if y.ndim > 1:
        spread = y.detach().std(0)
        spread = spread.where(spread > 0, 1)
        table, y = table / spread[:, None], y / spread
    if contenders is None:
        return stack_means(table.flatten(0, -2), y.flatten(), optimizer=recipe.optimizer)
    errors = with_made_up_errors(table - y[..., None], contenders)
    return stack_means(errors, errors.new_zeros(len(errors)), optimizer=recipe.optimizer)


def some_rows(y: Tensor) -> Tensor | None:
    """The rows that decide the weights, or None for all."""
    count = max(_WEIGHING_ROWS // y[0].numel(), _FEWEST_ROWS if y.ndim > 1 else 0)
    if len(y) <= count:
        return None
    return torch.from_numpy(np.sort(np.random.default_rng(0).choice(len(y), count, replace=False))).to(y.device)


class _Weighted(NamedTuple):
    """The candidates' weights, and the held-out components that have any."""

    weights: Tensor
    gap: Tensor
    held_out: Components
    local: LocalSill | None = None


def weigh(scored: Scored, method: str) -> Member:
    """Find the weights, by stacking densities or means (Yao, Vehtari, Simpson and Gelman, 2018), or take a "single"."""
    scored = replace(scored, recipe=replace(scored.recipe, method=method))
    weights, gap, components, local = _find_weights(scored)
    component_weights = weights[weights > 0] if local is None else local.weights
    member = member_of(
        family=scored.family,
        problem=scored.problem,
        candidates=scored.candidates,
        weights=weights,
        gap=gap,
        gram=scored.scores.gram,
        held_out=scored.family.outcome(components, component_weights, scored.data.readings),
        log_marginal_likelihood=scored.scores.log_marginal,
        local=local,
        findings=scored.findings,
    )
    return with_own_offsets(member)


def _find_weights(scored: Scored) -> _Weighted:
    scores, readings, y = scored.scores, scored.data.readings, scored.problem.working.values
    method = scored.recipe.method
    if method == "single":
        return _Weighted(y.new_ones(1), y.new_zeros(()), scores.held_out())
    some = _weighing_rows(scored)
    rows = slice(None) if some is None else some
    table = _tabulate_rows(scored, scores.held_out(scores.ok, rows), readings[rows], method)

    contenders = once(_contenders)(scored, table if method != "means" else None, rows)

    @once
    def solve_table() -> tuple[Tensor, Tensor]:
        if method != "means" and scored.has_local_sill and scored.recipe.has_proposals:  # their variants decide
            return may_have_weight(table, contenders).to(y), y.new_zeros(())
        result = solve(table, readings.y[rows], scored.recipe, contenders)
        usable = scores.ok.nonzero()[:, 0].tolist()
        return result.weights if method == "means" else merged(scored, table, result.weights, usable), result.gap

    found, gap = solve_table()
    weights = y.new_zeros(len(scored.candidates)).masked_scatter(scores.ok, found.to(y))
    if not scored.has_local_sill:
        return _Weighted(weights, gap, scores.held_out(weights > 0))
    with_variants = _weigh_variants(scored, weights, contenders, method == "means")
    return with_variants._replace(gap=with_variants.gap.maximum(gap))


def _weighing_rows(scored: Scored) -> Tensor | None:
    y = scored.problem.working.values
    if scored.unseen is not None:
        return scored.unseen.nonzero()[:, 0]
    return None if y.ndim == 1 else some_rows(y)


def _tabulate_rows(scored: Scored, held_out: Components, readings: Readings, method: str) -> Tensor:
    """`tabulate` for each component, in batches of rows."""

    def tabulate_batch(part: slice) -> Tensor:
        predictions = scored.family.each(Components(*(field[part] for field in held_out)), readings[part])
        return tabulate(predictions, readings[part][..., None], method)

    return Rows(len(readings.y)).in_batches(tabulate_batch, batch_size(80 * held_out.loc[0].numel(), readings.y.device))


def _contenders(scored: Scored, log_scores: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    """The candidates that get made-up rows. A user's own get none."""
    regression, y = scored.problem.regression, scored.problem.working.values
    if not scored.recipe.has_proposals:
        return None
    parameters = y.new_tensor([model.fitted_parameters for model in scored.candidates])[scored.scores.ok]
    shrunk_columns = regression.width - regression.flat_width
    if log_scores is None:
        held_out = scored.scores.held_out(scored.scores.ok, rows)
        log_scores = _tabulate_rows(scored, held_out, scored.problem.working.readings[rows], "densities")
    return find_contenders(log_scores, parameters, shrunk_columns)


def _weigh_variants(scored: Scored, weights: Tensor, contenders: Tensor | None, keep: bool) -> _Weighted:
    """Stack the densities of the local sill's variants, for the candidates with weight.

    With `keep`, each candidate keeps its weight, and all divide it among their variants in the same way.
    """
    working, chosen = scored.problem.working, weights.nonzero()[:, 0].tolist()
    scorer = LocalScorer(scored.problem, scored.candidates, scored.scores, chosen)
    everyone, some = torch.arange(len(working), device=working.values.device), some_rows(working.values)
    if scored.unseen is not None:
        some = _weighing_rows(scored)
        scorer.rescale_to_sills()
    rows = everyone if some is None else some
    components, readings = scorer.held_out(scorer.variants, rows), working.readings[rows]
    density = _tabulate_rows(scored, components, readings, "densities")

    @once
    def solve_table() -> tuple[Tensor, Tensor]:
        if keep:
            own = weights[chosen, None]
            by_variant = (density.flatten(0, -2).unflatten(1, (len(chosen), -1)) + own.log()).logsumexp(1)
            result = stack_densities(by_variant, optimizer=scored.recipe.optimizer)
            shares = (own * result.weights.to(working.values)).flatten()
        else:
            among_chosen = None if contenders is None else contenders[weights[scored.scores.ok] > 0]
            result = solve(density, readings.y, scored.recipe, among_chosen)
            shares = merged(scored, density, result.weights, chosen).to(working.values)
        return shares, result.gap

    shares, gap = solve_table()
    used = shares.nonzero()[:, 0]  # each use of a mask would make a GPU wait
    variants = scorer.variants.select(used)
    held_out = components.select(used) if some is None else scorer.held_out(variants, everyone)
    totals = weights if keep else add_at_(torch.zeros_like(weights), 0, variants.candidate, shares[used])
    return _Weighted(totals, gap, held_out, scorer.local_sill(variants, shares[used]))
