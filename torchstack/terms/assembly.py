"""From a model's summands and a form, to its covariance for the optimiser and its kernel for the solvers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from gpytorch.kernels import Kernel

from ..inputs import Column, Columns, Place
from .base import Summand
from .factor import Covariance, FormulaKernel
from .factors import Along, GivenKernel, Loading
from .form import Form, Parameter
from .kernel import TermKernel, TermSum, terms_in
from .units import Pairs, Units


def priors_of(summands: Sequence[Summand]) -> dict[str, Parameter]:
    return {name: prior for summand in summands for name, prior in summand.priors().items()}


def axes_of(summands: Sequence[Summand]) -> dict[Column, Along]:
    """The columns other than space along which distance is measured, each with the first factor that does so."""
    found: dict[Column, Along] = {}
    for summand in summands:
        for factor in summand.factors:
            if isinstance(factor, Along):
                found.setdefault(factor.column, factor)
    return found


def total_covariance(summands: Sequence[Summand], form: Form, pairs: Pairs) -> Covariance:
    return reduce(Covariance.plus, (summand.evaluate(form, pairs) for summand in summands))


def build_kernel(summands: Sequence[Summand], form: Form, columns: Columns, units: Units | None) -> Kernel:
    """The kernel that has the `total_covariance`. A field alone is a plain `Matern` or `TwoScale`.

    The terms that use no covariate are summed first, into a kernel over places. That is the field of a second sum,
    just as a given candidate's kernel is. Only summands with parameters need `units`.
    """

    def scales(some: list[Summand]) -> dict[Column, float]:
        return {column: factor.neighbor_scale(form, units) for column, factor in axes_of(some).items() if units}

    plain = [summand for summand in summands if not summand.covariates]
    terms = [_term_kernel(summand, form, units) for summand in plain]
    if len(terms) == 1 and len(terms[0].kernels) == 1:
        over_places = terms[0].kernels[0]
    else:
        over_places = TermSum(terms, replace(columns, covariates=0), scales(plain))
    others = [summand for summand in summands if summand.covariates]
    if not others:
        return over_places
    field = TermKernel("field", [(Place.PLACES, over_places), switch()], None, 0 if over_places is form.given else None)
    return TermSum([field, *(_term_kernel(summand, form, units) for summand in others)], columns, scales(others))


def switch() -> tuple[Column, Kernel]:
    """The factor that turns a term off where a varying coefficient is predicted alone."""
    return Place.SWITCH, loading()


def loading() -> Kernel:
    return FormulaKernel(Loading(None), [])


def _term_kernel(summand: Summand, form: Form, units: Units | None) -> TermKernel:
    factors = [(factor.column, factor.kernel(form, units)) for factor in summand.factors]
    if summand.covariates and not any(isinstance(factor, Loading) for factor in summand.factors):
        factors.append(switch())
    given = next((j for j, factor in enumerate(summand.factors) if isinstance(factor, GivenKernel)), None)
    return TermKernel(summand.name, factors, summand.log_variance(form), given)


def lacking(summands: Sequence[Summand], kernel: Kernel) -> list[Summand]:
    """The summands, after the field, that a given kernel does not have yet. Proposals come with theirs."""
    held = {(term.name, term.covariates) for term in terms_in(kernel)}
    return [summand for summand in summands[1:] if (summand.name, summand.covariates) not in held]
