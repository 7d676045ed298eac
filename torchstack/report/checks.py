"""The figures that show whether to trust a fit."""

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from .. import plot
from ..api import Stack
from ..api.views import has_pseudo_data, is_discrete, name_response, size_name
from ..distributions import levels, normal_scores
from ..inputs import Place
from ..plot.checks import draw_calibration, draw_intervals
from ..plot.common import array, label_axes, plain_values, set_ticks
from .pictures import Picture, new_axes, with_legend_below
from .places import Places
from .scales import is_skewed, use_log_axes

_MOST_ROWS = 5000
_MOST_VALUES = 30_000  # rows times components; an interval for a count solves an integral for each many times
_LARGEST_ERROR = 3  # on the colour bar, in standard deviations
_PERIODS = 24
_HEIGHT = 4.2  # inches, with a legend
_ERROR = "error (standard deviations)"
_WIDE_INTERVALS = (
    " An interval cannot end between two counts, or take in only some of the zeros, so fewer miss here. The coverage "
    "in the table of scores corrects for that, and is the one to trust."
)


def checks(stack: Stack, outcome: int | None, name: str) -> Iterator[Picture]:
    """For one outcome, from each row's prediction by the others."""
    readings, rows = stack.data.readings, _some_rows(stack, outcome)
    index = rows if outcome is None else (rows, outcome)
    held_out, y = stack.held_out[index], readings.y[index]
    censored = None if readings.censored is None else readings.censored[index]
    found = levels(held_out, y, censored)
    measured = len(readings.y) if outcome is None else int((~readings.y[:, outcome].isnan()).sum())
    sample = f" It shows {len(rows):,} random rows of {measured:,}." * (len(rows) < measured)

    plain = torch.arange(len(y), device=y.device) if censored is None else (censored == 0).nonzero()[:, 0]
    plain = plain[: max(_MOST_VALUES // stack.held_out.weights.shape[-1], 30)]
    yield Picture(
        with_legend_below(_against_observed(stack, outcome, name, rows[plain])),
        "Predicted against observed",
        "Each value was predicted without its own row. The dots should follow the line, and about one interval in "
        "twenty should miss it."
        + _WIDE_INTERVALS * is_discrete(stack)
        + " Censored values are left out." * (censored is not None)
        + f" It counts {len(plain):,} of the {measured:,} rows." * (len(plain) < measured),
    )
    yield Picture(
        with_legend_below(draw_calibration(new_axes(_HEIGHT), found, name)),
        "Calibration",
        "The curve should stay near the grey band. Below it the intervals are too narrow, and above it too wide."
        + sample,
    )

    errors = array(normal_scores(found))
    yield _errors_on_the_map(stack, rows, errors, sample)
    if stack.data.schema.clock is not None:
        yield _errors_over_time(stack, rows, errors)
    yield Picture(
        with_legend_below(plot.semivariogram(stack, outcome=outcome, ax=new_axes(_HEIGHT))),
        "Semivariogram",
        "How unlike two sites are, once the trend is taken out. The model's curve should follow the dots at short "
        "distances, which decide the map. At long ones the dots may stray as far as the band."
        + _semivariogram_scope(stack),
    )


def _against_observed(stack: Stack, outcome: int | None, name: str, rows: Tensor) -> Axes:
    """For each trial or unit of exposure. Counts would agree merely because their sizes differ."""
    readings, index = stack.data.readings, rows if outcome is None else (rows, outcome)
    held_out = stack.held_out[index]
    whole = torch.stack([readings.y[index], held_out.mean, *held_out.interval(0.95)])
    values = array(whole if readings.size is None else whole / readings.size[rows])
    label = f"proportion of {name}" if size_name(stack) == "trials" else name_response(stack, name)
    ax = draw_intervals(new_axes(_HEIGHT), values, label, 0.95)
    if is_skewed(stack, outcome) and values[0].max() > 0:
        use_log_axes(ax, *values[:2])
    return ax


def _semivariogram_scope(stack: Stack) -> str:
    if "amount" in getattr(stack, "parts", ()):
        return " It is of the amounts above zero."
    return " It is on the model's own scale, and not in the readings' units." * has_pseudo_data(stack)


def _some_rows(stack: Stack, outcome: int | None) -> Tensor:
    """Those at which the outcome was measured, in a fixed random order."""
    readings = stack.data.readings
    rows = np.random.default_rng(0).permutation(len(readings.y))
    if outcome is not None:
        rows = rows[array(~readings.y[:, outcome].isnan())[rows]]
    return torch.from_numpy(rows[:_MOST_ROWS]).to(readings.y.device)


def _errors_on_the_map(stack: Stack, rows: Tensor, errors: np.ndarray, sample: str) -> Picture:
    places = Places.of(stack.data)
    points = places.points[array(rows)]
    _, first, place = np.unique(points[:, places.axes], axis=0, return_index=True, return_inverse=True)
    means = np.bincount(place.ravel(), errors) / np.bincount(place.ravel())
    ax = places.draw(points[first], means, _ERROR, cmap="coolwarm", vmin=-_LARGEST_ERROR, vmax=_LARGEST_ERROR)
    reading = (
        "Above zero, the value was higher than predicted. The errors should be well mixed: a patch of one sign means "
        "that the model misses something there."
    )
    return Picture(
        ax, "Held-out errors", reading + " Each place shows its average." * (len(first) < len(rows)) + sample
    )


def _errors_over_time(stack: Stack, rows: Tensor, errors: np.ndarray) -> Picture:
    clock, times = stack.data.schema.clock, stack.data.array(Place.TIME)[array(rows), 0]
    assert clock is not None
    edges = np.quantile(times, np.linspace(0, 1, 4 * _PERIODS if len(np.unique(times)) <= _PERIODS else _PERIODS))
    period = np.unique(np.searchsorted(edges, times), return_inverse=True)[1]
    middles, means = (np.bincount(period, x) / np.bincount(period) for x in (times, errors))
    each, middles = (plain_values(clock.times(torch.from_numpy(x))) for x in (times, middles))
    ax = new_axes()
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(each, errors, ".", color="0.6", markersize=3, alpha=0.5)
    ax.plot(middles, means, "o-", markersize=4)
    set_ticks(ax, each)
    label_axes(ax, "time", _ERROR)
    reading = "The line is the average error. It should stay near zero; a cycle in it calls for a Season."
    return Picture(ax, "Errors over time", reading)
