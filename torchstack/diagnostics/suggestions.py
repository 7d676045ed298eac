"""What another family or a further term would take up: skew, zeros, a curve, an interaction, or a cycle in time."""

import math

import numpy as np
import scipy
from torch import Tensor

from ..findings import Finding
from ..inputs import Observations, Place, Working, trend_residuals
from ..models import Member, Model, Stacked
from ..trends import Season, Smooth
from ..trends.screening import unit_columns
from .means import MANY_ZEROS

_CLEAR = 18  # a χ² on two degrees of freedom exceeds this once in 8,000 times
_WORTH = 0.02  # the least share of the errors' variance that a curve must explain
_MOST_ROWS = 20_000
_MOST_TIMES = 1000
_MOST_PAIRED = 60  # columns of the design
_PLAIN_GAIN = 0.08  # about that of a lognormal whose log has a standard deviation of 0.35
_KNOWN_PERIODS = {"365.25D": 365.25, "7D": 7, "1D": 1}


def suggestions(model: Model) -> list[Finding]:
    found = [_family(model.data) if model.direct else None]
    for label, section in () if model.recipe is not None and model.recipe.gaps else model.sections().items():
        found += [Finding("of part", label=label, finding=x) if label else x for x in _terms(section)]
    return list(filter(None, found))


def _family(data: Observations) -> Finding | None:
    """Skew that a logarithm does not mostly remove, such as a wild value's, gives none."""
    y = data.y.detach().cpu().double().numpy()
    if y.ndim > 1 or y.min() < 0 or y.min() == y.max():
        return None
    if np.isin(y, (0, 1)).all():
        return Finding("binary")
    zeros = (y == 0).mean()
    or_counts = Finding("or counts") if (y == y.round()).all() else None
    if zeros >= MANY_ZEROS:
        return Finding("many zeros", share=zeros, counts=or_counts)
    logs = (data.y + (y[y > 0].min() if zeros else 0)).log()
    plain, logged = trend_residuals(data, data.y), trend_residuals(data, logs)
    if plain.std() <= 1e-9 * y.max() or logged.std() <= 1e-9:
        return None
    gain = np.log(plain.std() / logged.std()) - logs.mean().item()  # in log likelihood a row, from taking logs
    if gain > _PLAIN_GAIN + 5 / len(y) and _skew(logged) < 0.6 * _skew(plain):
        return Finding("skewed", family="hurdle" if zeros else "lognormal", counts=or_counts)
    return None


def _skew(values: np.ndarray) -> float:
    return np.mean((values - values.mean()) ** 3) / values.std() ** 3


def _terms(stack: Stacked) -> list[Finding]:
    schema, terms, found = stack.data.schema, () if stack.recipe is None else stack.recipe.trend_terms, []
    if schema.trend != "flexible":
        smooth = {name for term in terms if isinstance(term, Smooth) for name in term.columns}
        if names := _curved(stack, smooth):
            found.append(Finding("curve", columns=names))
        elif not smooth and (pair := _interacting(stack)):
            found.append(Finding("interaction", first=pair[0], second=pair[1]))
    if schema.clock is not None and not any(isinstance(term, Season) for term in terms):
        values = stack.average(lambda member: member.problem.working.values)
        if period := _period(Working.of(stack.data, values)):
            found.append(Finding("cycle", period=period))
    return found


def _standard_errors(member: Member) -> Tensor:
    working, held_out = member.problem.working, vars(member.held_out)
    loc, variance = ((held_out["weights"] * x).sum(-1) for x in (held_out["loc"], held_out["scale"].square()))
    return (working.values - loc) / (variance + (0 if working.known_noise is None else working.known_noise)).sqrt()


