"""Data from the model, in the paper's settings or your own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributions as dist
from torch import Tensor

from ..candidates import ConjugateGP
from ..candidates.grids import PAPER_NU, grid, noise_ratios
from ..conjugate import Prior
from ..distributions import covariance_root
from ..inputs import as_count, as_number, as_tensor, check_option
from ..kernels import Matern, correlate
from ..runtime.batching import require_memory


@dataclass(frozen=True, kw_only=True)
class Setting:
    """True parameters. The coefficients are the intercept, then one for each standard normal covariate.

    Example:
        >>> setting = experiments.Setting(decay=5, nu=1.5, nugget=0.1)
    """

    decay: float
    nu: float
    nugget: float
    sill: float = 1.0
    coefficients: Sequence[float] = (1.0, 2.0)


SETTINGS = {
    "simulation1": Setting(decay=7, nu=1, nugget=1),
    "simulation2": Setting(decay=2, nu=1, nugget=1),
    "simulation3": Setting(decay=20, nu=0.5, nugget=0.3),
    "simulation4": Setting(decay=2, nu=0.5, nugget=0.3),
}


class Simulation(NamedTuple):
    """A simulated data set.

    Attributes:
        train: coords ``[n − m, 2]``, y and X.
        test: coords ``[m, 2]``, y and X.
        latent: ``[n]``, the true z at the training sites and then the test sites.
        oracle: The candidate with the true kernel and noise ratio.

    Example:
        >>> train, test, latent, oracle = experiments.simulate("simulation1", 200)
    """

    train: tuple[Tensor, Tensor, Tensor]
    test: tuple[Tensor, Tensor, Tensor]
    latent: Tensor
    oracle: ConjugateGP


def simulate(setting: str | Setting, n: int, *, num_test: int = 100, seed: int = 0) -> Simulation:
    """Draw n uniform sites in the unit square from the model, and hold `num_test` of them out.

    Args:
        setting: "simulation1" to "simulation4" from the paper, or your own.
        n: The number of sites, test sites included.
        num_test: The number of test sites.
        seed: The global generator is left alone.

    Example:
        >>> experiments.simulate("simulation3", 300).train[0].shape
        torch.Size([200, 2])
    """
    setting = read_setting(setting)
    cut = as_count(n, "n", as_count(num_test, "num_test", 0) + 1) - num_test
    require_memory(48 * n * n, torch.device("cpu"), f"simulating {n:,} sites", "simulate fewer")
    sill, nugget = as_number(setting.sill, "sill"), as_number(setting.nugget, "nugget", zero=True)
    oracle = ConjugateGP(Matern(setting.nu, decay=setting.decay), nugget / sill)
    beta, rng = as_tensor(setting.coefficients, "coefficients"), np.random.default_rng(as_count(seed, "seed", 0))
    if beta.ndim != 1 or len(beta) == 0:
        raise ValueError("coefficients must be a sequence that starts with the intercept")
    coords = torch.from_numpy(rng.random((n, 2)))
    X, white = torch.from_numpy(rng.normal(size=(n, len(beta) - 1))), torch.from_numpy(rng.normal(size=(2, n)))
    latent = sill.sqrt() * covariance_root(correlate(oracle.kernel, coords, coords)) @ white[0]
    y = beta[0] + X @ beta[1:] + latent + nugget.sqrt() * white[1]
    return Simulation((coords[:cut], y[:cut], X[:cut]), (coords[cut:], y[cut:], X[cut:]), latent, oracle)


def paper_options(setting: str | Setting) -> dict[str, Any]:
    """The paper's candidates, priors and folds for a setting, as keywords for `compare`.

    Example:
        >>> list(experiments.paper_options("simulation1"))
        ['candidates', 'prior', 'folds', 'nuts']
    """
    setting = read_setting(setting)
    ratios = noise_ratios(as_number(setting.sill, "sill").item(), as_number(setting.nugget, "nugget").item())
    return {
        "candidates": grid(decay=[3, 14, 25, 36], nu=PAPER_NU, noise_ratio=ratios),
        "prior": Prior(beta_mean=0.0, beta_cov=4.0, shape=2.0, rate=2.0),
        "folds": 10,
        "nuts": {
            "decay": dist.Uniform(3.0, 36.0),
            "nu": dist.Uniform(0.25, 2.0),
            "nugget": dist.InverseGamma(2.0, 2.0),
        },
    }


def read_setting(setting: str | Setting) -> Setting:
    if isinstance(setting, Setting):
        return setting
    check_option(setting, "setting", SETTINGS)
    return SETTINGS[setting]
