"""The default candidates: a few kernel families, each fitted by restricted likelihood and then spread out."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit
from torch import Tensor, nn

from ..batching import progress_bar
from ..inputs import Data, Sites, as_count, read_data
from ..kernels import Matern, TwoScale
from ..model import ConjugateGP
from ..posterior import log_marginal_likelihood
from ..prior import apply_prior
from ..solvers import Exact, Vecchia
from ..tensors import constant, full_precision, recording_gradients, snapshot
from ..validation import check_repeats

_EXACT_SITES = 1000  # up to here the likelihood is exact
_SUBSET = 3000  # beyond here it sees a subset
_CLUSTER = 12  # sites in each of the subset's clusters
_FULL_SPREAD_SITES = 20_000  # beyond here the fits are so certain, and candidates so dear, that fewer serve
_REACH = 4  # and their long scales are stretched this much


def propose(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    intercept: bool = True,
    lonlat: bool = False,
    relative_noise: Any = None,
    seed: int = 0,
) -> nn.ModuleList:
    """The candidates that `fit` uses by default. The arguments are those of `fit`.

    Rough and smooth Matérn kernels, isotropic and not, with one scale and with two, are fitted to the data. Each
    is then repeated at several decays and noise ratios. They have seen every observation, so their
    cross-validation scores are slightly optimistic.

    Example:
        >>> len(ts.propose(coords, y, X))
        63
    """
    data = read_data(coords, y, X, intercept=intercept, lonlat=lonlat, relative_noise=relative_noise)
    return propose_for(data, as_count(seed, "seed", 0), None)


@dataclass(frozen=True)
class _Family:
    """A kernel's form, and its parameters for coordinates of unit spread.

    `scales` holds the logs of the noise ratio and the inverse lengthscale; with two scales, also the log of the
    long inverse lengthscale and the logit of the short one's share. `shape` is the anisotropy's matrix logarithm
    in the basis of `_trace_free`, and is empty for an isotropic kernel.
    """

    nu: float
    scales: np.ndarray
    shape: np.ndarray
    loss: float = math.inf

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([self.scales, self.shape])

    def build(self, vector: Tensor, basis: Tensor, unit: float = 1) -> Matern | TwoScale:
        scales, shape = vector[: len(self.scales)], vector[len(self.scales) :]
        anisotropy = torch.linalg.matrix_exp(basis @ shape) if len(shape) else None
        short = Matern(self.nu, lengthscale=unit / scales[1].exp(), anisotropy=anisotropy)
        if len(scales) == 2:
            return short
        return TwoScale(short, scales[2].exp() / unit, scales[3].sigmoid())

    def with_long_scale(self, reach: float, variance: float) -> "_Family":
        """With the long scale's range and variance multiplied, and the short scale and nugget as they were."""
        growth = variance + (1 - variance) * expit(self.scales[3])  # of the sill
        return replace(self, scales=self.scales - np.log([growth, 1, reach, variance]))


@full_precision()
def propose_for(data: Data, seed: int, progress: bool | None) -> nn.ModuleList:
    check_repeats(data)
    with recording_gradients(), progress_bar(7, "proposals", progress) as bar:
        fitter = _Fitter(snapshot(constant(data), dtype=torch.float64), seed)

        def fit(start: _Family, **changes: Any) -> _Family:
            family = fitter.fit(replace(start, **changes))
            bar.update()
            return family

        def with_two_scales(family: _Family) -> np.ndarray:
            return np.array(
                [*family.scales[:1], smooth.scales[1] + 0.5, min(rough.scales[1], smooth.scales[1] - 1), -1]
            )

        # Each family starts from a simpler one, which saves most of the steps.
        starts = [_Family(0.5, np.array([-2, rate]), np.zeros(0)) for rate in (0.5, 2.5)]
        rough = fit(min(starts, key=fitter.loss))
        smooth = fit(rough, nu=1.5, scales=np.array([np.logaddexp(rough.scales[0], -4), rough.scales[1] + 0.8]))
        both = fit(smooth, scales=with_two_scales(smooth))
        families = [rough, smooth, both]
        if fitter.basis.shape[-1]:
            shape = min(fitter.shapes, key=lambda shape: fitter.loss(replace(rough, shape=shape)))
            families.append(fit(rough, shape=shape))
            families += [fit(family, shape=families[3].shape) for family in (smooth, both)]
        families.append(fit(families[-1], nu=2.5))
        return _spread(families, fitter, len(data.y) > _FULL_SPREAD_SITES, torch.finfo(data.y.dtype).eps)


def _spread(families: list[_Family], fitter: "_Fitter", large: bool, eps: float) -> nn.ModuleList:
    if large:
        families = sorted(families, key=lambda family: family.loss)[:3]
    variants: list[tuple[_Family, float]] = []
    for family in families:
        if large and len(family.scales) > 2:
            # So many sites fix the short scale, but not the long one: a longer reach with as much more variance is
            # about as likely. Across wide gaps, too short a reach costs far more than too long a one.
            variants += [(family.with_long_scale(_REACH, _REACH * variance), 1) for variance in (0.4, 1, 2.5)]
        else:
            variants += [(family, decay) for decay in (0.6, 1, 1.7)]
    candidates = nn.ModuleList()
    for family, decay in variants:
        kernel = family.build(torch.from_numpy(family.vector), fitter.basis, fitter.unit / decay)
        # Below a few hundred rounding errors, float32 could not factorise the smooth families.
        noise_ratio = max(math.exp(family.scales[0]), 500 * eps) / fitter.noise_unit
        candidates.extend(
            ConjugateGP(kernel, noise_ratio * noise) for noise in ((0.6, 1.7) if large else (0.4, 1, 2.5))
        )
    return candidates