def _errors_and_covariates(stack: Stacked, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """At some rows: the standardised held-out errors, with a norm of 1 for each outcome, and some columns of X."""
    errors = stack.average(_standard_errors)
    rows = slice(None, None, math.ceil(len(errors) / _MOST_ROWS))
    z = unit_columns(errors[rows].clamp(-4, 4).reshape(len(errors[rows]), -1).cpu().double().numpy())
    return z, stack.data.sites.X[rows][:, positions].detach().cpu().double().numpy()


def _interacting(stack: Stacked) -> tuple[str, str] | None:
    """Two covariates whose ranks' product clearly explains the held-out errors."""
    owners = {j: name for name, positions in stack.data.schema.positions.items() for j in positions}
    if not 2 <= len(owners) <= _MOST_PAIRED:
        return None
    z, X = _errors_and_covariates(stack, list(owners))
    ranks, names = unit_columns(scipy.stats.rankdata(X, axis=0)), np.array(list(owners.values()))
    sizes = np.square(ranks).T @ np.square(ranks)
    shares = np.max([np.square(ranks.T * own @ ranks) for own in z.T], 0) / sizes.clip(1e-12)
    shares[names[:, None] == names] = 0
    first, second = np.unravel_index(np.triu(shares).argmax(), shares.shape)
    is_clear = len(X) * shares.max() > _CLEAR + 2 * math.log(shares.size * z.shape[1]) and shares.max() > _WORTH
    return (str(names[first]), str(names[second])) if is_clear else None


def _curved(stack: Stacked, skipped: set[str]) -> list[str]:
    """The numeric covariates whose ranks explain the held-out errors by a cubic, the clearest first."""
    schema = stack.data.schema
    in_kernel = {covariate.position for covariate in schema.kernel_covariates if not covariate.varies}
    numeric = {
        name: positions[0]
        for name, positions in schema.positions.items()
        if positions and name not in schema.covariates.levels and name not in skipped and positions[0] not in in_kernel
    }
    if not numeric:
        return []
    z, X = _errors_and_covariates(stack, list(numeric.values()))
    ranks = unit_columns(scipy.stats.rankdata(X, axis=0)) * len(X) ** 0.5
    earlier, explained = [unit_columns((X - X.mean(0)) / X.std(0).clip(1e-300))], np.zeros((len(numeric), z.shape[1]))
    for power in (2, 3):
        bend = unit_columns(ranks**power)
        bend = unit_columns(bend - sum(other * (other * bend).sum(0) for other in earlier))
        earlier.append(bend)
        explained += np.square(bend.T @ z)
    shares = explained.max(1)
    is_clear = (len(X) * shares > _CLEAR + 2 * math.log(explained.size)) & (shares > _WORTH)
    return [list(numeric)[j] for j in np.argsort(-shares) if is_clear[j]]


def _explained_by_waves(times: np.ndarray, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The share of the variance, for each period. A wave has its own mean, as the times may miss part of its cycle."""

    def explained(some: np.ndarray) -> np.ndarray:
        angles = math.tau * times[:, None] / some
        cosine, sine = unit_columns(np.cos(angles)), unit_columns(np.sin(angles))
        sine = unit_columns(sine - cosine * (cosine * sine).sum(0))
        return np.square(unit_columns(values) @ cosine) + np.square(unit_columns(values) @ sine)

    values = values / (values.std() or 1)
    return np.concatenate([explained(some) for some in np.array_split(periods, len(periods) // 1000 + 1)])


def _period(working: Working) -> str | float | None:
    """As an argument of `Season`, that of a wave which explains most of how the mean residual changes in time."""
    data = working.observations
    times, residuals = (
        data.array(Place.TIME)[:, 0],
        trend_residuals(data, working.values).reshape(len(data.y), -1)[:, 0],
    )
    times, index = np.unique(times - times.min(), return_inverse=True)
    means = np.bincount(index, residuals) / np.bincount(index)
    if len(times) < 12 or residuals.var() == 0:
        return None
    step, span = np.median(np.diff(times)), times[-1]
    some = np.sort(np.random.default_rng(0).permutation(len(times))[:_MOST_TIMES])
    times, means = times[some], means[some]
    means = means - np.polyval(np.polyfit(times / span, means, 1), times / span)
    clock = data.schema.clock
    known = {name: x for name, x in _KNOWN_PERIODS.items() if clock and clock.unit and 2 * step < x < span / 1.5}
    # Wandering can pass for a few long cycles, so any other period must show nearly three.
    cycles = np.arange(2.7, np.clip(span / step / 2, 3, _MOST_TIMES), 0.05)
    periods = np.r_[list(known.values()), span / cycles]
    explained = _explained_by_waves(times, means, periods)
    explained[: len(known)] *= 1.1
    best = int(explained.argmax())
    share = min(explained[best], 1)
    by_chance = len(times) * (1 - share) ** ((len(times) - 4) / 2)
    if share < 0.5 or by_chance > 1e-3 or share * means.var() < 0.05 * residuals.var():
        return None
    if best < len(known):
        return list(known)[best]
    rounded = float(f"{periods[best]:.3g}")
    whole = round(rounded)  # the peak is a tenth of a cycle wide
    period = whole if abs(span / periods[best] - span / max(whole, 1e-9)) < 0.1 else rounded
    return f"{period:f}".rstrip("0").rstrip(".") + "D" if clock and clock.unit else period
