"""What another family or a further term would take up: skew, zeros, or a cycle in time."""

import math

import numpy as np

from ..findings import Finding
from ..inputs import Observations, Place, Working, trend_residuals
from ..models import Model, Stacked
from ..trends.screening import unit_columns
from ..trends.season import Cycle

_MANY_ZEROS = 0.15
_MOST_TIMES = 1000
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
    if zeros >= _MANY_ZEROS:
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
    bases = (basis.plain for member in stack.members.values() for basis, _ in member.bases())
    if stack.data.schema.clock is None or any(isinstance(basis, Cycle) for basis in bases):
        return []
    period = _period(Working.of(stack.data, stack.average(lambda member: member.problem.working.values)))
    return [Finding("cycle", period=period)] if period else []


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
