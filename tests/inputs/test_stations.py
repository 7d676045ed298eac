"""A station is the same station after its coordinates have been rounded."""

import geopandas as gpd
import numpy as np
import pytest
from reference import close, same

import torchstack as ts
from torchstack.inputs import Place, Request, merge_stations, read_data

RNG = np.random.default_rng(0)
PLACES = RNG.random((25, 2)) * 5e4 + [4e5, 5.3e6]
ROWS, DAYS = np.arange(25).repeat(6), np.tile(np.arange(6), 25)
Y = (3 * np.sin(PLACES[:, 0] / 1.5e4) + RNG.normal(size=25))[ROWS] + np.sin(DAYS) + 0.1 * RNG.normal(size=150)
POINTS = gpd.GeoSeries.from_xy(*PLACES.T, crs=32633)


def fit(points, **options):
    return ts.fit(points.iloc[ROWS].reset_index(drop=True), Y, time=DAYS, **options)


@pytest.mark.parametrize("own_crs", [32633, 4326])
@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=3)], ids=repr)
def test_a_station_keeps_its_effect_through_another_crs_and_six_decimals(own_crs, solver):
    own, degrees = POINTS.to_crs(own_crs), POINTS.to_crs(4326)
    stack, rounded = fit(own, solver=solver), gpd.GeoSeries.from_xy(degrees.x.round(6), degrees.y.round(6), crs=4326)
    for points in (POINTS.to_crs(3035), rounded):
        same(stack.predict(points, time=2), stack.predict(own, time=2), 1e-12)
        close(stack.sample(2, points, time=2, seed=0).signal, stack.sample(2, own, time=2, seed=0).signal, 1e-12)


@pytest.mark.filterwarnings("ignore:most targets lie right beside")
def test_a_point_ten_metres_away_is_another_place():
    proposals = ts.propose(PLACES[ROWS], Y, time=DAYS)
    for model in proposals:
        model.kernel.terms[3].raw_variance.fill_(0)
    stack = ts.fit(PLACES[ROWS], Y, time=DAYS, candidates=proposals)
    assert (stack.predict(PLACES + 10, time=2).stddev > 1.1 * stack.predict(PLACES + 0.01, time=2).stddev).all()


def test_rows_whose_coordinates_differ_by_rounding_are_one_station():
    shaken = PLACES[ROWS] + RNG.normal(0, 0.005, (150, 2)) * (DAYS > 0)[:, None]
    stack, exact = (ts.fit(coords, Y, time=DAYS) for coords in (shaken, PLACES[ROWS]))
    same(stack.predict(PLACES, time=2), exact.predict(PLACES, time=2), 1e-12)
    assert "Leave-one-site-out" in str(stack) and "station" in stack.tables()["terms"].index


LAYOUTS = {
    "read at one time": (np.r_[PLACES, PLACES + 0.01], np.zeros(50)),
    "a plot that a far site dwarfs": (np.r_[RNG.random((49, 2)), [[1e6, 1e6]]], np.arange(50)),
    "no times": (np.r_[PLACES, PLACES + 0.01], None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_close_places_that_are_not_one_station_stay_apart(layout):
    coords, time = LAYOUTS[layout]
    close(merge_stations(read_data(Request(coords=coords, y=Y[:50], time=time))).array(Place.SPACE), coords, 0)


def test_coarser_rounding_is_not_merged_but_warns():
    coarse = np.round(PLACES, -1)
    with pytest.warns(UserWarning, match=r"nearly repeat a place at other times \(rows 3, 4, 5, 9"):
        assert "nearly repeat" in str(ts.fit(np.where(DAYS[:, None] < 3, PLACES[ROWS], coarse[ROWS]), Y, time=DAYS))
    with pytest.warns(UserWarning, match="right beside a station"):
        ts.fit(PLACES[ROWS], Y, time=DAYS).predict(coarse, time=2)
