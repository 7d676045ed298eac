"""Positive quantities and proportions: a mixture on the model's scale, mapped back."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from . import student
from .links import Link
from .mixtures import Evaluator, Mixture, StudentTMixture
from .roots import smaller_tail


class WarpedMixture(Mixture):
    """A mixture of Student t distributions, each taken through `Link.from_model`. Moments are by quadrature."""

    df: Tensor
    loc: Tensor
    scale: Tensor

    def __init__(self, link: Link, weights: Tensor, df: Tensor, loc: Tensor, scale: Tensor) -> None:
        self._kind = type(link)
        super().__init__(weights=weights, df=df, loc=loc, scale=scale, **vars(link))

    @property
    def support(self) -> Any:
        return constraints.nonnegative if self._kind.ceiling == math.inf else constraints.unit_interval

    @property
    def _form(self) -> Any:
        return type(self), self._kind

    @property
    def link(self) -> Link:
        return self._kind(*(getattr(self, name) for name in self._fields[4:]))

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.link.moments(self.df, self.loc, self.scale)

    def _rough_means(self) -> Tensor:
        growth = self.scale.square() / 2  # as for a lognormal, but the bound on a t's tail limits it
        return self.link.from_model(self.loc + growth.where(self.df > 1e9, growth.clamp_max(3)))

    def _standardise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The standard t's argument, and the value with a harmless stand-in wherever it is outside the support."""
        inside = value.masked_fill((value <= 0) | (value >= self._kind.ceiling), 0.5)
        z = (self.link.to_model(inside) - self.loc) / self.scale
        return z.masked_fill(value <= 0, -math.inf).masked_fill(value >= self._kind.ceiling, math.inf), inside

    def _log_probs(self, value: Tensor) -> Tensor:
        z, inside = self._standardise(value)
        density = student.log_density(z.masked_fill(z.isinf(), 0), self.df) - self.scale.log()
        return (density + self.link.log_slope(inside)).masked_fill(z.isinf(), -math.inf)

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        return student.cdf(sign * self._standardise(value)[0], self.df)

    def _evaluator(self, sign: Tensor) -> Evaluator:
        standard = student.StandardT(self.df)

        def evaluate(value: Tensor) -> tuple[Tensor, Tensor]:
            z, inside = self._standardise(value)
            tail, density = standard(sign * z)
            return tail, density * self.link.log_slope(inside).exp() / self.scale

        return evaluate

    def _bounds(self, tail: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._model()._bounds(tail, sign)
        return self.link.from_model(low), self.link.from_model(high)

    def _solve(self, q: Tensor) -> Tensor:
        fields = vars(self.link).values()
        if not self._kind.one_map and any(field.shape[-1] > 1 for field in fields):
            return self._solve_apart(q)
        link = self._kind(*(field[..., :1] for field in fields))
        return link.from_model(self._model()._solve(q)[:, None])[:, 0]

    def _solve_apart(self, q: Tensor) -> Tensor:
        """For components whose links differ."""
        return self._solve_in_logs(q, self._both_bounds)

    def _both_bounds(self, q: Tensor) -> Tensor:
        return torch.cat(self._bounds(*(x[:, None] for x in smaller_tail(q))), -1)

    def _model(self) -> StudentTMixture:
        return StudentTMixture(self.weights, self.df, self.loc, self.scale)

    def _draw(self, *parameters: Tensor) -> Tensor:
        df, loc, scale, *link = parameters
        return self._kind(*link).from_model(torch.distributions.StudentT(df, loc, scale).sample())
