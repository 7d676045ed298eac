"""Predictions and joint draws at new sites, from the candidates that have weight."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..candidates import Candidates, by_kernel
from ..distributions import shared_gamma
from ..inputs import Sites
from ..runtime.batching import in_batches, progress_bar, require_memory
from ..runtime.tensors import concatenate, safe_sqrt
from ..solvers import Kriger, covariance_root, kernel_runs
from . import posterior
from .components import Components
from .draws import Draws
from .local_sill import LocalSill
from .posterior import Posterior
from .problem import Problem

_KEPT_BYTES = 2**28  # factors up to this total are kept between calls; larger ones are made again

DrawOutcome = Callable[[Tensor, Tensor, torch.Generator], Tensor]  # from the signal and the noise variance


class Predictor:
    """The candidates with weight, listed in `order` so that shared kernels are adjacent."""

    def __init__(
        self, problem: Problem, candidates: Candidates, weights: Tensor, gram: Tensor, local: LocalSill | None
    ) -> None:
        self.problem, regression = problem, problem.regression
        self.order, self.kernels, self.noise_ratio = by_kernel(candidates, weights.nonzero()[:, 0].tolist())
        self.weights = weights[self.order]
        self.rate = regression.rates(len(weights))[self.order]
        self.posterior = posterior.update(regression, gram[self.order], len(problem.data.y), self.rate)
        self.gram, self.local = gram[self.order], local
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

    def local_sills(self, coords: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of σ² under each variant, ``[m, q, C]``."""
        assert self.local is not None
        return self.local.at(coords, self.posterior.shape[self.owner].mT, self.posterior.rate[self.owner].mT)

    @property
    def component_weights(self) -> Tensor:
        """Those of a prediction's components: the variants of the local sill, or else the candidates."""
        return self.weights if self.local is None else self.local.weights

    def predict(self, sites: Sites, target: str, progress: bool | None) -> Components:
        """The noisy signal for the target "outcome", and otherwise "signal" or "latent"."""
        regression, m, count = self.problem.regression, len(sites), len(self.component_weights)
        work = f"predicting {m:,} targets from {count:,} components"
        require_memory(
            56 * m * count * self.rate.shape[1], sites.coords.device, work, "predict a part of the targets at a time"
        )

        blend = target == "latent" and self.local is not None
        typical = regression.split(regression.columns)[0].mean(0)  # the covariates, which the caller need not give

        def predict_all(members: slice, kriger: Kriger) -> tuple[Tensor, Tensor, Any]:
            own = self._select(members)

            def predict_batch(part: slice) -> tuple[Tensor, Tensor, Any]:
                here = sites[part]
                kriged, variance = kriger.predict(here.coords)
                variance = variance.clamp_min(0)
                if target == "outcome":
                    variance = variance + self.noise_ratio[members, None] * here.relative_noise
                design, outcomes = regression.split(kriged)
                offset, direction = here.X @ regression.origins + outcomes, here.X @ regression.basis - design
                bar.update(variance.numel())
                signal = posterior.predictive(own, offset, direction + typical, variance)[1] if blend else None
                return *posterior.predictive(own, offset, direction, variance), signal

            return concatenate(in_batches(predict_batch, m, kriger.targets_per_batch), 1)

        with progress_bar(m * len(self.order), "predictions", progress) as bar:
            parts = [predict_all(members, kriger) for members, kriger in self._krigers()]
        loc, scale, signal = concatenate(parts)
        own = self.posterior if self.local is None else self._select(self.owner)
        whole_shape, whole_rate, noise = own.shape.mT, own.rate.mT, sites.relative_noise[:, None, None]
        sill = whole_rate / whole_shape
        if self.local is None:
            nugget = noise * (self.noise_ratio * sill)
            return Components.of(2 * whole_shape, loc.movedim(0, -1), scale.movedim(0, -1), nugget)
        loc, scale = (x[self.owner].movedim(0, -1) for x in (loc, scale))
        shape, rate = self.local_sills(sites.coords)
        nugget = noise * self.noise_ratio[self.owner] * rate / shape
        if blend:
            variances = scale.square() / sill, signal[self.owner].movedim(0, -1).square() / sill
            blended = _latent(
                *variances, (typical @ own.root).square().sum(-1), (shape, rate), (whole_shape, whole_rate)
            )
            local = self.local.variants.neighbors > 0
            shape, scale = blended[0].where(local, shape), blended[1].where(local, scale)
        else:
            scale = scale * (rate / shape / sill).sqrt()
        return Components.of(2 * shape, loc, scale.clamp_min(torch.finfo(loc.dtype).tiny), nugget)

    def sample(
        self,
        count: int,
        sites: Sites,
        draw_outcome: DrawOutcome,
        generator: torch.Generator,
        areas: list[int] | None = None,
    ) -> Draws:
        """Draw the candidate, then Σ, β, z and y, each given those before it.

        With the sizes of `areas`, kriging errors are joint only within each, and `draw_outcome` adds no noise.
        """
        regression, like, m, q = self.problem.regression, self.weights, len(sites), self.rate.shape[1]
        needed = 48 * count * q * (m + q)
        require_memory(needed, like.device, f"{count:,} draws at {m:,} sites", "draw fewer at a time")

        component = torch.multinomial(self.component_weights, count, replacement=True, generator=generator)
        chosen = component if self.local is None else self.owner[component]
        own, factor = self._select(chosen), torch.linalg.cholesky(self.rate_matrices())
        root = posterior.draw_covariance(own.shape, factor[chosen], generator)
        sill, u = root.square().sum(-1), posterior.draw_coefficients(own, root, generator)
        mixing = (root * sill.rsqrt()[..., None]).mT  # turns independent errors into those of the outcomes
        local_sill, trend = self._draw_sills(component, sill, sites, generator), sites.X @ regression.basis
        latent = like.new_empty(count, m, q)
        for members, kriger in self._krigers():
            kriged = None
            for member, g in enumerate(range(members.start, members.stop)):
                if len(rows := (chosen == g).nonzero()[:, 0]):
                    errors = _draw_errors(kriger, member, sites.coords, len(rows) * q, generator, areas)
                    kriged = _krige(kriger, sites.coords) if kriged is None else kriged
                    design, outcomes = regression.split(kriged[member])
                    mean = outcomes - design @ u[rows]
                    if self.local is not None:  # the local sill scales all the signal's error, that from β included
                        from_trend = (trend - design) @ (u[rows] - self.posterior.mean[g])
                        mean = mean + ((local_sill[rows] / sill[rows, None]).sqrt() - 1) * from_trend
                    errors = errors.unflatten(0, (len(rows), q)).mT @ mixing[rows]
                    latent[rows] = mean + local_sill[rows].sqrt() * errors
        coefficients, noise_ratio = regression.coefficients(u), self.noise_ratio[chosen, None]
        signal, nugget = sites.X @ coefficients + latent, local_sill * (noise_ratio * sites.relative_noise)[..., None]
        centre = signal
        if q > 1 and areas is None:  # the outcomes' noise is correlated, and a family would draw it for each alone
            noise = torch.empty_like(signal).normal_(generator=generator) @ mixing
            centre, nugget = signal + safe_sqrt(nugget) * noise, torch.zeros_like(nugget)
        fields = [x.squeeze(-1) for x in (coefficients, sill, sill * noise_ratio, latent)]
        outcome = draw_outcome(centre.squeeze(-1), nugget.squeeze(-1), generator)
        candidate = chosen.new_tensor(self.order)[chosen]
        return Draws._make([candidate, *fields, outcome])._replace(signal=signal.squeeze(-1))

    def joint(self, sites: Sites, sizes: list[int]) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """For each candidate in `order`, the signal's mean ``[m, q]``, and its covariance at σ² = 1 in each group."""
        regression = self.problem.regression
        for members, kriger in self._krigers():
            kriged = _krige(kriger, sites.coords)
            for member, g in enumerate(range(members.start, members.stop)):
                design, outcomes = regression.split(kriged[member])
                direction = sites.X @ regression.basis - design
                mean = sites.X @ regression.origins + outcomes + direction @ self.posterior.mean[g]
                parts = (
                    kriger.covariances(member, sites.coords, sizes),
                    (direction @ self.posterior.root[g]).split(sizes),
                )
                yield mean, [errors + trend @ trend.mT for errors, trend in zip(*parts, strict=True)]

    def rate_matrices(self) -> Tensor:
        return posterior.rate_matrix(self.problem.regression, self.gram, self.posterior)

    def _draw_sills(self, component: Tensor, sill: Tensor, sites: Sites, generator: torch.Generator) -> Tensor:
        """σ² for each draw, site and outcome. Within a draw, all the local sills take the same quantile."""
        if self.local is None or len(sites) == 0:
            return sill[:, None]
        sills, (shape, rate) = sill[:, None].repeat(1, len(sites), 1), self.local_sills(sites.coords)
        for c in self.local.variants.neighbors.nonzero()[:, 0].tolist():
            rows = (component == c).nonzero()[:, 0]
            draws = shared_gamma(shape[..., c].flatten(), len(rows), generator)
            sills[rows] = rate[..., c] / draws.unflatten(1, shape.shape[:2])
        return sills


