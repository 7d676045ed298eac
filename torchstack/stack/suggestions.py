"""What a fit leaves that another term would take up: a curve in a covariate, or a cycle in time."""

import math

import numpy as np
from scipy.signal import lombscargle
from scipy.stats import rankdata

from ..inputs import Data, Place, trend_residuals
from ..models import Single
from ..trends import Season, Smooth

_CLEAR = 18  # a χ² on two degrees of freedom exceeds this once in 8,000 times
_WORTH = 0.02  # the least share of the errors' variance that a curve must explain
_MOST_ROWS = 20_000
_MOST_TIMES = 1000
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
    has_season = any(isinstance(term, Season) for term in terms)
    if single.data.schema.clock is not None and not has_season and (period := _period(single.data)):
        found.append(f"the data has a cycle, which a forecast would lose; try terms=[Season({period})]")
    return found


def _unit(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(0)
    return centred / np.linalg.norm(centred, axis=0).clip(1e-6)


def _curved(single: Single, skipped: set[str]) -> list[str]:
    """The numeric covariates whose ranks explain the held-out errors by a cubic, the clearest first."""
    data, schema, held_out = single.data, single.data.schema, vars(single.held_out)
    in_kernel = {covariate.position for covariate in schema.kernel_covariates if not covariate.varies}
    numeric = {
        name: positions[0]
        for name, positions in schema.positions.items()
        if positions and name not in schema.covariates.levels and name not in skipped and positions[0] not in in_kernel
    }
    if not numeric:
        return []
    loc, variance = ((held_out["weights"] * x).sum(-1) for x in (held_out["loc"], held_out["scale"].square()))
    errors = (data.y - loc) / (variance + (0 if data.known_noise is None else data.known_noise)).sqrt()
    rows = slice(None, None, math.ceil(len(errors) / _MOST_ROWS))
    z = _unit(errors[rows].clamp(-4, 4).reshape(len(errors[rows]), -1).cpu().double().numpy())
    X = data.sites.X[rows][:, list(numeric.values())].detach().cpu().double().numpy()
    ranks = _unit(rankdata(X, axis=0)) * len(X) ** 0.5
    earlier, explained = [_unit((X - X.mean(0)) / X.std(0).clip(1e-300))], np.zeros((len(numeric), z.shape[1]))
    for power in (2, 3):
        bend = _unit(ranks**power)
        bend = _unit(bend - sum(other * (other * bend).sum(0) for other in earlier))
        earlier.append(bend)
        explained += np.square(bend.T @ z)
    shares = explained.max(1)
    is_clear = (len(X) * shares > _CLEAR + 2 * math.log(explained.size)) & (shares > _WORTH)
    return [list(numeric)[j] for j in np.argsort(-shares) if is_clear[j]]


def _period(data: Data) -> str | None:
    """As an argument of `Season`, that of a wave which explains most of how the mean residual changes in time."""
    times, residuals = data.array(Place.TIME)[:, 0], trend_residuals(data).reshape(len(data.y), -1)[:, 0]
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
    explained = lombscargle(times, means, math.tau / periods, normalize=True) if means.any() else 0 * periods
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
