"""Predictions at new sites, from the candidates that have weight."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from ..candidates import Candidates, by_kernel
from ..inputs import Sites
from ..runtime.batching import batch_size, free_memory, in_batches, progress_bar, require_memory
from ..runtime.modes import recording_gradients
from ..runtime.tensors import concatenate, requires_grad
from ..solvers import Kriger
from ..trends import Unseen
from . import posterior
from .components import Components
from .local_sill import LocalSill
from .posterior import Posterior
from .problem import Problem

_KEPT_SHARE = 0.5  # of the free memory; factors up to this total are kept between calls, and larger ones made again
_DESIGN_BYTES = 2**28


class _Kriged(NamedTuple):
    """Each candidate's Student t under its global sill, ``[candidates, m, q]``.

    `signal_scale` is that of the signal at the typical covariates, which only a latent field with a local sill needs.
    """

    loc: Tensor
    scale: Tensor
    signal_scale: Tensor | None


class Predictor:
    """The posteriors of the candidates that have weight, and their factorisations.

    Attributes:
        order: Those candidates' indices, with shared kernels adjacent. The other attributes follow this order.
        owner: With a local sill, each variant's candidate, as a position in `order`.
    """

    def __init__(
        self, problem: Problem, candidates: Candidates, weights: Tensor, gram: Tensor, local: LocalSill | None
    ) -> None:
        self.problem, self.local = problem, local
        self.order, self.kernels, self.noise_ratio = by_kernel(candidates, weights.nonzero()[:, 0].tolist())
        self.weights, self.gram = weights[self.order], gram[self.order]
        self.rate = problem.regression.rates(len(weights))[self.order]
        self.posterior = concatenate(list(problem.posteriors(candidates, gram, self.order)))
        shrinkage = problem.regression.shrinkage
        self.shrinkage = None if shrinkage is None else shrinkage.select(self.order)
        if local is not None:
            self.owner = weights.new_tensor([self.order.index(g) for g in local.variants.candidate.tolist()]).long()
        self.has_graph = requires_grad((gram, problem, self.kernels))
        self.kept: list[tuple[slice, Kriger]] | None = None

    def krigers(self) -> Iterator[tuple[slice, Kriger]]:
        """Batches of the candidates, each with its factorisation. They are kept for the next call if there is room."""
        if self.kept is not None:
            yield from self.kept
            return
        with recording_gradients(self.has_graph):
            system, room = self.problem.bind(), _KEPT_SHARE * free_memory(self.weights.device)
        made: list[tuple[slice, Kriger]] = []
        for start in range(0, len(self.order), system.candidates_per_batch):
            members = slice(start, min(start + system.candidates_per_batch, len(self.order)))
            with recording_gradients(self.has_graph):
                noise_ratio = self.problem.prepare(system, self.noise_ratio[members], self.rate[members])
                columns = self.problem.regression.columns_for(self.order[start])
                kriger = system.kriger(self.kernels[members], noise_ratio, columns)
            room -= kriger.stored_bytes
            made = [*made, (members, kriger)] if room >= 0 else []
            yield members, kriger
        self.kept = made or None

    def select(self, members: slice | Tensor) -> Posterior:
        return Posterior(*(field[members] for field in self.posterior))

    def unseen_variance(self, unseen: list[Unseen]) -> Tensor | float:
        """``[candidates, m]``, that of the parts of the trend that the data says nothing about, at σ² = 1."""
        if self.shrinkage is None:
            return 0.0
        variances = self.shrinkage.log_variances.exp()
        return sum((part.variance(variances) for part in unseen), 0.0)

    def local_sills(self, coords: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of σ² under each variant, ``[m, q, C]``."""
        assert self.local is not None
        return self.local.at(coords, self.posterior.shape[self.owner].mT, self.posterior.rate[self.owner].mT)

    def local_sill_with(self, sites: Sites, values: Tensor) -> LocalSill:
        """With more sites, whose residuals are the errors of the predictions there."""
        assert self.local is not None
        loc, scale, _ = self._krige(sites, "outcome")
        errors = (values.reshape(len(sites), -1) - loc) / scale
        squares = (errors.square() * (self.posterior.rate / self.posterior.shape)[:, None])[self.owner]
        coords, squares = torch.cat([self.local.coords, sites.coords]), squares.movedim(0, -1).squeeze(1)
        return replace(self.local, coords=coords, squares=torch.cat([self.local.squares, squares]))

    @property
    def component_weights(self) -> Tensor:
        """Those of a prediction's components: the variants of the local sill, or else the candidates."""
        return self.weights if self.local is None else self.local.weights

    def predict(self, sites: Sites, target: str) -> Components:
        """The Student t of each component at each site, for the "signal", the "latent" field, or the noisy "outcome".

        With j the correlations of a site to the data, and h = x − X'K⁻¹j:

            location = x'β̂ + j'K⁻¹(y − Xβ̂)        scale² = σ̂² (R(s, s) − j'K⁻¹j + h' Cov(β) h / σ² + δ²)

        The last term is for the outcome only, and the latent field has x = 0. The target "coefficient" is the signal
        with only the trend's average slopes, as `Schema.coefficient_sites` needs.
        """
        m, count = len(sites), len(self.component_weights)
        work = f"predicting {m:,} targets from {count:,} components"
        needed = 56 * m * count * self.rate.shape[1]
        require_memory(needed, sites.coords.device, work, "predict a part of the targets at a time")

        kriged = self._krige(sites, target)
        if self.local is not None:
            return self._with_local_sill(kriged, sites)
        shape, rate = self.posterior.shape.mT, self.posterior.rate.mT
        nugget = sites.relative_noise[:, None, None] * (self.noise_ratio * (rate / shape))
        return Components.of(2 * shape, kriged.loc.movedim(0, -1), kriged.scale.movedim(0, -1), nugget)

    def _typical_design(self) -> Tensor:
        """The mean of the design's columns, which stands in for covariates that the caller need not give."""
        regression = self.problem.regression
        return regression.split(regression.columns)[0].mean(0)

    def _krige(self, sites: Sites, target: str) -> _Kriged:
        regression = self.problem.regression
        typical = self._typical_design() if target == "latent" and self.local is not None else None

        def krige_all(members: slice, kriger: Kriger) -> _Kriged:
            own = self.select(members)

            def krige_batch(part: slice) -> _Kriged:
                here, (trend, unseen) = sites[part], find_trend(part)
                own_kriger, targets = kriger.facing(here)
                kriged, variance = own_kriger.predict(targets)
                variance = variance.clamp_min(0) + unseen[members]
                if target == "outcome":
                    variance = variance + self.noise_ratio[members, None] * here.relative_noise
                design, outcomes = regression.split(kriged)
                offset, direction = here.X @ regression.origins + outcomes, trend - design
                bar.update(variance.numel())
                signal = (
                    None if typical is None else posterior.predictive(own, offset, direction + typical, variance)[1]
                )
                return _Kriged(*posterior.predictive(own, offset, direction, variance), signal)

            return concatenate(in_batches(krige_batch, len(sites), kriger.targets_per_batch), 1)

        find_trend = self._trend_finder(sites, target)
        with progress_bar(len(sites) * len(self.order), "predictions") as bar:
            return concatenate([krige_all(members, kriger) for members, kriger in self.krigers()])

    def _trend_finder(self, sites: Sites, target: str) -> Callable[[slice], tuple[Tensor, Tensor]]:
        """From some of the sites to their design, and the variance of its unseen parts under each candidate.

        Shrunk columns take time, so all the candidates share them, if they are small enough to keep.
        """
        regression = self.problem.regression
        nothing = self.weights.new_zeros(len(self.order), 1)
        if self.shrinkage is None or target in ("latent", "coefficient"):
            return lambda part: (sites.X[part] @ regression.basis, nothing)

        def find(part: slice) -> tuple[Tensor, Tensor]:
            here = sites[part]

            def find_few(few: slice) -> tuple[Tensor, Tensor]:
                design, unseen = regression.design(here[few])
                return design, (nothing + self.unseen_variance(unseen)).expand(-1, len(design)).mT

            size = batch_size(100 * max(regression.basis.shape), nothing.device)
            design, variance = concatenate(in_batches(find_few, len(here), size))
            return design, variance.mT

        if 8 * len(sites) * regression.width > _DESIGN_BYTES:
            return find
        design, variance = find(slice(None))
        return lambda part: (design[part], variance[:, part])

    def _with_local_sill(self, kriged: _Kriged, sites: Sites) -> Components:
        """Give each variant its candidate's location, and a scale from its own sill at each site."""
        assert self.local is not None
        own = self.select(self.owner)
        whole = _Sill(own.shape.mT, own.rate.mT)
        local = _Sill(*self.local_sills(sites.coords))
        loc, scale = (x[self.owner].movedim(0, -1) for x in (kriged.loc, kriged.scale))
        sill = whole.rate / whole.shape
        nugget = sites.relative_noise[:, None, None] * self.noise_ratio[self.owner] * local.rate / local.shape
        if kriged.signal_scale is None:
            shape, scale = local.shape, scale * (local.rate / local.shape / sill).sqrt()
        else:
            signal = kriged.signal_scale[self.owner].movedim(0, -1).square() / sill
            trend = (self._typical_design() @ own.root).square().sum(-1)
            latent_shape, latent_scale = _latent(scale.square() / sill, signal, trend, local, whole)
            is_local = self.local.variants.neighbors > 0
            shape, scale = latent_shape.where(is_local, local.shape), latent_scale.where(is_local, scale)
        return Components.of(2 * shape, loc, scale.clamp_min(torch.finfo(loc.dtype).tiny), nugget)

    def joint(self, sites: Sites, sizes: list[int], trend: bool = True) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """For each candidate in `order`, the signal's mean ``[m, q]``, and its covariance at σ² = 1 in each group.

        Without `trend` they are those of the latent field, whose sites have a design of 0.
        """
        regression = self.problem.regression
        columns, unseen = regression.design(sites) if trend else (sites.X @ regression.basis, [])
        groups = [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]
        for members, whole in self.krigers():
            kriger, targets = whole.facing(sites)
            kriged = krige_columns(kriger, targets)
            for member, g in enumerate(range(members.start, members.stop)):
                design, outcomes = regression.split(kriged[member])
                direction = columns - design
                mean = sites.X @ regression.origins + outcomes + direction @ self.posterior.mean[g]
                errors = kriger.covariances(member, targets, sizes)
                roots = (direction @ self.posterior.root[g]).split(sizes)
                found = [error + root @ root.mT for error, root in zip(errors, roots, strict=True)]
                if self.shrinkage is not None:
                    variances = self.shrinkage.log_variances[g].exp()
                    for part, (matrix, rows) in product(unseen, zip(found, groups, strict=True)):
                        matrix += part.covariance(variances, rows)
                yield mean, found

    def rate_matrices(self) -> Tensor:
        return posterior.rate_matrix(self.problem.regression, self.gram, self.posterior)


