"""The posterior of the kernel, by importance sampling around each fitted form."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch

from ..candidates import ConjugateGP
from ..families import Family
from ..inputs import Working
from ..recipe import Recipe
from ..runtime.modes import full_precision
from ..runtime.threads import one_numpy_thread
from ..terms.form import Form
from .optimiser import Fitted, at_values, bounds_of, fit_form, minus_log_prior, priors_of_form
from .sample import Sample
from .selection import select_forms
from .trends import fit_trends

_DRAWS = 160
_DEGREES = 5  # of the t from which they are drawn
_FEWEST = 20  # effective draws
_NEGLIGIBLE = 1e-3  # of the whole weight


class KernelDraws(NamedTuple):
    """Candidates with weights, and the σ̂² that the likelihood gives each."""

    candidates: list[ConjugateGP]
    weights: np.ndarray
    sills: np.ndarray


@torch.no_grad()
@full_precision()
@one_numpy_thread()
def draw_kernels(family: Family, working: Working, recipe: Recipe) -> KernelDraws:
    """The forms are equally likely beforehand. Any pseudo-data is held as it is."""
    sample = Sample.of(working, recipe, family)
    trends = fit_trends(sample)
    fits = select_forms(sample, trends[0].form if trends else None)
    for fit in fits:  # a faint field's lower bound keeps noise off the map, but the data allows any that it resolves
        fit.likelihood.highest_decay = fit.likelihood.blocks.highest_decay
    proposals = [_Proposal(sample, fit_form(fit.likelihood, fit.form)) for fit in fits]
    # Laplace's evidence is rough, so its root shares out the draws.
    counts = _DRAWS * scipy.special.softmax([proposal.log_evidence / 2 for proposal in proposals])
    drawn = [x for proposal, count in zip(proposals, counts, strict=True) for x in proposal.draw(round(count))]
    forms, sills, log_weights = zip(*drawn, strict=True)
    while 1 / np.square(weights := scipy.special.softmax(log_weights)).sum() < min(_FEWEST, len(forms) / 2):
        log_weights = tuple(0.8 * np.array(log_weights))  # with many parameters, a few draws would take all
    kept = np.flatnonzero(weights > _NEGLIGIBLE)
    return KernelDraws(
        [sample.bare(forms[k]) for k in kept], weights[kept] / weights[kept].sum(), np.array(sills)[kept]
    )


class _Proposal:
    """A t with a fit's own mode and curvature, in the parameters of its kernel.

    The stretches hardly depend on the others, and are nearly normal. So they are drawn apart, with no weight. A
    trend's variances are shares of the field's, and so follow each draw, at their likeliest given it.
    """

    def __init__(self, sample: Sample, fit: Fitted) -> None:
        self.likelihood, self.fit, names = fit.likelihood, fit, list(fit.form.values)
        self.mode, (self.low, self.high) = np.array(list(fit.form.values.values())), bounds_of(fit.likelihood, fit.form)
        self.is_stretch = np.isin(names, list(fit.form.stretches))
        self.is_ground = np.array([name.startswith("ground") for name in names])
        is_trend, may_move = np.isin(names, list(sample.shrunk.priors())), self.high - self.low > 1e-6
        self.free, self.follows = may_move & ~(is_trend | self.is_stretch), may_move & is_trend
        own = fit.curvature[self.follows]
        self.response = -np.linalg.solve(own[:, self.follows], own)  # of those that follow, to a change in each value
        self.curvature = fit.curvature + own.T @ self.response
        self.widths = np.array([prior.width for prior in priors_of_form(fit.likelihood, fit.form)])
        self.log_evidence = self._log_volume(self.free) - fit.loss

    def _root(self, which: np.ndarray) -> np.ndarray:
        """Of those values' covariance."""
        return np.linalg.cholesky(np.linalg.inv(self.curvature[np.ix_(which, which)]))

    def _log_volume(self, which: np.ndarray) -> float:
        """Of the posterior over the prior."""
        return np.log(self._root(which).diagonal() / self.widths[which]).sum()

    def _chance_of_isotropy(self) -> float:
        """From even odds, by the ratio of the posterior and the prior densities at 0 (Dickey, 1971)."""
        own, half = self.is_ground, self.is_ground.sum() / 2
        power = self.likelihood.firmness * (half + 0.5)
        distance = self.mode[own] @ self.curvature[np.ix_(own, own)] @ self.mode[own]
        return scipy.special.expit(
            math.lgamma(power - half) - math.lgamma(power) - self._log_volume(own) - distance / 2
        )

    def draw(self, count: int) -> list[tuple[Form, float, float]]:
        """Each with its σ̂² and its log weight. Those beyond the bounds have no weight, and are left out."""
        form, root, stretch_root = self.fit.form, self._root(self.free), self._root(self.is_stretch)
        levels = scipy.stats.qmc.Halton(len(root) + 2 + len(stretch_root), seed=0).random(count)
        own, radius, choice, stretch = np.split(levels, len(root) + np.arange(3), 1)
        steps = scipy.special.ndtri(own) / np.sqrt(scipy.stats.chi2.ppf(radius, _DEGREES) / _DEGREES)
        turned = np.tile(self.mode, (count, 1))
        turned[:, self.is_stretch] += scipy.special.ndtri(stretch) @ stretch_root.T
        turned[(choice < self._chance_of_isotropy()) & self.is_ground] = 0
        found, log_volume = [], self._log_volume(self.free)
        for step, stretches in zip(steps, turned, strict=True):
            values = self.mode.copy()
            values[self.free] += root @ step
            values[self.follows] += self.response @ (values - self.mode)
            if ((self.low <= values) & (values <= self.high))[self.free].all():
                loss, sill = self.likelihood.loss_and_sill(here := at_values(form, values))
                loss += minus_log_prior(self.likelihood, here)[0] + _log_density(step) + math.log(count)
                found.append((at_values(form, np.where(self.is_stretch, stretches, values)), sill, log_volume - loss))
        return found


def _log_density(step: np.ndarray) -> float:
    """That of the standard t, less the constant of a standard normal, which the priors lack too."""
    d, half = len(step), _DEGREES / 2
    constant = math.lgamma(half + d / 2) - math.lgamma(half) - d / 2 * math.log(half)
    return constant - (half + d / 2) * math.log1p(step @ step / _DEGREES)
