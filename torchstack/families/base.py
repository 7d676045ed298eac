"""What a family provides. The solvers and the algebra see only a Gaussian problem, on the *model's scale*."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..candidates import Candidates
from ..conjugate import Components, Scores
from ..distributions import Link, Mixture, WarpedMixture
from ..findings import Finding
from ..inputs import Classes, Observations, Readings, Request, Working, data_findings, trend_residuals
from ..runtime.tensors import safe_sqrt


class Efforts(Protocol):
    """What an outcome depends on, beside its signal. `Readings` and `Targets` are such. Both have the batch shape."""

    @property
    def size(self) -> Any:
        """The trials or exposure, or None."""

    @property
    def relative_noise(self) -> Tensor: ...


@dataclass(frozen=True)
class Ceiling:
    """Where a default fit's way back from the model's scale turns straight. See `distributions.ceiling`.

    It is the `largest` reading. A prediction whose mode is above the `typical` reading gets as many times more, so
    that a hot spot or a forecast keeps its interval. For this, its median counts as at most the largest reading, or a
    trend would grow exponentially for ever. Doubt lowers a mode, so knowing less lowers the ceiling, however far a
    trend has run. Both readings are for a size of 1.
    """

    largest: Tensor
    typical: Tensor

    @classmethod
    def of(cls, readings: Readings) -> Self:
        """With no reading above 0, they are taken to be 1."""
        y = readings.y.nan_to_num()
        is_used = (y > 0) | (y == 0).all(0)
        rates = y.where(y > 0, 1) / (1 if readings.size is None else readings.size)
        largest = (rates * is_used).amax(0)
        if readings.censored is not None and (readings.censored > 0).any():
            largest = largest.maximum(_largest_unread(rates.log(), readings.censored).exp())
        return cls(largest, ((rates.log() * is_used).sum(0) / is_used.sum(0)).exp())

    def over(self, moments: Tensor, link: Link | None = None) -> Tensor:
        """For predictions with these `Components.moments`, on the scale of a link or else of the logarithm."""
        there, back = (torch.log, torch.exp) if link is None else (link.to_model, link.from_model)
        mode = back(moments[..., 0].minimum(there(self.largest)) - moments[..., 1])
        return self.largest * (mode / self.typical).clamp_min(1)


def _largest_unread(logs: Tensor, sides: Tensor) -> Tensor:
    """Where the measured values' normal quantile plot would end, if those above their limits had been read."""
    order = logs.where(sides <= 0, torch.inf).argsort()
    scores = torch.special.ndtri((torch.arange(len(logs)).to(logs) + 0.5) / len(logs))
    x, y = scores[sides[order] == 0], logs[order][sides[order] == 0]
    return y.mean() + y.std() / x.std() * (scores[-1] - x.mean())