def krige_columns(kriger: Kriger, coords: Tensor) -> Tensor:
    """j'K⁻¹M at any number of sites."""
    return torch.cat([kriger.predict(part)[0] for part in coords.split(kriger.targets_per_batch)], 1)


class _Sill(NamedTuple):
    """σ² ~ InverseGamma(shape, rate)."""

    shape: Tensor
    rate: Tensor

    def mean(self) -> Tensor:
        return self.rate / (self.shape - 1)

    def mean_root(self) -> Tensor:
        return self.rate.sqrt() * ((self.shape - 0.5).lgamma() - self.shape.lgamma()).exp()


def _latent(latent: Tensor, signal: Tensor, trend: Tensor, local: _Sill, whole: _Sill) -> tuple[Tensor, Tensor]:
    """The shape and scale of a t for the signal, which has the local sill, less the trend, which has the global one.

    The first three arguments are variances at σ² = 1. The shape matches two moments (Satterthwaite, 1946).
    """
    twice_covariance = local.mean_root() * whole.mean_root() * (signal + trend - latent)
    variance = local.mean() * signal + whole.mean() * trend - twice_covariance
    variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
    local_share = (local.mean() * signal / variance).clamp_max(1)
    excess = 1 / (local_share.square() / (local.shape - 1) + (1 - local_share).square() / (whole.shape - 1))
    return excess + 1, (variance * excess / (excess + 1)).sqrt()
