"""Predictions and joint draws at new sites, from the candidates that have weight."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..candidates import Candidates, by_kernel
from ..distributions import shared_gamma
from ..inputs import Sites
from ..runtime.batching import in_batches, progress_bar, require_memory
from ..runtime.tensors import concatenate
from ..solvers import Kriger, kernel_runs
from . import posterior
from .components import Components
from .local_sill import LocalSill
from .posterior import Posterior
from .problem import Problem

_KEPT_BYTES = 2**28  # factors up to this total are kept between calls; larger ones are made again

DrawOutcome = Callable[[Tensor, Tensor, torch.Generator], Tensor]  # from the signal and the noise variance


class Draws(NamedTuple):
    """Joint posterior draws. Row j of every field belongs to the same draw.

    Attributes:
        candidate: ``[num_draws]``, an index into the stack's candidates.
        coefficients: ``[num_draws, p]``.
        sill: ``[num_draws]``.
        nugget: ``[num_draws]``.
        latent: ``[num_draws, m]``.
        outcome: ``[num_draws, m]``.

    Example:
        >>> stack.sample(100, new_coords, new_X).outcome.shape
        torch.Size([100, 5])
    """

    candidate: Tensor
    coefficients: Tensor
    sill: Tensor
    nugget: Tensor
    latent: Tensor
    outcome: Tensor


class Predictor:
    """The candidates with weight, listed in `order` so that shared kernels are adjacent."""

    def __init__(
        self, problem: Problem, candidates: Candidates, weights: Tensor, gram: Tensor, local: LocalSill | None
    ) -> None:
        self.problem, regression = problem, problem.regression
        self.order, self.kernels, self.noise_ratio = by_kernel(candidates, weights.nonzero()[:, 0].tolist())
        self.weights = weights[self.order]
        self.rate = regression.rate.expand(len(weights))[self.order]
        self.posterior = posterior.update(regression, gram[self.order], len(problem.data.y), self.rate)
        self.local = local
        if local is not None:  # each variant's candidate, as a position in `order`
            self.owner = weights.new_tensor([self.order.index(g) for g in local.variants.candidate.tolist()]).long()
        self.kept: list[tuple[slice, Kriger]] | None = None

    def _krigers(self) -> Iterator[tuple[slice, Kriger]]:
        if self.kept is not None:
            yield from self.kept
            return
        system, size = self.problem.bind(), 0
        made: list[tuple[slice, Kriger]] = []
        for kernel, run in kernel_runs(self.kernels):
            for start in range(run.start, run.stop, system.candidates_per_batch):
                members = slice(start, min(start + system.candidates_per_batch, run.stop))
                noise_ratio = self.problem.prepare(system, self.noise_ratio[members], self.rate[members])
                kriger = system.kriger(kernel, noise_ratio, self.problem.regression.columns)
                size += kriger.stored_bytes
                made = [*made, (members, kriger)] if size <= _KEPT_BYTES else []
                yield members, kriger
        if made and not torch.is_inference_mode_enabled():
            self.kept = made

    def _select(self, members: slice | Tensor) -> Posterior:
        return Posterior(*(field[members] for field in self.posterior))

    @property
    def component_weights(self) -> Tensor:
        """Those of a prediction's components: the variants of the local sill, or else the candidates."""
        return self.weights if self.local is None else self.local.weights

    def predict(self, sites: Sites, target: str, progress: bool | None) -> Components:
        """The noisy signal for the target "outcome", and otherwise "signal" or "latent"."""
        regression, m, count = self.problem.regression, len(sites), len(self.component_weights)
        work = f"predicting {m:,} targets from {count:,} components"
        require_memory(56 * m * count, sites.coords.device, work, "predict a part of the targets at a time")

        blend = target == "latent" and self.local is not None
        typical = regression.columns[:, :-1].mean(0)  # the covariates, which the caller need not give

        def predict_all(members: slice, kriger: Kriger) -> tuple[Tensor, Tensor, Any]:
            own = self._select(members)

            def predict_batch(part: slice) -> tuple[Tensor, Tensor, Any]:
                here = sites[part]
                kriged, variance = kriger.predict(here.coords)
                variance = variance.clamp_min(0)
                if target == "outcome":
                    variance = variance + self.noise_ratio[members, None] * here.relative_noise
                offset, direction = (
                    here.X @ regression.origin + kriged[..., -1],
                    here.X @ regression.basis - kriged[..., :-1],
                )
                bar.update(variance.numel())
                signal = posterior.predictive(own, offset, direction + typical, variance)[1] if blend else None
                return *posterior.predictive(own, offset, direction, variance), signal

            return concatenate(in_batches(predict_batch, m, kriger.targets_per_batch), 1)

        with progress_bar(m * len(self.order), "predictions", progress) as bar:
            parts = [predict_all(members, kriger) for members, kriger in self._krigers()]
        loc, scale, signal = concatenate(parts)
        noise = sites.relative_noise[:, None]
        if self.local is None:
            nugget = noise * (self.noise_ratio * self.posterior.rate / self.posterior.shape)
            return Components((2 * self.posterior.shape).expand_as(loc.mT), loc.mT, scale.mT, nugget)
        own, loc, scale = self._select(self.owner), loc[self.owner].mT, scale[self.owner].mT
        shape, rate = self.local.at(sites.coords, own.shape, own.rate)
        sill, nugget = own.rate / own.shape, noise * self.noise_ratio[self.owner] * rate / shape
        if blend:
            trend = (typical @ own.root).square().sum(-1)
            blended = _latent(scale.square() / sill, signal[self.owner].mT.square() / sill, trend, shape, rate, own)
            local = self.local.variants.neighbors > 0
            shape, scale = blended[0].where(local, shape), blended[1].where(local, scale)
        else:
            scale = scale * (rate / shape / sill).sqrt()
        return Components(2 * shape, loc, scale.clamp_min(torch.finfo(loc.dtype).tiny), nugget)

    def sample(self, count: int, sites: Sites, draw_outcome: DrawOutcome, generator: torch.Generator) -> Draws:
        """Draw the candidate, then σ², β, z and y, each given those before it."""
        regression, like, m = self.problem.regression, self.weights, len(sites)
        require_memory(48 * count * m, like.device, f"{count:,} draws at {m:,} sites", "draw fewer at a time")

        component = torch.multinomial(self.component_weights, count, replacement=True, generator=generator)
        chosen = component if self.local is None else self.owner[component]
        sill, u = posterior.draw(self._select(chosen), generator)
        local_sill, trend = self._draw_sills(component, sill, sites, generator), sites.X @ regression.basis
        latent = like.new_empty(count, m)
        for members, kriger in self._krigers():
            kriged = None
            for member, g in enumerate(range(members.start, members.stop)):
                if len(rows := (chosen == g).nonzero()[:, 0]):
                    errors = kriger.draw_errors(member, sites.coords, len(rows), generator)
                    if kriged is None:
                        kriged = torch.cat(
                            [kriger.predict(x)[0] for x in sites.coords.split(kriger.targets_per_batch)], 1
                        )
                    mean = kriged[member, :, -1] - u[rows] @ kriged[member, :, :-1].mT
                    if self.local is not None:  # the local sill scales all the signal's error, that from β included
                        from_trend = (u[rows] - self.posterior.mean[g]) @ (trend - kriged[member, :, :-1]).mT
                        mean = mean + ((local_sill[rows] / sill[rows, None]).sqrt() - 1) * from_trend
                    latent[rows] = mean + local_sill[rows].sqrt() * errors
        coefficients, noise_ratio = regression.coefficients(u), self.noise_ratio[chosen]
        noise_variance = local_sill * noise_ratio[:, None] * sites.relative_noise
        outcome = draw_outcome(coefficients @ sites.X.mT + latent, noise_variance, generator)
        return Draws(chosen.new_tensor(self.order)[chosen], coefficients, sill, sill * noise_ratio, latent, outcome)

    def _draw_sills(self, component: Tensor, sill: Tensor, sites: Sites, generator: torch.Generator) -> Tensor:
        """σ² for each draw and site. Within a draw, all the local sills take the same quantile."""
        if self.local is None or len(sites) == 0:
            return sill[:, None]
        own, sills = self._select(self.owner), sill[:, None].repeat(1, len(sites))
        shape, rate = self.local.at(sites.coords, own.shape, own.rate)
        for c in self.local.variants.neighbors.nonzero()[:, 0].tolist():
            rows = (component == c).nonzero()[:, 0]
            sills[rows] = rate[:, c] / shared_gamma(shape[:, c], len(rows), generator)
        return sills


def _latent(
    latent: Tensor, signal: Tensor, trend: Tensor, shape: Tensor, rate: Tensor, whole: Posterior
) -> tuple[Tensor, Tensor]:
    """The shape and scale of a t for the signal, which has the local sill, less the trend, which has the global one.

    The first three arguments are variances at σ² = 1. The shape is Satterthwaite's approximation.
    """
    own, shared = rate / (shape - 1), whole.rate / (whole.shape - 1)
    roots = [b.sqrt() * ((a - 0.5).lgamma() - a.lgamma()).exp() for a, b in ((shape, rate), (whole.shape, whole.rate))]
    variance = own * signal + shared * trend - roots[0] * roots[1] * (signal + trend - latent)
    variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
    share = (own * signal / variance).clamp_max(1)
    excess = 1 / (share.square() / (shape - 1) + (1 - share).square() / (whole.shape - 1))
    return excess + 1, (variance * excess / (excess + 1)).sqrt()
