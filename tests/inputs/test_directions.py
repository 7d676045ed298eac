"""Columns that are named north first must give the map that they give east first."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import reference as ref
import shapely
import xarray as xr
from reference import close, same

import torchstack as ts
from torchstack.inputs import direction

COORDS, Y, _ = ref.field(40)
COORDS = COORDS * [3, 1]
STRETCH = np.array([[1, 0.7], [0, 2]])
POINTS = gpd.GeoSeries.from_xy([0.4, 2.5], [0.8, 0.1])
LAYER = xr.DataArray(np.arange(12.0).reshape(3, 4) / 12, {"lat": [1, 0.5, 0], "lon": [0, 1, 2, 3]})


@pytest.fixture(params=[("easting", "northing"), ("x", "y"), ("UTM_E", "UTM_N"), ("PointX", "PointY")], ids=str)
def fits(request):
    """One model, with its columns east first and north first."""
    table, found = pd.DataFrame(COORDS, columns=request.param), []
    for order in ([0, 1], [1, 0]):
        model = ts.ConjugateGP(ts.Matern(1.5, decay=2, anisotropy=STRETCH[order]), 0.1)
        found.append(model.condition(table.iloc[:, order], Y, pd.DataFrame({"height": COORDS[:, 1] ** 2})))
    return found


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: ts.geo.predict_grid(fit, (0, 0, 3, 1), 0.5, {"height": LAYER})["mean"],
        lambda fit: ts.geo.predict_points(fit, POINTS, {"height": LAYER})["mean"],
        lambda fit: ts.geo.predict_areas(fit, [shapely.box(2, 0, 3, 0.4)], {"height": LAYER})[["mean", "stddev"]],
        lambda fit: ts.raster.predict(fit, LAYER, {"height": LAYER})["mean"],
        lambda fit: fit.predict(POINTS, [0, 1]).mean,
        lambda fit: fit.tables()["candidates"][["range", "azimuth", "ratio"]],
        lambda fit: np.concatenate([line.get_ydata() for line in ts.plot.semivariogram(fit, directions=[20]).lines]),
    ],
    ids=["grid", "points", "areas", "raster", "geometries", "azimuth", "semivariogram"],
)
def test_the_order_of_named_columns_changes_nothing_on_the_ground(fits, use):
    close(*map(use, fits))


def test_arrays_keep_the_order_of_the_fit(fits):
    same(fits[0].predict(COORDS, Y / 9), fits[1].predict(COORDS[:, ::-1], Y / 9))


def test_a_fit_to_points_reads_a_north_first_frame():
    stack = ts.fit(gpd.GeoSeries.from_xy(*COORDS.T), Y, candidates=ref.small_grid())
    same(stack.predict(pd.DataFrame({"northing": POINTS.y, "easting": POINTS.x})), stack.predict(POINTS))


def test_a_map_is_drawn_with_east_to_the_right():
    ax = ts.plot.field(pd.DataFrame({"northing": COORDS[:, 1], "easting": COORDS[:, 0]}), Y, sites=COORDS[:, ::-1])
    for drawn in ax.collections:
        close(drawn.get_offsets().data, COORDS)
    assert ax.get_xlabel() == "easting"


def test_degrees_that_are_named_north_first_are_refused():
    with pytest.raises(ValueError, match=r"longitude first.*\['y', 'x'\]"):
        ts.fit(pd.DataFrame(COORDS, columns=["y", "x"]), Y, lonlat=True)


def test_names_are_read_by_their_words():
    names = {
        "east": ["X", "xcoord", "x_utm33n", "Easting (m)", "decimalLongitude", "E", "xlon", "gpsx", "Rechtswert"],
        "north": ["y_m", "POINT_Y", "Northing", "lat", "utmN", "ylat", "norte", "Hochwert"],
        None: ["year", "depth", "elevation", "coords0", "index", "0"],
    }
    for expected, examples in names.items():
        assert [direction(name) for name in examples] == [expected] * len(examples)