class _Fitter:
    """Maximises the marginal likelihood, with weak priors on the logs, for coordinates of unit spread."""

    def __init__(self, data: Data, seed: int) -> None:
        if len(data.y) > _SUBSET:
            data = data[torch.from_numpy(_subset(data.sites.coords.cpu().numpy(), seed)).to(data.y.device)]
        centred = data.sites.coords - data.sites.coords.mean(0)
        spread, noise = centred.square().mean(0).sqrt().cpu().numpy(), data.sites.relative_noise
        self.unit = float(np.linalg.norm(spread)) or 1.0
        self.noise_unit = noise[noise > 0].median().item() if noise.any() else 1.0
        self.sites = Sites(centred / self.unit, data.sites.X, noise / self.noise_unit)
        self.regression = apply_prior(None, data)
        self.solver = Exact() if len(data.y) <= _EXACT_SITES else Vecchia(neighbors=15)
        self.basis = _trace_free(len(spread))
        # Axes in unlike units, such as space and time, are better started from equal spreads.
        self.shapes = [np.zeros(self.basis.shape[-1])]
        if spread.min() > 0 and spread.max() > 3 * spread.min() and not data.schema.lonlat:
            self.shapes.append(np.einsum("iik,i->k", self.basis.numpy(), -np.log(spread)))

    def _system(self, family: _Family) -> Any:
        guide = family.build(torch.from_numpy(family.vector), self.basis)
        return self.solver._on(self.sites, guide=snapshot(guide, self.sites.coords.device))

    def _loss(self, family: _Family, system: Any, vector: Tensor) -> Tensor:
        device, rate = self.sites.coords.device, self.regression.rate
        kernel, noise_ratio = family.build(vector, self.basis).to(device), vector[:1].exp().to(device)
        products = system.products([kernel], noise_ratio, self.regression.columns, held_out=False)
        # In units of the prior's rate, the loss and so the stopping rule do not depend on the units of y.
        loss = -log_marginal_likelihood(self.regression, products.logdet, products.gram, rate)
        return (loss - len(self.sites) / 2 * rate.log()).where(products.ok, math.inf)[0].cpu()

    def loss(self, family: _Family) -> float:
        return self._loss(family, self._system(family), torch.from_numpy(family.vector)).item()

    def fit(self, family: _Family) -> _Family:
        size, system = len(family.scales), self._system(family)
        home = (
            min(self.shapes, key=lambda shape: np.abs(shape - family.shape).sum())
            if len(family.shape)
            else family.shape
        )
        centre = np.concatenate([[-2, 1.5, 0.5, 0][:size], home])
        width = np.concatenate([[3, 2, 1.5, 2][:size], np.full(len(home), 0.7)])
        # Steps are taken in units of roughly one standard error, so that the first is neither wild nor timid.
        step = np.concatenate([[3, 2, 4, 3][:size], np.ones(len(home))]) * min(3 / math.sqrt(len(self.sites)), 0.3)
        reach = np.concatenate([[14, 9, 7, 9][:size], np.full(len(home), 5)])

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            vector = torch.from_numpy(centre + step * x).requires_grad_()
            loss = self._loss(family, system, vector)
            if not loss.isfinite():
                return 1e10, np.zeros_like(x)
            z = step * x / width
            return loss.item() + z @ z / 2, step * (torch.autograd.grad(loss, vector)[0].numpy() + z / width)

        start, bounds = (family.vector - centre) / step, np.stack([-reach, reach], 1) / step[:, None]
        options = {"maxiter": 30, "gtol": 0.03, "ftol": 0}
        result = minimize(objective, start.clip(*bounds.T), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        vector = centre + step * result.x
        return _Family(family.nu, vector[:size], vector[size:], result.fun)


def _trace_free(d: int) -> Tensor:
    """An orthonormal basis ``[d, d, count]`` of the symmetric matrices with zero trace."""
    basis = np.zeros((d, d, d * (d + 1) // 2 - 1))
    for k, (i, j) in enumerate(combinations(range(d), 2)):
        basis[i, j, k] = basis[j, i, k] = math.sqrt(0.5)
    for i in range(1, d):
        basis[range(i + 1), range(i + 1), -i] = np.array([1] * i + [-i]) / math.sqrt(i * (i + 1))
    return torch.from_numpy(basis)


def _subset(points: np.ndarray, seed: int) -> np.ndarray:
    """Scattered sites show the long distances, and small clusters the short ones that thinning would lose."""
    scattered = np.random.default_rng(seed).choice(len(points), _SUBSET // 3, replace=False)
    points = np.round((points - points.min(0)) / (np.ptp(points, axis=0).max() or 1) * 2**26)  # ties as in any units
    centres = points[scattered[: 2 * _SUBSET // 3 // (_CLUSTER - 1)]]
    return np.union1d(scattered, KDTree(points, balanced_tree=False).query(centres, _CLUSTER)[1])
