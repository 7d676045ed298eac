"""Counts whose log rate, or log odds, is a mixture of normals.

Both kinds have the log likelihood y f − size × A(f) in that f, up to a constant, for a convex A.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ..inputs import snap_to_whole
from .ceiling import NO_TOP, Latent, bend, bent_moments
from .mixtures import Mixture
from .quadrature import elementwise, moments, panels
from .student import CERTAIN

_DROP = 22  # integrals stop where the log of their integrand has fallen this far
_REACH = 5.5  # standard deviations, beyond which a normal distribution function is flat


def top_or_none(top: Tensor | None, like: Tensor) -> Tensor:
    return like.new_tensor(NO_TOP) if top is None else top


class Topped(Mixture):
    """Its last parameter is `top`, as in `Latent`."""

    top: Tensor

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "top" not in state:  # it was pickled before version 4
            self.top, self._fields = top_or_none(None, self.weights)[None], (*self._fields, "top")


class CountMixture(Topped):
    """`size` is the exposure or the number of trials, and f is bent above `top`. Probabilities are by quadrature."""

    support = constraints.nonnegative_integer
    has_rsample = False
    _EDGES: tuple[float, ...] = (-1, -1 / 3, 0, 1 / 3, 1)  # of panels, as shares of a threshold's reach to each side
    _SIGN = 1  # as in `Latent`
    loc: Tensor
    scale: Tensor
    size: Tensor

    def __init__(self, weights: Tensor, loc: Tensor, scale: Tensor, size: Tensor, top: Tensor | None = None) -> None:
        super().__init__(weights=weights, loc=loc, scale=scale, size=size, top=top_or_none(top, loc))

    @staticmethod
    def draw(f: Tensor, size: Tensor, generator: torch.Generator | None = None) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def estimate(y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """f and its precision from one count alone. Half a count more keeps them finite."""
        raise NotImplementedError

    @staticmethod
    def _cumulant(f: Tensor) -> Tensor:
        """A."""
        raise NotImplementedError

    @staticmethod
    def _slopes(f: Tensor) -> tuple[Tensor, Tensor]:
        """A′ and A″."""
        raise NotImplementedError

    @staticmethod
    def _constant(y: Tensor, size: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def _threshold(k: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A count is at most k just if f is below a random threshold, whose density is the likelihood of k + 1.

        Returns the size in that likelihood, the threshold's mode, and how far it reaches below and above that.
        """
        raise NotImplementedError

    @property
    def _largest(self) -> Tensor:
        raise NotImplementedError

    @classmethod
    def log_likelihood(cls, f: Tensor, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """log p(y | f), and its derivative in f."""
        return y * f - size * cls._cumulant(f) + cls._constant(y, size), y - size * cls._slopes(f)[0]

    @classmethod
    def tilt(cls, loc: Tensor, scale: Tensor, y: Tensor, size: Tensor, *top: Tensor) -> tuple[Tensor, ...]:
        """For a normal f: the log probability of y, and the mean and variance of f given y."""
        return elementwise(cls._tilt, loc, scale, y, size, *top).unbind(-1)

    @classmethod
    def _tilt(cls, loc: Tensor, scale: Tensor, y: Tensor, size: Tensor, top: Tensor | None = None) -> Tensor:
        latent = Latent(loc, scale, top, cls._SIGN)

        def height(f: Tensor) -> Tensor:
            z, steepening = latent.standardise(f)
            return y * f - size * cls._cumulant(f) - z.square() / 2 + steepening

        with torch.no_grad():  # a zero count gives a cliff on one side, so each side gets its own width
            mode, width = cls._mode(latent, y, size)
            floor, sides = height(mode) - _DROP, loc.new_tensor([-1, 1])
            near, far = width.clamp_max(1) / 2, scale * math.sqrt(2 * _DROP)
            for _ in range(7):
                middle = (near * far).sqrt()
                inside = height(mode + sides * middle) > floor
                near, far = middle.where(inside, near), far.where(inside, middle)
            edges = [-far[:, :1], 0 * mode, far[:, 1:]]
            corner = [] if top is None else [(top - mode).clamp(edges[0], edges[2])]
            steps, weights = panels(torch.cat(edges + corner, 1).sort(1).values, 24)
        terms = height(mode + steps) + weights.log()
        total = terms.logsumexp(1, keepdim=True)
        share = (terms - total).exp()
        shift = (share * steps).sum(1, keepdim=True)
        variance = (share * (steps - shift).square()).sum(1, keepdim=True)
        normaliser = cls._constant(y, size) - scale.log() - math.log(math.tau) / 2
        return torch.cat([total + normaliser, mode + shift, variance], 1)

    @classmethod
    def _mode(cls, latent: Latent, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Of f given y, with its width: Newton's method, kept inside a bracket."""
        loc, scale = latent.at(torch.zeros_like(latent.loc)), latent.scale
        (own, weight), precision = cls.estimate(y, size), scale.square().reciprocal()
        f, margin = (precision * loc + weight * own) / (precision + weight), 2 + scale.square().log1p()
        low, high = loc.minimum(own) - margin, loc.maximum(own) + margin
        last = high - low
        for _ in range(100):
            first, second = cls._slopes(f)
            z, steepening = latent.standardise(f)
            slope = steepening.exp() / scale
            width = (size * second + slope.square()).rsqrt()
            step = (y - size * first - z * slope) * width.square()
            moving = step.abs() > 0.01 * width.clamp_max(1)
            if not moving.any():
                break
            low, high = f.where(step > 0, low), high.where(step > 0, f)
            step = step.where((f + step > low) & (f + step < high) & (step.abs() < 0.75 * last), (low + high) / 2 - f)
            f, last = f + step * moving, step.abs()
        return f, width

    def _log_probability(self, count: Tensor) -> Tensor:
        return self.tilt(self.loc, self.scale, count, self.size, self.top)[0]

    def _cumulative(self, count: Tensor) -> Tensor:
        return elementwise(self._at_most, self.loc, self.scale, count, self.size, self.top)

    def _extreme_mean(self, tail: Tensor, sign: int) -> Tensor:
        """The count's mean lies below (sign −1) or above (sign 1) this with at most that probability."""
        return self.size * self._slopes(bend(self.loc - sign * self.scale * torch.special.ndtri(tail), self.top))[0]

    def _log_probs(self, value: Tensor) -> Tensor:
        value = snap_to_whole(value)
        impossible = (value < 0) | (value > self._largest) | (value > value.floor()) | value.isinf()
        found = self._log_probability(value.masked_fill(impossible, 0))
        return found.clamp_max(0).masked_fill(impossible, -math.inf)

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        value = snap_to_whole(value)
        none, every = value < 0, value >= self._largest
        below = self._cumulative(value.floor().masked_fill(none | every, 0))
        below = below.masked_fill(none, 0).masked_fill(every, 1)
        return below.where(sign > 0, 1 - below)

    @classmethod
    def _at_most(cls, loc: Tensor, scale: Tensor, k: Tensor, size: Tensor, top: Tensor) -> Tensor:
        latent = Latent(loc, scale, top, cls._SIGN)
        with torch.no_grad():  # either the threshold or f can be by far the narrower, so both place panels
            size, mode, below, above = cls._threshold(k, size)
            below, above = below.clamp_min(1e-9), above.clamp_min(1e-9)
            normal = (torch.cat([latent.at(loc.new_tensor([-_REACH, 0, _REACH])), top], 1) - mode).clamp(-below, above)
            edges = torch.cat([*(share * (below if share < 0 else above) for share in cls._EDGES), normal], 1)
            steps, weights = panels(edges.sort(1).values, 10)
            u = mode + steps
            share = ((k + 1) * u - size * cls._cumulant(u) + weights.log()).softmax(1)
        return (share * torch.special.ndtr(latent.standardise(u)[0])).sum(1)

    def _count_range(self, q: Tensor) -> tuple[Tensor, Tensor]:
        """Half of each tail is left to f, and half to the count."""
        ends = []
        for sign, tail in ((-1, q[:, None] / 2), (1, (1 - q[:, None]) / 2)):
            mean = self._extreme_mean(tail, sign)
            ends.append((mean + sign * ((-2 * mean * tail.log()).sqrt() - tail.log())).minimum(self._largest))
        return (ends[0].amin(1).floor() - 1).clamp_min(-1), ends[1].amax(1).ceil()

    def _greatest(self) -> Tensor:
        return self._largest[..., 0]

    def _draw(self, *parameters: Tensor) -> Tensor:
        loc, scale, size, top = parameters
        return self.draw(bend(loc + scale * torch.randn_like(loc), top), size)


class PoissonMixture(CountMixture):
    """Poisson counts with mean size × exp(f)."""

    @staticmethod
    def draw(f: Tensor, size: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = size * f.exp()
        # CUDA's counts have 32 bits. A larger one is as good as normal, so a smaller one's deviation is stretched.
        smaller = mean.clamp_max(2**30)
        counts = torch.poisson(smaller, generator)
        stretched = (mean + (counts - smaller) * (mean / 2**30).sqrt()).round()
        return counts.where(mean == smaller, stretched.where(mean.isfinite(), mean))

    @staticmethod
    def estimate(y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return ((y + 0.5) / size).log(), y + 0.5

    @staticmethod
    def _cumulant(f: Tensor) -> Tensor:
        return f.clamp_max(NO_TOP).exp()

    @staticmethod
    def _slopes(f: Tensor) -> tuple[Tensor, Tensor]:
        rate = PoissonMixture._cumulant(f)
        return rate, rate

    @staticmethod
    def _constant(y: Tensor, size: Tensor) -> Tensor:
        return y * size.log() - (y + 1).lgamma()

    @staticmethod
    def _threshold(k: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        reach = (2 * _DROP / (k + 1)).sqrt() + _DROP / (k + 1)
        return size, ((k + 1) / size).log(), reach, reach.log1p()

    @property
    def _largest(self) -> Tensor:
        return torch.full_like(self.size, math.inf)

    def _moments(self) -> tuple[Tensor, Tensor]:
        log_mean, spread = bent_moments(self.loc, self.scale, self.top)
        mean = self.size * log_mean.exp()
        return mean, mean + mean.square() * spread.expm1()


class BinomialMixture(CountMixture):
    """Successes in `size` trials, each with probability sigmoid(f)."""

    @staticmethod
    def draw(f: Tensor, size: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.binomial(size.expand_as(f), f.sigmoid(), generator)

    @staticmethod
    def estimate(y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        successes, failures = y + 0.5, size - y + 0.5
        return (successes / failures).log(), successes * failures / (size + 1)

    @staticmethod
    def _cumulant(f: Tensor) -> Tensor:
        return torch.nn.functional.softplus(f, threshold=40)

    @staticmethod
    def _slopes(f: Tensor) -> tuple[Tensor, Tensor]:
        chance = f.sigmoid()
        return chance, chance * (-f).sigmoid()

    @staticmethod
    def _constant(y: Tensor, size: Tensor) -> Tensor:
        return (size + 1).lgamma() - (y + 1).lgamma() - (size - y + 1).lgamma()

    @staticmethod
    def _threshold(k: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        successes, failures = k + 1, size - k
        bulk = (2 * _DROP * (size + 1) / (successes * failures)).sqrt()
        return size + 1, (successes / failures).log(), bulk + _DROP / successes, bulk + _DROP / failures

    @property
    def _largest(self) -> Tensor:
        return self.size

    def _moments(self) -> tuple[Tensor, Tensor]:
        chance, spread = moments(torch.sigmoid, self.loc.new_tensor(CERTAIN), self.loc, self.scale)
        return self.size * chance, self.size * (chance * (1 - chance) + (self.size - 1) * spread)