def _krige(kriger: Kriger, coords: Tensor) -> Tensor:
    return torch.cat([kriger.predict(part)[0] for part in coords.split(kriger.targets_per_batch)], 1)


def _draw_errors(
    kriger: Kriger, member: int, coords: Tensor, count: int, generator: torch.Generator, areas: list[int] | None
) -> Tensor:
    if areas is None:
        return kriger.draw_errors(member, coords, count, generator)
    roots = map(covariance_root, kriger.covariances(member, coords, areas))
    return torch.cat([root @ root.new_empty(len(root), count).normal_(generator=generator) for root in roots]).mT


def _latent(
    latent: Tensor, signal: Tensor, trend: Tensor, local: tuple[Tensor, Tensor], whole: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """The shape and scale of a t for the signal, which has the local sill, less the trend, which has the global one.

    The first three arguments are variances at σ² = 1, and the others shapes and rates. The shape is Satterthwaite's.
    """
    own, shared = (rate / (shape - 1) for shape, rate in (local, whole))
    roots = [rate.sqrt() * ((shape - 0.5).lgamma() - shape.lgamma()).exp() for shape, rate in (local, whole)]
    variance = own * signal + shared * trend - roots[0] * roots[1] * (signal + trend - latent)
    variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
    share = (own * signal / variance).clamp_max(1)
    excess = 1 / (share.square() / (local[0] - 1) + (1 - share).square() / (whole[0] - 1))
    return excess + 1, (variance * excess / (excess + 1)).sqrt()
