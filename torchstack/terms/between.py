"""The linear model of coregionalisation: each term times a matrix B between the outcomes (Goulard and Voltz, 1992)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Place
from .base import Summand
from .factor import Covariance, Factor
from .factors import Loading, OverSpace, SameStation
from .form import Form, Parameter
from .kernel import terms_in
from .units import Pairs

SHARED_NOISE = "shared noise"
_ENTRY = Parameter(centre=0, width=1.5, reach=8)
_STEP = 1e-5  # of central differences


@dataclass(frozen=True)
class Between(Factor):
    """B[j, k] for the outcomes j and k. B = exp(S) for a symmetric S, whose entries are the logs of the parameters.

    So B is positive definite, and its prior treats all the outcomes alike.
    """

    count: int
    column = Place.OUTCOME
    is_described = False

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        return {f"{j},{k}": _ENTRY for j, k in combinations_with_replacement(range(self.count), 2)}

    def matrix(self, logs: Tensor) -> Tensor:
        """B, from the entries of S along the last dimension."""
        j, k = torch.triu_indices(self.count, self.count, device=logs.device)
        upper = logs.new_zeros(*logs.shape[:-1], self.count, self.count)
        upper[..., j, k] = logs
        return torch.linalg.matrix_exp(upper + upper.triu(1).mT)

    def formula(self, first: Tensor, second: Tensor, **values: Tensor) -> Tensor:
        # An outcome at a time, since torch is slow to reduce a short last dimension.
        mixed = first @ self.matrix(torch.stack(list(values.values())).log())
        total = mixed[..., 0] * second[..., 0]
        for j in range(1, self.count):
            total.addcmul_(mixed[..., j], second[..., j])
        return total

    def loadings(self, x: Tensor, **values: Tensor) -> Tensor:
        return x @ self.matrix(torch.stack(list(values.values())).log() / 2)

    def neighbor_coordinates(self, x: Tensor, **values: Tensor) -> None:
        return None

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        x, names = pairs.column(self.column), list(self.priors())
        logs = x.new_tensor([form[name] for name in names])
        steps = _STEP * torch.eye(len(names), dtype=x.dtype, device=x.device)
        slopes = (self.matrix(logs + steps) - self.matrix(logs - steps)) / (2 * _STEP)
        derivatives = {name: x @ slope @ x.mT for name, slope in zip(names, slopes, strict=True)}
        return Covariance(x @ self.matrix(logs) @ x.mT, derivatives)


def coregionalise(summands: Sequence[Summand], count: int, has_time: bool) -> tuple[Summand, ...]:
    """Give each term a B for `count` outcomes. All get noise that they share, and a map gets a second range."""
    terms: list[Any] = list(summands)
    if not has_time:
        field = OverSpace(nu=0.5).bound(Place.SPACE, f"{len(terms)}.0.")
        terms.append(Summand("second field", 0.5, (field,), f"{len(terms)}."))
    noise = SameStation().bound(Place.READING, ""), Loading(None).bound(Place.NOISE, "")
    terms.append(Summand(SHARED_NOISE, 0.2, noise, f"{len(terms)}."))
    return tuple(
        replace(
            term,
            variance=term.variance if k == 0 or isinstance(term.variance, float) else 0.3,  # B holds it
            factors=(*term.factors, Between(count).bound(Place.OUTCOME, f"{k}.between.")),
        )
        for k, term in enumerate(terms)
    )


def covariances_between(kernel: Kernel) -> tuple[Tensor, Tensor]:
    """``[q, q]`` at one site: the sum of the fields' B, and that of the shared noise."""
    matrices = {}
    for term in terms_in(kernel):
        if not term.covariates:
            between: Any = term.kernels[-1]
            variance = 1 if term.variance is None else term.variance
            matrices[term.name] = variance * between.factor.matrix(between.raw_values)
    noise = matrices.pop(SHARED_NOISE)
    return torch.stack(list(matrices.values())).sum(0), noise
