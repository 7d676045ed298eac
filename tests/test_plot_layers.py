"""Maps of polygons, and the colour bars of the layers that the package makes."""

import geopandas as gpd
import numpy as np
import pytest
import reference as ref
import shapely

import torchstack as ts
from torchstack.plot.layers import in_words

COORDS, Y, _ = ref.field(30)


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[-row, column] / 255


def test_polygons_are_filled_with_their_values_and_holes_stay_empty():
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    islands = shapely.MultiPolygon([shapely.box(4, 0, 5, 1), shapely.box(4, 2, 5, 3)])
    areas = gpd.GeoDataFrame({"above_2": [0.2, 0.4]}, geometry=[ring, islands]).set_geometry(
        gpd.GeoSeries([ring, islands]).translate(5e6, 6e6)
    )
    ax = ts.plot.field(areas, "above_2")
    drawn = ax.collections[0]
    assert drawn.get_clim() == (0, 1) and drawn.colorbar.ax.get_ylabel() == "chance of exceeding 2"
    found = [colour_at(ax, 5e6 + x, 6e6 + y) for x, y in ((0.5, 0.5), (4.5, 0.5), (4.5, 2.5), (1.5, 1.5))]
    ref.close(found, [*drawn.cmap([0.2, 0.4, 0.4]), [1, 1, 1, 1]], 0.01)
    assert "5000002" in [text.get_text() for text in ax.get_xticklabels()]
    with pytest.raises(ValueError, match="values is 'mean', but coords has the columns"):
        ts.plot.field(areas, "mean")
    with pytest.raises(ValueError, match="indexes of coords and values disagree"):
        ts.plot.field(areas, areas.above_2[::-1])


def test_a_layers_bar_says_what_it_is_and_a_region_has_a_legend():
    layers = ts.geo.predict_grid(ts.fit(COORDS, Y), (0, 0, 1, 1), 0.1, thresholds=[5], joint=0.9)
    drawn = ts.plot.field(layers.above_5).collections[0]
    assert drawn.get_clim() == (0, 1) and drawn.colorbar.ax.get_ylabel() == "y (response): chance of exceeding 5"
    assert [x.get_text() for x in ts.plot.field(layers.surely_above_5).artists[0].get_texts()] == ["no", "yes"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("quantile_0.025", "zinc: 2.5% quantile"),
        ("top_soil_stddev", "top_soil: standard deviation"),
        ("lead_surely_above_1.5", "lead: surely above 1.5"),
        ("probability_sandy_mean", "zinc: chance of sandy_mean"),
        ("height", "height"),
    ],
)
def test_names_become_words(name, words):
    assert in_words(name, "zinc") == words


def test_dense_sites_leave_the_map_in_sight():
    cells = np.indices((20, 20)).reshape(2, -1).T / 19
    ax = ts.plot.field(cells, np.ones(400), vmin=0, vmax=1, sites=np.random.default_rng(0).random((30_000, 2)))
    assert np.mean([colour_at(ax, *point)[0] for point in cells[::37]]) > 0.8
