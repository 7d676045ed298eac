"""Predictions and joint draws at new sites, from the candidates that have weight."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..candidates import Candidates, by_kernel
from ..inputs import Sites
from ..runtime.batching import in_batches, progress_bar, require_memory
from ..runtime.tensors import concatenate
from ..solvers import Kriger, kernel_runs
from . import posterior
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

    def __init__(self, problem: Problem, candidates: Candidates, weights: Tensor, gram: Tensor) -> None:
        self.problem, regression = problem, problem.regression
        self.order, self.kernels, self.noise_ratio = by_kernel(candidates, weights.nonzero()[:, 0].tolist())
        self.weights = weights[self.order]
        rate = regression.rate.expand(len(weights))[self.order]
        self.posterior = posterior.update(regression, gram[self.order], len(problem.data.y), rate)
        self.kept: list[tuple[slice, Kriger]] | None = None

    def _krigers(self) -> Iterator[tuple[slice, Kriger]]:
        if self.kept is not None:
            yield from self.kept
            return
        system, size = self.problem.solver.bind(self.problem.data.sites), 0
        made: list[tuple[slice, Kriger]] = []
        for kernel, run in kernel_runs(self.kernels):
            for start in range(run.start, run.stop, system.candidates_per_batch):
                members = slice(start, min(start + system.candidates_per_batch, run.stop))
                kriger = system.kriger(kernel, self.noise_ratio[members], self.problem.regression.columns)
                size += kriger.stored_bytes
                made = [*made, (members, kriger)] if size <= _KEPT_BYTES else []
                yield members, kriger
        if made and not torch.is_inference_mode_enabled():
            self.kept = made

    def _select(self, members: slice | Tensor) -> Posterior:
        return Posterior(*(field[members] for field in self.posterior))

    def predict(self, sites: Sites, noisy: bool, progress: bool | None) -> tuple[Tensor, Tensor]:
        """Each candidate's Student t location and scale, ``[m, candidates]``."""
        regression, m, count = self.problem.regression, len(sites), len(self.order)
        work = f"predicting {m:,} targets from {count:,} candidates"
        require_memory(32 * m * count, sites.coords.device, work, "predict a part of the targets at a time")

        def predict_all(members: slice, kriger: Kriger) -> tuple[Tensor, Tensor]:
            own = self._select(members)

            def predict_batch(part: slice) -> tuple[Tensor, Tensor]:
                here = sites[part]
                kriged, variance = kriger.predict(here.coords)
                if noisy:
                    variance = variance.clamp_min(0) + self.noise_ratio[members, None] * here.relative_noise
                offset, direction = here.X @ regression.origin, here.X @ regression.basis
                bar.update(variance.numel())
                return posterior.predictive(own, offset + kriged[..., -1], direction - kriged[..., :-1], variance)

            return concatenate(in_batches(predict_batch, m, kriger.targets_per_batch), 1)

        with progress_bar(m * count, "predictions", progress) as bar:
            loc, scale = concatenate([predict_all(members, kriger) for members, kriger in self._krigers()])
        return loc.mT, scale.mT

    def sample(self, count: int, sites: Sites, draw_outcome: DrawOutcome, generator: torch.Generator) -> Draws:
        """Draw the candidate, then σ², β, z and y, each given those before it."""
        regression, like, m = self.problem.regression, self.weights, len(sites)
        require_memory(32 * count * m, like.device, f"{count:,} draws at {m:,} sites", "draw fewer at a time")

        chosen = torch.multinomial(self.weights, count, replacement=True, generator=generator)
        sill, u = posterior.draw(self._select(chosen), generator)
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
                    latent[rows] = mean + sill[rows, None].sqrt() * errors
        coefficients, nugget = regression.coefficients(u), sill * self.noise_ratio[chosen]
        outcome = draw_outcome(coefficients @ sites.X.mT + latent, nugget[:, None] * sites.relative_noise, generator)
        candidate = chosen.new_tensor(self.order)[chosen]
        return Draws(candidate, coefficients, sill, nugget, latent, outcome)
