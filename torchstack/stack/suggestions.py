"""What a fit leaves that another term would take up: a curve in a covariate, an interaction, or a cycle in time."""

import math

import numpy as np
import scipy

from ..inputs import Place, Working, trend_residuals
from ..models import Single
from ..trends import Season, Smooth
from ..trends.screening import unit_columns

_CLEAR = 18  # a χ² on two degrees of freedom exceeds this once in 8,000 times
_WORTH = 0.02  # the least share of the errors' variance that a curve must explain
_MOST_ROWS = 20_000
_MOST_TIMES = 1000
_MOST_PAIRED = 60  # columns of the design
_KNOWN_PERIODS = {"365.25D": 365.25, "7D": 7, "1D": 1}


def suggest_terms(single: Single) -> list[str]:
    """Advice for the summary."""
    terms = () if single.recipe is None else single.recipe.trend_terms
    found = []
    if single.data.schema.trend != "flexible":
        smooth = {name for term in terms if isinstance(term, Smooth) for name in term.columns}
        if names := _curved(single, smooth):
            way_out = f"try trend='flexible', or terms=[Smooth({names[0]!r})]"
            found.append(f"the errors bend with {', '.join(names[:3])}{', …' * (len(names) > 3)}; {way_out}")
        elif not smooth and (pair := _interacting(single)):
            found.append(f"the errors follow the product of {pair[0]} and {pair[1]}; try trend='flexible'")
    has_season = any(isinstance(term, Season) for term in terms)
    if single.data.schema.clock is not None and not has_season and (period := _period(single.problem.working)):
        found.append(f"the data has a cycle, which a forecast would lose; try terms=[Season({period})]")
    return found


def _errors_and_covariates(single: Single, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """At some rows: the standardised held-out errors, with a norm of 1 for each outcome, and some columns of X."""
    working, held_out = single.problem.working, vars(single.held_out)
    loc, variance = ((held_out["weights"] * x).sum(-1) for x in (held_out["loc"], held_out["scale"].square()))
    errors = (working.values - loc) / (variance + (0 if working.known_noise is None else working.known_noise)).sqrt()
    rows = slice(None, None, math.ceil(len(errors) / _MOST_ROWS))
    z = unit_columns(errors[rows].clamp(-4, 4).reshape(len(errors[rows]), -1).cpu().double().numpy())
    return z, single.data.sites.X[rows][:, positions].detach().cpu().double().numpy()


def _interacting(single: Single) -> tuple[str, str] | None:
    """Two covariates whose ranks' product clearly explains the held-out errors."""
    owners = {j: name for name, positions in single.data.schema.positions.items() for j in positions}
    if not 2 <= len(owners) <= _MOST_PAIRED:
        return None
    z, X = _errors_and_covariates(single, list(owners))
    ranks, names = unit_columns(scipy.stats.rankdata(X, axis=0)), np.array(list(owners.values()))
    sizes = np.square(ranks).T @ np.square(ranks)
    shares = np.max([np.square(ranks.T * own @ ranks) for own in z.T], 0) / sizes.clip(1e-12)
    shares[names[:, None] == names] = 0
    first, second = np.unravel_index(np.triu(shares).argmax(), shares.shape)
    is_clear = len(X) * shares.max() > _CLEAR + 2 * math.log(shares.size * z.shape[1]) and shares.max() > _WORTH
    return (str(names[first]), str(names[second])) if is_clear else None


def _curved(single: Single, skipped: set[str]) -> list[str]:
    """The numeric covariates whose ranks explain the held-out errors by a cubic, the clearest first."""
    schema = single.data.schema
    in_kernel = {covariate.position for covariate in schema.kernel_covariates if not covariate.varies}
    numeric = {
        name: positions[0]
        for name, positions in schema.positions.items()
        if positions and name not in schema.covariates.levels and name not in skipped and positions[0] not in in_kernel
    }
    if not numeric:
        return []
    z, X = _errors_and_covariates(single, list(numeric.values()))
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


def _period(working: Working) -> str | None:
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
        return repr(list(known)[best])
    rounded = float(f"{periods[best]:.3g}")
    whole = round(rounded)  # the peak is a tenth of a cycle wide
    period = whole if abs(span / periods[best] - span / max(whole, 1e-9)) < 0.1 else rounded
    return repr(f"{period:f}".rstrip("0").rstrip(".") + "D") if clock and clock.unit else f"{period:g}"