@dataclass(frozen=True)
class Family(ABC):
    """The way from the outcome to the model's scale, and back. A subclass is a frozen dataclass.

    Attributes:
        name: As in ``family=``.
        scale: The model's scale, in words.
        size_name: The argument that gives a count its size.
        bounded: True if the response cannot grow without limit.
        takes_bounds: True if `for_data` takes the argument ``bounds``.
        iterated: True if fitting needs pseudo-data. That takes one column of y in float64, and has no gradient.
        needs_sill: True if given candidates must fix σ².
        counts: True if y is a whole number.
        discrete: True if y jumps, so that its draws have no gradient.
        linear: True if the response is the signal itself, so that an area's average is exact.
        has_nugget: False if it has noise of its own instead, so that proposals have none.
        most_added_sill: The most that a count's widest proposal adds to the fitted sill.
        keeps_total: True if the wrong noise would bias its means, so that a default fit must see to their total.
        has_parts: True if a fit is more than one member.
        ceiling: A default fit has one, unless the family is `linear` or `bounded`.
    """

    name: ClassVar[str]
    scale: ClassVar[str] = "that of y"
    size_name: ClassVar[str | None] = None
    bounded: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = False
    iterated: ClassVar[bool] = False
    needs_sill: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    has_nugget: ClassVar[bool] = True
    most_added_sill: ClassVar[float] = math.inf
    keeps_total: ClassVar[bool] = False
    has_parts: ClassVar[bool] = False
    ceiling: Ceiling | None = field(default=None, kw_only=True)

    @classmethod
    def find_classes(cls, given: Request) -> Classes | None:
        """Those of y, if it takes classes and not numbers."""
        return None

    @classmethod
    def check(cls, readings: Readings) -> None:
        """Refuse readings that it cannot take, with an error that names their rows."""
        return None

    @classmethod
    def of(cls, readings: Readings) -> Self:
        """The family for these readings. A subclass with `settings` takes them as keywords."""
        return cls()

    @classmethod
    def for_data(cls, data: Observations) -> Self:
        """The family for a new fit, with any `settings` chosen. A subclass with `options` takes them as keywords."""
        return cls.of(data.readings)

    @property
    def settings(self) -> dict[str, Any]:
        """What a file must hold for `of` to make this family again."""
        return {}

    @property
    def options(self) -> dict[str, Any]:
        """Those of the `settings` that the caller gave."""
        return {}

    def describe_settings(self) -> str:
        """What the summary says of them, after the family's name."""
        return "".join(f", {name} {value:g}" for name, value in self.settings.items())

    def with_link(self, fields: dict[str, Tensor]) -> Self:
        """A copy whose link, if it has one, has these fields."""
        return self

    def side_by_side(self, *others: Self) -> Self:
        """One family for several outcomes, from each one's own."""
        return self

    def for_candidates(self, index: Any) -> Self:
        """With the settings of some of a member's candidates, if each has its own, as the draws of NUTS do."""
        return self

    def for_draws(self, like: Tensor, count: int, generator: torch.Generator) -> Callable[[Any], Self]:
        """From some of that many draws to the family with their own settings, if those are in doubt."""
        return lambda rows: self

    def members(self, readings: Readings) -> dict[str, "Family"]:
        """By label, the families that a fit stacks. Those with this one's name share its candidates."""
        return {"": self}

    def has_atoms(self, readings: Readings) -> bool:
        """True if it gives some of these readings a probability, and not a density."""
        return self.discrete

    def with_ceiling(self, readings: Readings) -> Self:
        return self if self.linear or self.bounded else replace(self, ceiling=Ceiling.of(readings))

    def reaching(self, readings: Readings) -> Self:
        """For these further readings too. All that decides the model's scale stays."""
        if self.ceiling is None:
            return self
        rates = readings.y.nan_to_num() / (1 if readings.size is None else readings.size)
        return replace(self, ceiling=replace(self.ceiling, largest=self.ceiling.largest.maximum(rates.amax(0))))

    def around(self, moments: Tensor) -> Self:
        """For draws: with any ceiling set for each site, from the `Components.moments` of its noisy signal."""
        return self

    def alone(self) -> "Family":
        """As one member, which a new fit does not stack with others."""
        return self

    def check_candidates(self, candidates: Candidates) -> None:
        """Refuse given candidates that it cannot take."""
        return None

    def findings(self, working: Working, covariates: bool = True) -> list[Finding]:
        """What is probably not meant in the data, as in `data_findings`."""
        return data_findings(working, covariates)

    def to_model(self, data: Observations) -> Tensor:
        """y on the model's scale, for a family that needs no iteration."""
        return data.y

    @abstractmethod
    def start(self, data: Observations) -> Working:
        """The working problem, or a first guess at it."""

    def refine(self, working: Working, held_out: Components) -> Working:
        """Better pseudo-data, given each row's leave-one-out prediction as ``[n]``."""
        raise NotImplementedError

    def refit(self, working: Working, held_out: Components) -> Self:
        """The family with better `settings`, given the same."""
        return self

    def after_scoring(self, working: Working, scores: Scores) -> Self:
        """With any `settings` that come from the candidates' held-out predictions."""
        return self

    def for_search(self, working: Working) -> tuple[list[Working], float]:
        """The outcomes from which kernels are fitted, the most telling first; and the weight of each one's likelihood.

        That is their effective number over q, which is q / ‖C‖² for their correlation C: 1 / q if all are the same.
        """
        if working.values.ndim == 1:
            return [working], 1.0
        residuals, q = trend_residuals(working.observations, working.values), working.values.shape[1]
        residuals = residuals / np.linalg.norm(residuals, axis=0).clip(1e-300)
        return working.apart(), q / max(np.square(residuals.T @ residuals).sum(), q)

    def sill_unit(self, working: Working) -> float:
        """If the sill must be searched for, the one to start from."""
        return max(trend_residuals(working.observations, working.values).var(), 1e-24)

    def own_noise(self, working: Working, held_out: Components) -> tuple[Tensor, Tensor]:
        """If it has no nugget: the variance of its noise on the model's scale, and that of the log of this estimate."""
        raise NotImplementedError

    def log_likelihood(self, noisy: Tensor, readings: Readings) -> tuple[Tensor, Tensor]:
        """For counts: the log probability of each given its noisy signal, and the derivative of that."""
        raise NotImplementedError

    def own_response(self, loc: Tensor, scale: Tensor, weights: Tensor, readings: Readings) -> Mixture:
        """For counts: each row's rate given its count, from the ``[n, C]`` normals of its noisy signal beforehand."""
        raise NotImplementedError(f"family={self.name!r} does not say what a row's own response is")

    def straighten(self, response: Tensor, link: Link) -> Tensor:
        """A response's mean under each component, on a scale on which it moves about as the signal does."""
        return link.to_model(response)

    def log_jacobian(self, readings: Readings) -> Tensor | float:
        """What a transform adds to the log likelihood on the model's scale."""
        return 0.0

    @abstractmethod
    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        """The distribution of y, from that of the noisy signal."""

    @abstractmethod
    def response(self, signal: Components, weights: Tensor) -> Mixture:
        """The distribution of the mean of y given the signal, for a size of 1."""

    @abstractmethod
    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        """One y for each draw of the signal."""

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        """The response at each draw of the signal."""
        return signal

    def each(self, noisy: Components, readings: Readings) -> Distribution:
        """`outcome` at the readings under each component alone, with batch shape ``[n, C]``."""
        return self.outcome(noisy.apart(), noisy.loc.new_ones(1), readings[:, None])

    def stored_outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        """Make an `outcome` again from its own parameters, which is what a file holds."""
        return self.outcome(noisy, weights, rows)


