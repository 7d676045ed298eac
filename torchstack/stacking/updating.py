"""Add readings to a fit, and keep its members: their kernels, trends, weights and shares.

A new row's held-out prediction is the one that the fit made before it came. The old rows keep theirs.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..conjugate import Predictor, Problem, apply_prior, check_repeats, posterior
from ..distributions import Mixture, join
from ..families import Family, find_pseudo_data
from ..families.extra_zeros import Habitat, PositiveCounts, PositiveSuccesses
from ..families.hurdle import Hurdle, Presence
from ..findings import Finding, warn
from ..inputs import Observations, Place, Sites, Working
from ..models import Cokriging, Member, Mixed, Model, Product, Stacked, Targets
from ..models.product import size_of_amounts
from ..recipe import Recipe
from ..runtime.tensors import concatenate, requires_grad
from ..solvers import Exact, Kriger, Products, Vecchia, pool
from ..solvers.exact.kriger import ExactKriger


def update(model: Model, more: Observations) -> Model:
    """The rows must have been read by the model's own schema."""
    if model.recipe is None or model.recipe.method == "mcmc":
        cause = "this fit was stored without its settings" if model.recipe is None else "NUTS's draws are of its rows"
        raise ValueError(f"{cause}, so it cannot be updated; fit all the rows")
    if isinstance(model, Mixed):
        parts = {label: update(x, _with_size_for(x, more)) for label, x in model.models.items()}
        return Mixed.of(model.recipe, parts, model.shares, model.gap)
    if isinstance(model, Product):
        return _update_product(model, more)
    assert isinstance(model, Stacked)
    return _update_stack(model, more)


def _with_size_for(model: Model, more: Observations) -> Observations:
    """Of the families that "auto" stacks, only some take a size."""
    size = torch.ones_like(more.sites.relative_noise) if more.size is None else more.size
    return replace(more, size=None if model.data.size is None else size)


def _joined(old: Observations, more: Observations) -> Observations:
    def join_rows(first: Any, second: Any, filler: Any = None) -> Any:
        return None if first is None else torch.cat([first, filler if second is None else second])

    if old.censored is None and more.censored is not None:
        raise ValueError("this fit has no censored values, and a first one changes its method; fit all the rows")
    sites = Sites(*concatenate([tuple(vars(own.sites).values()) for own in (old, more)]))
    censored = join_rows(old.censored, more.censored, more.y.new_zeros(len(more.y), dtype=torch.int8))
    fields = {name: join_rows(getattr(old, name), getattr(more, name)) for name in ("y", "size", "rows")}
    return replace(old, sites=sites, censored=censored, **fields)


def _update_product(model: Product, more: Observations) -> Product:
    presence, amount, n = model.presence, model.amount, len(model.data.y)
    if amount.data.rows is None:
        raise ValueError("this fit had too few values above 0 to model their amounts; fit all the rows")
    numbered = replace(more, rows=n + torch.arange(len(more.y), device=more.y.device))
    if isinstance(model.family, Hurdle):
        rows = model.family.presence(more)
        rows = replace(rows, size=more.size) if isinstance(presence.family, Presence) else rows
        size = size_of_amounts(presence, presence.predict(Targets(rows.sites, rows.size), "outcome"), more.size)
        above, kinds = model.family.amounts(replace(numbered, size=size)), (None, None)
    else:  # a file names only the families that these two parts predict as
        inside = amount.predict(model.for_main(Targets(more.sites, more.size)), "outcome")
        rows, above = Habitat.rows(more, 1 - inside.log_prob(0).exp().detach()), numbered[more.y > 0]
        kinds = Habitat, PositiveSuccesses if amount.family.bounded else PositiveCounts  # type: ignore[assignment]
    parts = (_update_stack(*each) for each in zip((presence, amount), (rows, above), kinds, strict=True))
    return Product.of(model.recipe, _joined(model.data, more), *parts)


