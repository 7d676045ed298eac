"""Pyro's NUTS on an energy with a known gradient, in coordinates that are whitened at its mode."""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.ops import stats
from scipy.optimize import minimize
from torch import Tensor
from tqdm.auto import tqdm

from ..runtime.tensors import concatenate

Energy = Callable[[np.ndarray], tuple[float, np.ndarray]]  # minus a log density, and its gradient


_ACCEPTANCES = 0.8, 0.95, 0.99  # the aims of the step size, in turn, while chains diverge
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.02, 200


class Lengths(NamedTuple):
    """Of each chain. It may take `budget` times its steps in all, to converge."""

    chains: int
    warmup: int
    kept: int
    budget: int


def find_mode(energy: Energy, starts: list[np.ndarray]) -> np.ndarray:
    start = min(starts, key=lambda point: energy(point)[0])
    objective = _levelled(energy, start)
    bounds = [(x - 12, x + 12) for x in start.tolist()]
    return minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 40}).x


def _levelled(energy: Energy, start: np.ndarray) -> Energy:
    """0 at the start, and finite everywhere, as an optimiser needs."""
    level = energy(start)[0]
    if not math.isfinite(level):
        raise ValueError("K cannot be factorised near the priors' medians; check the priors for decay and nu")

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = energy(x)
        return min(value - level, 1e10), gradient

    return objective


def laplace(energy: Energy, starts: list[np.ndarray]) -> tuple[Tensor, Tensor]:
    """The mode and a root of the covariance there. Chains that start in these coordinates need little warm-up."""
    mode = find_mode(energy, starts)
    hessian = np.array([(energy(mode + h)[1] - energy(mode - h)[1]) / 0.02 for h in 0.01 * np.eye(len(mode))])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return torch.from_numpy(mode), torch.from_numpy(vectors / np.sqrt(values.clip(0.25)))


def run_chains(
    energy: Energy, centre: Tensor, root: Tensor, lengths: Lengths, bar: tqdm, latent: int = 0
) -> tuple[Tensor, Tensor]:
    """The draws ``[chain, draw, k + latent]``, and ``[chain, draw]`` counts of the divergences that led to each.

    After its k parameters, the energy may take some `latent` coordinates that are nearly standard normal. Chains that
    diverge start again with shorter steps. Those that have not mixed sample on, and are thinned to the same length.
    """
    k, left = len(centre), lengths.budget * (lengths.warmup + lengths.kept)

    def advance(chains: list[Iterator[tuple[Tensor, bool]]], steps: int) -> tuple[Tensor, Tensor]:
        nonlocal left
        left, bar.total = left - steps, bar.n + len(chains) * steps
        found = []
        for point, flag in (draw for chain in chains for draw in islice(chain, steps)):
            found.append((point[None], torch.tensor([flag])))
            bar.update()
        points, flags = concatenate(found)
        return points.unflatten(0, (-1, steps)), flags.view(-1, steps)

    for acceptance in _ACCEPTANCES:
        chains = [_chain(energy, centre, root, lengths.warmup, latent, acceptance) for _ in range(lengths.chains)]
        points, diverged = (x[:, lengths.warmup :] for x in advance(chains, lengths.warmup + lengths.kept))
        while not (diverged.any() or _has_mixed(points[..., :k])) and left >= lengths.kept:
            points, diverged = concatenate([(points, diverged), advance(chains, lengths.kept)], 1)
        if not diverged.any() or left < lengths.warmup + lengths.kept:
            break
    kept = points.unflatten(1, (lengths.kept, -1))[:, :, -1]
    return torch.cat([centre + kept[..., :k] @ root.mT, kept[..., k:]], 2), diverged.unflatten(
        1, (lengths.kept, -1)
    ).sum(2)


def _has_mixed(points: Tensor) -> bool:
    r_hat, effective = stats.split_gelman_rubin(points), stats.effective_sample_size(points)
    return bool(r_hat.max() < _MOST_R_HAT and effective.min() > _FEWEST_EFFECTIVE)


def _chain(
    energy: Energy, centre: Tensor, root: Tensor, warmup: int, latent: int, acceptance: float
) -> Iterator[tuple[Tensor, bool]]:
    """Whitened points without end, each with whether its path diverged. Those of the warm-up never count."""
    k, matrix = len(centre), root.numpy()

    def potential(state: dict[str, Tensor]) -> Tensor:
        point = state["point"].detach().numpy()
        value, gradient = energy(np.r_[(centre + root @ state["point"].detach()[:k]).numpy(), point[k:]])
        slope = np.r_[gradient[:k] @ matrix, gradient[k:]]
        return state["point"] @ torch.from_numpy(slope) + (value - point @ slope)  # Pyro asks autograd

    state = {"point": torch.randn(k + latent, dtype=centre.dtype)}
    state["point"][:k] *= 1.5  # overdispersed, so that R-hat can tell
    while not potential(state).isfinite():
        state["point"] /= 2
    # A warm-up is far too short to learn a matrix for hundreds of coordinates.
    kernel = NUTS(potential_fn=potential, full_mass=not latent, max_plate_nesting=0, target_accept_prob=acceptance)
    kernel.initial_params = state
    kernel.setup(warmup)
    divergences = 0
    for step in count():
        state, before = kernel.sample(state), divergences
        divergences = len(kernel.diagnostics()["divergences"]) if step >= warmup else 0
        yield state["point"].detach(), divergences > before
