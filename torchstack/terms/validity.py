"""Checks of what a user can get wrong in a term of their own. They come before any long work."""

import inspect
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Observations, refuse_rows
from ..kernels import correlate
from .base import Summand
from .factor import Factor, FormulaKernel
from .factors import Along, OverSpace
from .form import Parameter
from .kernel import terms_in

_ROWS = 100  # at which a formula is tried
_ROUNDING = 1e-9  # relative to a matrix's norm


def check_factors(factors: Sequence[Factor], name: str) -> None:
    """Refuse a term that is not made of well-formed factors."""
    if not factors or not all(isinstance(factor, Factor) for factor in factors):
        raise TypeError(
            f"the factors of the term {name!r} must be a list of torchstack.terms.Factor, such as [OverSpace()]"
        )
    for factor in factors:
        kind = type(factor).__name__
        if getattr(factor, "column", None) is None:
            raise TypeError(f"the factor {kind} needs a column: SPACE, TIME, or a name or position in X")
        if not all(isinstance(prior, Parameter) for prior in factor.priors().values()):
            raise TypeError(f"each parameter of the factor {kind} must be a torchstack.terms.Parameter(centre, width)")


def check_formulas(summands: Sequence[Summand], data: Observations) -> None:
    """Try each user's formula on some of the rows, at the centres of its priors and a width to either side."""
    rows = slice(None, None, math.ceil(len(data.y) / _ROWS))
    for factor in (factor for summand in summands for factor in summand.factors):
        if not factor.is_users() or isinstance(factor, Along | OverSpace):  # their subclasses have no formula
            continue
        x = data.column(factor.column)[rows].detach().cpu().double()
        for side in (0, -1, 1) if factor.parameters else (0,):
            values = {name: math.exp(prior.centre + side * prior.width) for name, prior in factor.parameters.items()}
            if problem := _try_formula(factor, x, values):
                at = "".join(f", at {name}={value:.3g}" for name, value in values.items())
                raise ValueError(f"the formula of {type(factor).__name__} {problem}{at}")


def _try_formula(factor: Factor, x: Tensor, values: dict[str, float]) -> str | None:
    """What is wrong with a formula at these rows, if anything."""
    try:
        inspect.signature(factor.formula).bind(x, x, **values)
    except TypeError:
        return f"must take first, second and then its parameters {list(values)} by name"
    formula: Any = partial(factor.formula, **{name: x.new_tensor(value) for name, value in values.items()})
    matrix = formula(x[:, None], x[None])
    if problem := _not_a_covariance(matrix, len(x)):
        return problem
    block = formula(x[None, :2, None], x[None, None, -3:])  # as a solver may ask: in a batch, and for other rows
    if block.shape != (1, 2, 3):
        return "must allow any number of leading dimensions; index from the end, as in [..., 0]"
    if not torch.allclose(block[0].double(), matrix[:2, -3:].double()):
        return "must give each pair a value that depends on that pair alone, and not on the other rows"
    return None


def _not_a_covariance(matrix: object, n: int) -> str | None:
    if not isinstance(matrix, Tensor):
        return f"must use torch and return a tensor, but gave a {type(matrix).__name__}"
    if matrix.shape != (n, n):
        return (
            f"must give one number for each pair, as (first - second)[..., 0] does, but for {n} × {n} pairs it gave "
            f"the shape {list(matrix.shape)}"
        )
    matrix = matrix.detach().double()
    if not matrix.isfinite().all():
        return "gives NaN or infinite values, perhaps where two sites are equal"
    tolerance = _ROUNDING * matrix.norm()
    if (matrix - matrix.mT).abs().max() > tolerance:
        return "must be symmetric, but changes when its two sites are swapped"
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -tolerance:
        return f"must be positive semi-definite, but has an eigenvalue of {lowest:.2g} on the data"
    return None


@torch.no_grad()
def check_targets(kernel: Kernel, coords: Tensor) -> None:
    """Refuse new sites at which a user's formula is not defined."""
    inner = (x for term in terms_in(kernel) for x in term.kernels if isinstance(x, FormulaKernel))
    if names := [type(x.factor).__name__ for x in inner if x.factor.is_users()]:
        undefined = ~correlate(kernel, coords, coords, diag=True).isfinite()
        problem = f"the formula of {' or '.join(names)} gives NaN or infinite values at some targets"
        refuse_rows(undefined, problem, "leave them out, or extend the formula")
