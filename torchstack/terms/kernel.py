"""A sum of terms as one GPyTorch kernel."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..inputs import Column, Columns, as_tensor
from ..kernels import (
    UNUSED_CONSTRAINT,
    Distances,
    Features,
    Part,
    brief,
    correlate_between,
    features,
    plain_correlation,
    register,
)
from .factor import FormulaKernel
from .factors import SameStation
from .parts import term_parts


class TermKernel(nn.Module):
    """One term, λ Π_f kernels[f](x[columns[f]], x′[columns[f]]).

    Args:
        log_variance: log λ. Without it, λ is 1 and is no parameter.
        given: The position of the kernel that a given candidate lent, if any.
    """

    raw_variance: Tensor

    def __init__(
        self, name: str, factors: Sequence[tuple[Column, Kernel]], log_variance: float | None, given: int | None = None
    ) -> None:
        super().__init__()
        self.name, self.given = name, given
        self.columns = [column for column, _ in factors]
        self.kernels = nn.ModuleList(kernel for _, kernel in factors)
        if log_variance is not None:
            register(self, "raw_variance", as_tensor(log_variance, "variance", finite=False))

    @property
    def variance(self) -> Tensor | None:
        return self.raw_variance.exp() if hasattr(self, "raw_variance") else None

    @property
    def factors(self) -> list[tuple[Column, Kernel]]:
        return list(zip(self.columns, self.kernels, strict=True))

    @property
    def covariates(self) -> tuple[int, ...]:
        return tuple(column for column in self.columns if isinstance(column, int))

    def __repr__(self) -> str:
        shown = [brief(x) for x in self.kernels if not isinstance(x, FormulaKernel) or x.factor.parameters]
        if self.variance is None and len(shown) == 1:
            return shown[0]
        variance = [] if self.variance is None else [f"{self.variance.item():.2g}"]
        return f"{self.name}[{' × '.join(variance + shown)}]"


class TermSum(Kernel):
    """Σ_k terms[k], the field first.

    Args:
        columns: Where the named columns are.
        neighbor_scales: For each column other than space that counts when neighbours are chosen, the lengthscales
            that one unit of it counts as.
    """

    dense = True
    batch_shape = torch.Size()  # as for `TwoScale`
    neighbor_scales: Tensor
    covariate_names: Sequence[str] = ()  # those that a proposal was fitted to, if they had names

    def __init__(self, terms: Sequence[TermKernel], columns: Columns, neighbor_scales: dict[Column, float]) -> None:
        super().__init__(lengthscale_constraint=UNUSED_CONSTRAINT)
        self.terms: Any = nn.ModuleList(terms)
        self.columns, self.neighbor_columns = columns, list(neighbor_scales)
        self.register_buffer("neighbor_scales", as_tensor(list(neighbor_scales.values()), "neighbor_scales"))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: bool) -> Tensor:
        return self.between(Distances(x1, x2, diag))

    def between(self, sites: Distances, known: Mapping[Kernel, Tensor] | None = None) -> Tensor:
        """Some factors' values may be `known`."""
        lent = dict(known or {})  # several terms may use a given kernel, which is evaluated once

        def evaluate(column: Column, kernel: Kernel, is_given: bool) -> Tensor:
            if kernel in lent:
                return lent[kernel]
            value = correlate_between(kernel, sites.columns(self.columns[column]))
            return lent.setdefault(kernel, value) if is_given else value

        def product(term: TermKernel) -> Tensor:
            return reduce(torch.mul, (evaluate(*factor, j == term.given) for j, factor in enumerate(term.factors)))

        field, *others = self.terms
        total = product(field)
        shape = total.shape if sites.diag else (*total.shape[:-2], sites.x1.shape[-2], total.shape[-1])
        # A lone factor is a kernel's own result, which its gradient or another term may need.
        if len(field.kernels) == 1 or total.shape != shape:
            total = total.expand(shape).clone()
        for term in others:
            total.addcmul_(product(term), term.variance.to(total))
        return total

    def plain_correlation(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """As `kernels.plain_correlation`."""

        def product(term: TermKernel) -> Tensor:
            own = ((kernel, self.columns[column]) for column, kernel in term.factors)
            value = reduce(torch.mul, (plain_correlation(x, x1[..., at], x2[..., at], diag) for x, at in own))
            return value if term.variance is None else term.variance * value

        return reduce(torch.add, map(product, self.terms))

    def neighbor_features(self, coords: Tensor) -> Tensor | Features:
        """As `kernels.features`: the field's own space, and then what the other factors add to it."""
        column, field = self.terms[0].factors[0]
        seen = self.columns[column]
        base = features(field, coords[:, seen])
        axes = torch.zeros(coords.shape[1], coords.shape[1], dtype=torch.float64, device=coords.device)
        if isinstance(base, Tensor):
            axes[seen, seen] = base
        for column, scale in zip(self.neighbor_columns, self.neighbor_scales, strict=True):
            own = self.columns[column]
            axes[own, own] = axes[own, own].where(axes[own].any(), scale.to(axes))
        formulas = [
            (self.columns[column], kernel)
            for term in self.terms
            for column, kernel in term.factors
            if isinstance(kernel, FormulaKernel)
            and kernel.neighbor_coordinates(coords[:1, self.columns[column]]) is not None
        ]
        if isinstance(base, Tensor) and not formulas:
            return axes
        origin = coords[0].detach().double()
        axes = axes[:, axes.any(0)]

        @torch.no_grad()
        def embed(x: Tensor) -> Tensor:
            parts = [(x.double() - origin) @ axes]
            parts += [] if isinstance(base, Tensor) else [base(x[:, seen])]
            parts += [kernel.neighbor_coordinates(x[:, own]) for own, kernel in formulas]  # type: ignore[misc]
            return torch.cat([part.double() for part in parts], 1)

        return embed

    def independent_parts(self, coords: Tensor) -> list[Part]:
        """As `kernels.independent_parts`."""
        parts = []
        for term in self.terms:
            factors = [(kernel, coords[:, self.columns[column]]) for column, kernel in term.factors]
            parts += term_parts(factors, term.variance)
        return parts

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if prefix + "neighbor_scales" not in state_dict:
            from ..legacy.kernels import rename_old_state

            rename_old_state(state_dict, prefix, self.state_dict())
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __repr__(self) -> str:
        return " + ".join(repr(term) for term in self.terms)


def terms_in(kernel: Kernel) -> Iterator[TermKernel]:
    """A kernel's terms. Where the field is itself a sum, its own terms take its place."""
    for term in kernel.terms if isinstance(kernel, TermSum) else ():
        if term.variance is None and isinstance(term.kernels[0], TermSum):
            yield from terms_in(term.kernels[0])
        else:
            yield term


def without_added_terms(kernel: Kernel) -> Kernel:
    """The given kernel around which `build_kernel` made this one, or else this one itself."""
    inner = kernel
    while isinstance(inner, TermSum):
        field = inner.terms[0]
        if field.given is not None:
            return field.kernels[field.given]
        inner = field.kernels[0]
    return kernel


def has_stations(kernel: Kernel) -> bool:
    """True if it tells a station from the points right beside it."""
    factors = (inner.factor for term in terms_in(kernel) for inner in term.kernels if isinstance(inner, FormulaKernel))
    return any(isinstance(factor, SameStation) for factor in factors)
