"""A fit as a plain module, whose forward pass never reads a value on the host."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..conjugate import Components, LocalSill, Posterior, Predictor, Regression, posterior
from ..distributions import HurdleMixture, Mixture, blend
from ..families import Family
from ..inputs import Schema, Sites, check_option, to_cartesian
from ..kernels import plain_correlation
from ..models import Cokriging, Member, Mixed, Model, Product, Stacked, Targets
from ..models.product import AmountRange, times_chance
from ..runtime.batching import require_memory
from ..runtime.modes import full_precision, recording_gradients
from ..runtime.tensors import constant, map_tensors, tensors_in
from ..solvers import Exact
from ..solvers.exact.kriger import ExactKriger
from .targets import had_sizes


@dataclass(frozen=True)
class _FrozenMember:
    """What `Predictor.predict` works from, for the G candidates with weight.

    Attributes:
        factors: The Cholesky factor L of each one's K, and L⁻¹M.
        windows: With a local sill, the numbers of neighbours that its variants have.
        owner: Likewise, each variant's candidate.
    """

    family: Family
    regression: Regression
    posterior: Posterior
    kernels: list[Kernel]
    coords: Tensor
    factors: list[tuple[Tensor, Tensor]]
    noise_ratio: Tensor
    weights: Tensor
    local: LocalSill | None
    windows: list[int]
    owner: Tensor

    @classmethod
    def of(cls, member: Member) -> "_FrozenMember":
        if isinstance(member, Cokriging):
            raise ValueError("freeze does not take a fit with gaps=True; use predict, which has first derivatives")
        member.data.refuse_classes("freeze", "use predict, which has first derivatives")
        member.data.refuse_averages("freeze", "use predict, which has first derivatives")
        problem, n, count = member.problem, len(member.problem.working), len(member.predictor().order)
        work = f"a frozen stack, with {count:,} dense factors of {n:,} rows,"
        require_memory(8 * n * n * (2 * count + 3), member.gap.device, work, "freeze a fit to the rows of one region")
        own = Predictor(replace(problem, solver=Exact()), member.candidates, member.weights, member.gram, member.local)
        krigers = [kriger for _, kriger in own.krigers() if isinstance(kriger, ExactKriger)]
        local, nothing = member.local, member.weights[:0]
        return cls(
            member.family.for_candidates(own.order),
            replace(
                problem.regression, columns=nothing, prior_gram=nothing, own_outcomes=None, shrinkage=own.shrinkage
            ),
            own.posterior,
            own.kernels,
            krigers[0].coords,
            [pair for kriger in krigers for pair in zip(kriger.factor, kriger.white, strict=True)],
            own.noise_ratio,
            own.component_weights,
            local,
            [] if local is None else local.variants.neighbors.unique().tolist(),
            torch.arange(count, device=nothing.device) if local is None else own.owner,
        )

    def predict(self, targets: Targets, target: str) -> Mixture:
        found = self._components(targets.sites, noisy=target == "outcome")
        if target == "outcome":
            return self.family.outcome(found, self.weights, targets)
        return self.family.response(found, self.weights) if target == "response" else found.mixture(self.weights)

    def _components(self, sites: Sites, noisy: bool) -> Components:
        regression, (trend, unseen) = self.regression, self.regression.design(sites)
        each = []
        for kernel, (factor, white) in zip(self.kernels, self.factors, strict=True):
            cross = plain_correlation(kernel, self.coords, sites.coords)
            cross = torch.linalg.solve_triangular(factor, cross, upper=False).mT
            prior = plain_correlation(kernel, sites.coords, sites.coords, diag=True)
            each.append((cross @ white, prior - cross.square().sum(-1)))
        kriged, variance = map(torch.stack, zip(*each, strict=True))
        noise, variance = self.noise_ratio[:, None] * sites.relative_noise, variance.clamp_min(0)
        for part in unseen:
            assert regression.shrinkage is not None
            variance = variance + part.variance(regression.shrinkage.log_variances.exp())
        design, outcomes = regression.split(kriged)
        offset = sites.X @ regression.origins + outcomes
        found = posterior.predictive(self.posterior, offset, trend - design, variance + noise * noisy)
        loc, scale = (x.index_select(0, self.owner).movedim(0, -1) for x in found)
        whole = shape, rate = [x.index_select(0, self.owner).mT for x in (self.posterior.shape, self.posterior.rate)]
        if self.local is not None:
            shape, rate = self.local.plainly_at(sites.coords, shape, rate, self.windows)
        nugget = noise.index_select(0, self.owner).mT[:, None] * rate / shape
        return Components.of(2 * shape, loc, scale * (rate / shape * whole[0] / whole[1]).sqrt(), nugget)


@dataclass(frozen=True)
class _Blend:
    shares: Tensor
    parts: list[Any]

    def predict(self, targets: Targets, target: str) -> Mixture:
        return blend(self.shares, [part.predict(targets, target) for part in self.parts])


@dataclass(frozen=True)
class _Product:
    """As `Product`, for an exposure of 1."""

    presence: _Blend
    amount: _Blend
    held: AmountRange | None

    def predict(self, targets: Targets, target: str) -> Mixture:
        amount = self.amount.predict(targets if self.held is None else self.held(targets), target)
        if target == "signal":
            return amount
        sites = replace(targets.sites, relative_noise=torch.ones_like(targets.sites.relative_noise))
        presence = self.presence.predict(targets._replace(sites=sites), target)
        return times_chance(amount, presence) if target == "response" else HurdleMixture(presence.mean, amount)


def _frozen(model: Model, target: str) -> Any:
    if isinstance(model, Product):
        held = AmountRange.of(model.amount, model.data)
        return _Product(_frozen(model.presence, target), _frozen(model.amount, target), held)
    if isinstance(model, Mixed):
        parts = list(model.models.values())
        if target == "signal":
            return _frozen(parts[0], target)
        used = (model.shares > 0).nonzero()[:, 0].tolist()
        return _Blend(model.shares[used], [_frozen(parts[k], target) for k in used])
    assert isinstance(model, Stacked)
    return _Blend(model.shares, [_FrozenMember.of(member) for member in model.members.values()])


class FrozenStack(nn.Module):
    """What `Stack.freeze` returns: a module from new sites to their mean and standard deviation.

    All that it knows is in its buffers. It checks its input's shapes, but not the values.

    Example:
        >>> mean, stddev = stack.freeze()(new_coords, new_X)
    """

    relative_noise: Tensor

    @recording_gradients(False)
    @full_precision()
    def __init__(self, model: Model, target: str) -> None:
        super().__init__()
        check_option(target, "target", ("outcome", "response", "signal"))
        if target == "outcome" and had_sizes(model):
            raise ValueError(
                f'the fit had {model.family.size_name}=, which a new outcome needs; pass target="response"'
            )
        self.target, self._inputs = target, model.data.schema
        self.register_buffer("relative_noise", model.data.sites.relative_noise.detach().median())
        tensors = tensors_in(whole := _frozen(constant(model), target))
        for k, tensor in enumerate(tensors):
            self.register_buffer(f"state_{k}", tensor.detach().contiguous().clone())
        # A stand-in that requires a gradient is not made a parameter again.
        self._skeleton = map_tensors(whole, lambda _: torch.empty(0, device="cpu", requires_grad=True))
        self._count = len(tensors)

    def forward(self, coords: Tensor, X: Tensor | None = None, time: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, each ``[...]`` or ``[..., q]``, in the type of the coordinates.

        Args:
            coords: ``[..., d]``, in the fit's own columns and their order.
            X: ``[..., p]``, likewise. A class is given as its position among that column's levels.
            time: ``[...]``. Dates are days since 1970, and durations are days.
        """
        if not all(isinstance(x, Tensor) for x in (coords, X, time) if x is not None):
            raise TypeError("a frozen stack takes only tensors; for arrays and data frames, use Stack.predict")
        state = (getattr(self, f"state_{k}") for k in range(self._count))
        sites = _sites(self._inputs, coords, X, time, self.relative_noise)
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            whole = map_tensors(self._skeleton, lambda _: next(state))
            prediction = whole.predict(Targets(sites, torch.ones_like(sites.relative_noise)), self.target)
            mean, stddev = (x.reshape((*coords.shape[:-1], *x.shape[1:])) for x in prediction.mean_and_stddev())
        return (mean.to(coords.dtype), stddev.to(coords.dtype)) if coords.is_floating_point() else (mean, stddev)


