"""Families that are made of several stacks."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from ..candidates import ConjugateGP, fixed_sills, read_candidates
from ..conjugate import Prior, Request, apply_prior
from ..families import POWERS, BoxCox, Hurdle
from ..inputs import warn
from ..kernels import Matern
from ..runtime.ranks import once
from ..stack import HurdleStack, PowerStack, Stack
from .steps import Posed, candidates_for, score_candidates
from .weighing import solve, tabulate, weigh


def _fit(posed: Posed, request: Request) -> Stack:
    return weigh(score_candidates(posed, request), request.method, request.group)


def fit_posed(posed: list[Posed], request: Request) -> Stack:
    if request.family == Hurdle.name:
        return _fit_hurdle(posed, request)
    return _fit_powers(posed[0], request) if request.family == BoxCox.name else _fit(posed[0], request)


def at_each_power(posed: Posed, request: Request) -> Iterator[Posed]:
    """A Box-Cox problem at each of its powers, with the same candidates; any other as it is."""
    if not isinstance(posed.family, BoxCox):
        yield posed
        return
    data, models = posed.problem.data, candidates_for(posed, request)
    for power in POWERS:
        family = BoxCox.of(data.readings, power)
        own = family.start(data)
        problem = replace(posed.problem, data=own, regression=apply_prior(request.prior, own, fixed_sills(models)))
        yield Posed(family, problem, models, posed.local)


def _fit_powers(posed: Posed, request: Request) -> PowerStack:
    """Stack the candidates at each power, and then stack the powers."""
    data, parts = posed.problem.data, [_fit(each, request) for each in at_each_power(posed, request)]
    table = torch.stack([tabulate(part.held_out, data.readings, request.method) for part in parts], -1)
    rows = slice(None) if request.unseen is None else request.unseen
    result = once(lambda: solve(table[rows], data.readings.y[rows], request.method), request.group, data.y.device)
    shares, gap = result.weights.to(data.y), torch.stack([result.gap, *(part.gap for part in parts)]).amax()
    evidence = torch.stack([part.log_marginal_likelihood for part in parts]).logsumexp(0) - math.log(len(parts))
    kept = {f"{power:g}": part for power, part, share in zip(POWERS, parts, shares.tolist(), strict=True) if share > 0}
    return PowerStack.of(kept, shares[shares > 0], gap, evidence)


def _fit_hurdle(posed: list[Posed], request: Request) -> HurdleStack:
    whole, presence, *amounts = posed
    amount = _fit(amounts[0], request) if amounts else _assume_amounts(whole, request)
    data = whole.problem.data
    return HurdleStack.of({"presence": _fit(presence, request), "amount": amount}, data.readings)


def _assume_amounts(whole: Posed, request: Request) -> Stack:
    """Too few to fit: their log is given a variance of 1 about their geometric mean, or about 0 if there are none."""
    data = whole.problem.data
    warn(
        f"y has {int((data.readings.y > 0).sum())} values above 0, too few to fit the amounts; "
        "they are assumed, so trust only the chance of a zero"
    )
    data = replace(data, y=data.y.mean().expand_as(data.y))
    regression = apply_prior(Prior(beta_cov=1e-12), data, data.y.new_tensor([1e-6]))
    models = read_candidates([ConjugateGP(Matern(0.5, decay=1), 1e6, sill=1e-6)], data)
    posed = Posed(whole.family, replace(whole.problem, data=data, regression=regression), models, False)
    return weigh(score_candidates(posed, request), "single")
