"""Pyro's NUTS on an energy with a known gradient, in coordinates that are whitened at its mode."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from pyro.infer import NUTS
from scipy.optimize import minimize
from torch import Tensor
from tqdm.auto import tqdm

Energy = Callable[[np.ndarray], tuple[float, np.ndarray]]  # minus a log density, and its gradient


class Lengths(NamedTuple):
    chains: int
    warmup: int
    kept: int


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
) -> tuple[Tensor, int]:
    """The draws ``[chain, draw, k + latent]``, and the number of divergences after warm-up.

    After its k parameters, the energy may take some `latent` coordinates that are nearly standard normal.
    """
    chains = [_run_chain(energy, centre, root, lengths, bar, latent) for _ in range(lengths.chains)]
    return torch.stack([points for points, _ in chains]), sum(count for _, count in chains)


def _run_chain(
    energy: Energy, centre: Tensor, root: Tensor, lengths: Lengths, bar: tqdm, latent: int
) -> tuple[Tensor, int]:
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
    kernel = NUTS(potential_fn=potential, full_mass=not latent, max_plate_nesting=0)
    kernel.initial_params = state
    kernel.setup(lengths.warmup)
    points = []
    for _ in range(lengths.warmup + lengths.kept):
        state = kernel.sample(state)
        points.append(state["point"].detach())
        bar.update()
    kept = torch.stack(points[lengths.warmup :])
    return torch.cat([centre + kept[:, :k] @ root.mT, kept[:, k:]], 1), len(kernel.diagnostics()["divergences"])