def _update_stack(stack: Stacked, more: Observations, kind: type[Family] | None = None) -> Stacked:
    if len(more.y) == 0:
        return stack
    assert stack.recipe is not None
    members = {
        label: _update_member(x if kind is None else replace(x, family=kind(**vars(x.family))), more, stack.recipe)
        for label, x in stack.members.items()
    }
    each = [member.log_marginal_likelihood for member in members.values()]
    evidence = torch.stack(each).logsumexp(0) - math.log(len(each)) if stack.same_candidates else torch.cat(each)
    return Stacked.of(
        members,
        stack.shares,
        **{name: getattr(stack, name) for name in ("recipe", "method", "gap")},
        family=next(iter(members.values())).family if "" in members else stack.family,
        log_marginal_likelihood=evidence.view(stack.log_marginal_likelihood.shape),
    )


def _update_member(member: Member, more: Observations, recipe: Recipe) -> Member:
    old, predictor, data = member.problem, member.predictor(), _joined(member.data, more)
    n, family = len(old.working), member.family.reaching(more.readings)
    working, rows, held_out = (_long_rows if isinstance(member, Cokriging) else _plain_rows)(member, data, more)
    check_repeats(working, no_nugget=bool((predictor.noise_ratio == 0).any()))
    findings: tuple[Finding, ...] = ()
    correction = _log_jacobian(member, data)
    if working.pseudo:
        lead = member.candidates[0 if recipe.has_proposals else int(member.log_marginal_likelihood.argmax())]
        family, working, _, correction, findings = find_pseudo_data(
            family, replace(old, working=working), recipe.prior, [lead], True
        )
        warn(*findings)
    problem, step = _with_working(old, working, recipe)
    gram, evidence, krigers = _factorise(predictor, problem, len(member.weights))
    local = member.local and predictor.local_sill_with(
        replace(rows, relative_noise=working.relative_noise[n:]), working.values[n:] + step
    )
    order = torch.tensor(predictor.order, device=evidence.device)
    found = replace(
        member,
        family=family,
        problem=problem,
        gram=gram.new_zeros(len(member.weights), *gram.shape[1:]).index_copy(0, order, gram),
        held_out=join([member.held_out, held_out]),
        log_marginal_likelihood=torch.full_like(member.weights, -math.inf).index_copy(0, order, evidence + correction),
        local=local,
        findings=findings,
    )
    found = replace(found, whole=data) if isinstance(found, Cokriging) else found
    if not requires_grad(found.gram):
        found.predictor().kept = krigers
    return found


def _plain_rows(member: Member, data: Observations, more: Observations) -> tuple[Working, Sites, Mixture]:
    """The working problem of all the rows, the new ones' sites, and their prediction. Old pseudo-data is kept."""
    old, fresh, n = member.problem.working, member.family.start(data), len(member.data.y)
    fields: dict[str, Any] = {"guess": fresh.values, "known_noise": torch.zeros_like(fresh.relative_noise)}
    fields |= {name: x for name, x in vars(fresh).items() if isinstance(x, Tensor)}
    kept = {name: torch.cat([x, fields[name][n:]]) for name, x in vars(old).items() if isinstance(x, Tensor)}
    working = replace(old, observations=data, **kept)  # type: ignore[arg-type]
    return working, more.sites, member.predict(Targets(more.sites, more.size), "outcome")


def _long_rows(member: Any, data: Observations, more: Observations) -> tuple[Working, Sites, Mixture]:
    """As `_plain_rows`, for co-kriging. Its origin may have been moved since its values were standardised."""
    link, measured, old = getattr(member.family, "link", None), ~data.y.isnan(), member.long.y
    values = data.y if link is None else link.to_model(data.y)
    long = member.form.rows(data, [column[own] for column, own in zip(values.mT, measured.mT, strict=True)])
    marks = long.column(Place.OUTCOME)
    shift = (old - long.y[: len(old)]) @ marks[: len(old)] / marks[: len(old)].sum(0)
    rows = member.rows_at(more.sites, noisy=True)[~more.y.isnan().flatten()]
    held_out = Member.components(member, rows, "outcome").mixture(member.predictor().component_weights)
    return Working.directly(replace(long, y=long.y + marks @ shift)), rows, held_out


