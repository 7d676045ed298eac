"""Hot spots and long regions, against the truth and against fits that are told more."""

import numpy as np
import pytest
from reference import close
from scipy.interpolate import griddata
from scipy.spatial.distance import cdist

import torchstack as ts

PLUMES = {
    "cone": lambda gap: (gap < 0.06) * (1500 - 12_000 * gap),
    "bell": lambda gap: 1500 * np.exp(-np.square(gap / 0.04)),
    "pit": lambda gap: -900.0 * (gap < 0.06),
}


def survey(plume, seed):
    rng = np.random.default_rng(seed)
    sites = rng.random((900, 2))
    dose = 90 + 15 * np.sin(5 * sites[:, 0]) + PLUMES[plume](np.linalg.norm(sites - 0.3, axis=1))
    return sites, dose + 8 * rng.normal(size=900)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("plume", PLUMES)
def test_a_hot_spot_is_mapped_without_a_warning_and_the_calm_places_keep_narrow_intervals(plume, seed):
    (sites, y), rng = survey(plume, seed), np.random.default_rng(9)
    inside, calm = 0.3 + 0.015 * rng.normal(size=(200, 2)), rng.uniform(0.6, 1, (200, 2))
    stack = ts.fit(sites, y)
    found, interpolated = stack.predict(inside).mean.mean().item(), griddata(sites, y, inside).mean()
    close((found - 105) / (interpolated - 105), 1, 0.1)  # the truth may peak where no site is
    lower, upper = stack.predict(calm).interval()
    assert (upper - lower).median() < 2 * (2 * 1.96 * 8)


def test_a_lone_error_beside_a_hot_spot_is_still_wild():
    sites, y = survey("cone", 0)
    row = np.linalg.norm(sites - 0.8, axis=1).argmin()
    y[row] = 1234
    with pytest.warns(UserWarning, match=rf"1 wild value, such as 1234 \(row {row}\)"):
        ts.fit(sites, y)


@pytest.mark.parametrize(
    "codes", [[-9999], [-9999, -999] * 5, [-9999, 9999] * 5, [-9999, -99] * 5], ids=lambda x: str(x[:2])
)
@pytest.mark.parametrize("height", [0, 100])
def test_no_data_codes_hide_neither_each_other_nor_behind_a_plume(codes, height):
    rng = np.random.default_rng(0)
    sites = rng.random((300, 2))
    y = 10 + rng.normal(size=300) + height * np.exp(-np.square(sites - 0.3).sum(1) / 0.01)
    y[: len(codes)] = codes
    with pytest.raises(ValueError, match=r"y holds -9999 \(rows? 0"):
        ts.fit(sites, y, candidates=ts.grid(decay=9, nu=0.5, noise_ratio=1))


def test_a_patch_of_one_code_is_no_hot_spot():
    sites, y = survey("pit", 0)
    with pytest.warns(UserWarning, match="wild values"):
        ts.fit(sites, np.where(y < 0, -500, y))


def test_an_event_that_many_stations_see_on_one_day_is_not_wild():
    rng, days = np.random.default_rng(0), np.arange(30).repeat(20)
    stations = rng.random((20, 2))[np.arange(600) % 20]
    y = rng.normal(size=600) + 60 * (days == 12) * (stations[:, 0] < np.sort(stations[:20, 0])[5])
    assert "wild" not in str(ts.fit(stations, y, time=days))


def errors(shape, unit, convert=lambda sites: sites):
    """Of maps from 70 sites, whose second coordinate is given in another unit."""
    squares = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        sites = rng.random((270, 2)) * shape
        y = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 700) + 0.2 * np.eye(270)) @ rng.normal(size=270)
        given = convert(sites * [1, unit])
        squares.append(ts.metrics.rmse(ts.fit(given[:70], y[:70]).predict(given[70:]), y[70:]) ** 2)
    return np.mean(squares) ** 0.5


def with_crs(sites):
    import geopandas as gpd

    return gpd.GeoSeries.from_xy(*sites.T, crs=32633)


def test_plain_metres_map_a_long_region_as_well_as_points_with_a_crs():
    assert errors([8000, 1600], 1) < 1.005 * errors([8000, 1600], 1, with_crs)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "loss"), [(1e-3, 1.005), (1 / 12, 1.04)])
def test_unlike_units_still_work(unit, loss):
    assert errors([3000, 3000], unit) < loss * errors([3000, 3000], 1, with_crs)