def log_score(prediction: Distribution, readings: Readings) -> Tensor:
    """The log density of each reading, or the log probability of a count or of lying beyond a limit."""
    score = prediction.log_prob(readings.y)
    if readings.censored is None:
        return score
    below = prediction.cdf(readings.y)
    beyond = below.where(readings.censored < 0, 1 - below).clamp_min(torch.finfo(score.dtype).tiny)
    return score.where(readings.censored == 0, beyond.log())


def add_noise(signal: Tensor, variance: Tensor, generator: torch.Generator) -> Tensor:
    return signal + safe_sqrt(variance) * torch.empty_like(signal).normal_(generator=generator)


def averaged_over_nugget(link: Link, signal: Components, weights: Tensor) -> WarpedMixture:
    """The mean of y given the signal.

    On the model's scale that mean is almost a straight line in the signal, and exactly one for a plain logarithm.
    So the line is drawn through its values at one standard deviation to either side.
    """
    df, loc, scale, nugget = signal
    step = scale.clamp_min(1e-3)
    noise = nugget.clamp_min(1e-30).sqrt()

    def mean_on_model_scale(at: Tensor) -> Tensor:
        return link.to_model(link.noisy_mean(at, noise))

    low, high = mean_on_model_scale(loc - step), mean_on_model_scale(loc + step)
    resolved = (high - low).isfinite() & (high > low)  # a proportion can round to 1
    loc = ((low + high) / 2).where(resolved, loc)
    scale = (scale * (high - low) / (2 * step)).where(resolved, scale)
    return WarpedMixture(link, weights, df, loc, scale)