def _log_jacobian(member: Member, data: Observations) -> Tensor | float:
    if not isinstance(member, Cokriging):
        return member.family.log_jacobian(data.readings)
    link = getattr(member.family, "link", None)
    slopes = 0 * data.y if link is None else link.log_slope(data.y)
    return (slopes - member.form.unit.log()).nansum()


def _with_working(old: Problem, working: Working, recipe: Recipe) -> tuple[Problem, Tensor]:
    """Also return the step by which the intercept was moved to keep the total, which stays."""
    before, n, added = old.regression, len(old.working), len(working) - len(old.working)
    fitted = old.working.sites.X[0] @ before.origins + before.split(before.columns)[1][0]
    step = (fitted - old.working.values[0]).detach().view(working.values.shape[1:])
    regression = apply_prior(recipe.prior, working, shrinkage=before.shrinkage)
    regression = replace(regression, origin=torch.cat([regression.origin[:1] + step, regression.origin[1:]]))
    if before.fixed:
        regression = replace(regression, shape=before.shape, rate=before.rate, trend_degrees=0, fixed=True)
    folds = old.folds
    if folds is not None:
        folds = torch.cat([folds, folds.max() + 1 + torch.arange(added, device=folds.device)])
    solver = old.solver.keeping_axes(n) if isinstance(old.solver, Vecchia) else old.solver
    solver.check_memory(working.sites, None, 0)
    return Problem(working, regression, solver, folds), step


def _factorise(
    old: Predictor, problem: Problem, count: int
) -> tuple[Tensor, Tensor, list[tuple[slice, Kriger]] | None]:
    """For those of the `count` candidates that have weight: M'K⁻¹M, log p(y), and any factors that were extended."""
    regression, krigers = problem.regression, _extended(old, problem)
    rates = regression.rates(count)[old.order]

    def log_variances(own: slice) -> Tensor | None:
        return None if old.shrinkage is None else old.shrinkage.log_variances[own]

    def summarise(products: Products, own: slice) -> tuple[Tensor, Tensor]:
        if not products.ok.all():
            raise ValueError("a candidate cannot be factorised with these rows; raise its noise_ratio, and fit again")
        whole = posterior.update(regression, products.gram, len(problem.working), rates[own])
        evidence = posterior.log_marginal_likelihood(regression, products, whole, rates[own])
        return regression.kept_of(products.gram), evidence

    parts = []
    for own, kriger in krigers or ():
        assert isinstance(kriger, ExactKriger)
        logdet = 2 * kriger.factor.diagonal(dim1=1, dim2=2).log().sum(1)
        products = Products(logdet.isfinite(), logdet, kriger.white.mT @ kriger.white)
        parts.append(summarise(regression.shrunk(products, log_variances(own)), own))
    if krigers is None:
        system = problem.bind()
        for start in range(0, len(old.order), system.candidates_per_batch):
            own = slice(start, start + system.candidates_per_batch)
            batch = old.kernels[own], old.noise_ratio[own], old.rate[own], log_variances(own)
            parts.append(summarise(problem.products(system, *batch, held_out=False), own))
    return *concatenate(parts), krigers


def _extended(old: Predictor, problem: Problem) -> list[tuple[slice, Kriger]] | None:
    """None unless K only gains rows: new pseudo-data changes all its noise, and a repeated site that of its own."""
    sites, n = problem.working.sites, len(old.problem.working)
    is_same = not problem.working.pseudo and sites.coords[:n].equal(old.problem.working.sites.coords)
    if not (is_same and isinstance(problem.solver, Exact)) or pool(sites).repeats:
        return None
    found: list[tuple[slice, Kriger]] = []
    for members, kriger in old.krigers():
        assert isinstance(kriger, ExactKriger)
        noise = old.noise_ratio[members, None] * sites.relative_noise[n:]
        if (longer := kriger.extended(sites.coords[n:], noise, problem.regression.columns)) is None:
            return None
        found.append((members, longer))
    return found
