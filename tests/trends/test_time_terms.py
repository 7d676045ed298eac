"""What a default fit finds in time without being told."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchstack as ts
from torchstack.inputs import Sites
from torchstack.trends.tendency import Walk

RNG = np.random.default_rng(0)
STATIONS = RNG.random((6, 2))


def seasons(stack):
    return [label for label in stack.tables()["terms"].index if label.startswith("season")]


def test_two_years_of_months_forecast_the_third_unless_the_trend_is_linear():
    coords, months = np.tile(STATIONS, (36, 1)), pd.date_range("2019-03-01", periods=36, freq="MS").repeat(6)
    signal = 2 * coords[:, 0] + 6 * np.sin(months.day_of_year.to_numpy() / 58.13)
    y = signal + RNG.normal(size=216)
    default, linear = (ts.fit(coords[:144], y[:144], time=months[:144], trend=x) for x in (None, "linear"))
    assert seasons(default) == ["season (365.25D)"] and not seasons(linear)
    forecast = default.predict(coords[144:], time=months[144:])
    assert ts.metrics.rmse(forecast, signal[144:]) < 0.6 and ts.metrics.coverage(forecast, y[144:]) > 0.85
    assert not seasons(ts.fit(coords[:120], y[:120], time=months[:120]))  # they span it less than twice


@pytest.mark.slow
def test_a_week_has_rush_hours_on_weekdays_alone():
    def traffic(hours):
        return 2 * np.exp(-np.square(hours % 24 - 8) / 2) * (hours % 168 < 120)

    start, hours, later = pd.Timestamp("2025-03-03"), RNG.integers(0, 504, 700), np.arange(504, 672)
    y = traffic(hours) + 0.15 * RNG.normal(size=700)
    stack = ts.fit(STATIONS[RNG.integers(6, size=700)], y, time=start + pd.to_timedelta(hours, "h"))
    forecast = stack.predict(STATIONS[later % 6], time=start + pd.to_timedelta(later, "h"))
    assert ts.metrics.rmse(forecast, traffic(later)) < 0.12


def test_a_year_that_departs_from_its_neighbours_keeps_its_level():
    shrunk = []
    for rng in map(np.random.default_rng, range(4)):
        coords, years = rng.random((240, 2)), np.repeat(np.arange(8), 30)
        y = np.sin(4 * coords[:, 0]) - 0.9 * (years == 5) + rng.normal(size=240)
        stack, noise = ts.fit(coords, y, time=years), y - np.sin(4 * coords[:, 0])
        means = stack.predict(np.tile(coords[:30], (8, 1)), time=years).mean.numpy()
        shrunk.append(np.divide(*(x[years == 5].mean() - x[years != 5].mean() for x in (means, noise))))
    assert 0.8 < np.mean(shrunk) < 1.05


def test_a_forecast_carries_growth_forward_and_a_far_one_stays_bounded(tmp_path):
    rng = np.random.default_rng(0)
    coords, year = rng.random((200, 2)), np.arange(200) % 10
    y = np.sin(4 * coords[:, 0]) + 0.3 * year + 0.1 * rng.normal(size=10)[year] + 0.2 * rng.normal(size=200)
    ts.fit(coords, y, time=2010 + year).save(tmp_path / "stack")
    soon, far = (ts.load(tmp_path / "stack").predict(coords, time=x, target="signal") for x in (2024, 3000))
    truth = np.sin(4 * coords[:, 0]) + 0.3 * 14
    assert abs(soon.mean.mean() - truth.mean()) < 0.5 and ts.metrics.coverage(soon, truth) > 0.9
    assert far.mean.max() < 3 * y.max()


@pytest.mark.slow
def test_a_forecast_of_a_wandering_level_has_errors_of_the_size_that_it_says():
    scores = []
    for rng in map(np.random.default_rng, range(20)):
        coords, year, level = rng.random((120, 2)), np.arange(120) % 12, rng.normal(0.2, 0.2, 15).cumsum()
        stack = ts.fit(coords, coords[:, 0] + level[year] + 0.2 * rng.normal(size=120), time=year)
        forecast = stack.predict([[0.5, 0.5]], time=14, target="signal")
        scores.append(((forecast.mean - 0.5 - level[14]) / forecast.stddev).item())
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4  # for twenty normals, 0.6 to 1.42 in 99% of samples


def test_the_random_walk_has_a_brownian_variogram_among_the_data():
    walk = Walk("walk", [], torch.zeros(1, 400), time=0, middle=5, span=10)
    times = torch.tensor([[1.0], [3.0], [8.0]], dtype=torch.float64)
    columns = walk.at(Sites(times, times[:, :0], torch.ones(3)))[0]
    assert torch.allclose(torch.cdist(columns, columns).square(), (times - times.mT).abs() / 10, atol=2e-3)
