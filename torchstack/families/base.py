"""What a family provides. The solvers and the algebra see only a Gaussian problem, on the *model's scale*."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..conjugate import Components
from ..distributions import CERTAIN, Link, Mixture, WarpedMixture, moments
from ..inputs import Data, Readings, read_each, refuse_rows
from ..runtime.tensors import safe_sqrt


class Family(ABC):
    """The way from the outcome to the model's scale, and back.

    Attributes:
        name: As in ``family=``.
        scale: The model's scale, in words.
        size_name: The argument that gives a count its size.
        needs_sill: Whether given candidates must fix σ².
        discrete: Whether y jumps, so that its draws have no gradient.
    """

    name: ClassVar[str]
    scale: ClassVar[str] = "that of y"
    size_name: ClassVar[str | None] = None
    needs_sill: ClassVar[bool] = False
    discrete: ClassVar[bool] = False

    @classmethod
    def of(cls, readings: Readings) -> Self:
        """The family for these readings, or an error that names the rows that it cannot take."""
        return cls()

    @abstractmethod
    def start(self, data: Data) -> Data:
        """The Gaussian problem, or a first guess at it, from data whose `original` holds the readings."""

    def refine(self, data: Data, held_out: Components) -> Data:
        """Better pseudo-data, given each row's leave-one-out prediction as ``[n]``."""
        raise NotImplementedError

    def log_jacobian(self, readings: Readings) -> Tensor | float:
        """What a transform adds to the log likelihood on the model's scale."""
        return 0.0

    @abstractmethod
    def outcome(self, noisy: Components, weights: Tensor, size: Any) -> Mixture:
        """The distribution of y, from that of the noisy signal. `size` has the batch shape, or is None."""

    @abstractmethod
    def response(self, signal: Components, weights: Tensor) -> Mixture:
        """The distribution of the mean of y given the signal, for a size of 1."""

    @abstractmethod
    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, size: Any) -> Tensor:
        """One y for each draw of the signal."""

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        """The response at each draw of the signal."""
        return signal

    def each(self, noisy: Components, readings: Readings) -> Distribution:
        """`outcome` at the readings under each component alone, with batch shape ``[n, C]``."""
        size = None if readings.size is None else readings.size[:, None]
        return self.outcome(noisy.apart(), noisy.loc.new_ones(1), size)

    @classmethod
    def read_size(cls, points: Tensor, **sizes: Any) -> Tensor | None:
        """The ``[n]`` trials or exposure, whichever this family takes."""
        for name, owner in (("trials", "binomial"), ("exposure", "poisson")):
            if sizes[name] is not None and name != cls.size_name:
                raise ValueError(f"{name} applies to family={owner!r} only, but the family is {cls.name!r}")
        if cls.size_name is None:
            return None
        size = read_each(1 if sizes[cls.size_name] is None else sizes[cls.size_name], cls.size_name, points)
        refuse_rows(size <= 0, f"{cls.size_name} must be greater than 0", "drop those rows")
        if cls.size_name == "trials":
            refuse_rows(size != size.round(), "trials must be whole numbers", "pass the numbers tested")
        return size.to(points)


def log_score(prediction: Distribution, readings: Readings) -> Tensor:
    """The log density of each reading, or the log probability of a count or of lying below a limit."""
    score = prediction.log_prob(readings.y)
    if readings.censored is None:
        return score
    return score.where(~readings.censored, prediction.cdf(readings.y).clamp_min(torch.finfo(score.dtype).tiny).log())


def add_noise(signal: Tensor, variance: Tensor, generator: torch.Generator) -> Tensor:
    return signal + safe_sqrt(variance) * torch.empty_like(signal).normal_(generator=generator)


def mean_over_nugget(link: Link, signal: Tensor, nugget: Tensor) -> Tensor:
    """By a short Gauss rule, since draws are many and have their own error."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    noise, total = nugget.sqrt(), torch.zeros_like(signal)
    for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
        total += weight * link.from_model(signal + node * noise)
    return total


def averaged_over_nugget(link: Link, signal: Components, weights: Tensor) -> WarpedMixture:
    """The mean of y given the signal.

    On the model's scale that mean is almost a straight line in the signal, and exactly one for a plain logarithm.
    So the line is drawn through its values at one standard deviation to either side.
    """
    df, loc, scale, nugget = signal
    step, normal, noise = scale.clamp_min(1e-3), loc.new_tensor(CERTAIN), nugget.clamp_min(1e-30).sqrt()
    low, high = (link.to_model(moments(link.from_model, normal, loc + side * step, noise)[0]) for side in (-1, 1))
    resolved = (high - low).isfinite() & (high > low)  # a proportion can round to 1
    loc, scale = ((low + high) / 2).where(resolved, loc), (scale * (high - low) / (2 * step)).where(resolved, scale)
    return WarpedMixture(link, weights, df, loc, scale)