def _sites(schema: Schema, coords: Tensor, X: Tensor | None, time: Tensor | None, noise: Tensor) -> Sites:
    """As `Schema.read`, for tensors."""
    table, batch = schema.covariates, coords.shape[:-1]
    X = coords[..., :0] if X is None else X
    for name, value, width in (("coords", coords, len(schema.coords.names)), ("X", X, len(table.names))):
        if value.shape != (*batch, width):
            raise ValueError(f"{name} must have the shape {[*batch, width]}; got {list(value.shape)}")
    if (time is None) != (schema.clock is None):
        raise ValueError("time is needed, since the data has times" if time is None else "the data has no times")
    points = coords.reshape(-1, coords.shape[-1]).to(noise)
    ones, X = torch.ones_like(points[:, :1]), X.reshape(points.shape[0], X.shape[-1]).to(noise)
    points = to_cartesian(points, schema.north_first) if schema.lonlat else points
    if time is not None and schema.clock is not None:
        points = torch.cat([points, time.expand(batch).reshape(-1, 1).to(noise) - schema.clock.origin_in_days], 1)
    design, groups = [ones[:, : int(schema.intercept)]], []
    for j, name in enumerate(table.names):
        column = X[:, j : j + 1]
        if name in table.groups:
            groups.append(column.long())
        elif name in table.levels:
            design.append((column == torch.arange(1, len(table.levels[name]), device=X.device)).to(X))
        else:
            design.append(column)
    whole = torch.cat(design, 1)
    return Sites(
        schema.with_covariates(points, whole), whole, noise * ones[:, 0], torch.cat(groups, 1) if groups else None
    )
