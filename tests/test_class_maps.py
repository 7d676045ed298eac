"""Maps, files, figures and reports of classes, grades and compositions."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from reference import close

import torchstack as ts

RNG = np.random.default_rng(0)
COORDS = RNG.random((70, 2))
NAMES = ["_bare <rock>", "clay $5 to $6", "tørv/peat"]
POSITION = np.digitize(COORDS[:, 0] + 0.1 * RNG.normal(size=70), [0.3, 0.7])
SOIL = pd.Series(np.array(NAMES)[POSITION], name="soil")
CELLS = np.c_[np.tile(np.arange(0.1, 1, 0.2), 5), np.arange(0.9, 0, -0.2).repeat(5)]


@pytest.fixture(scope="module")
def stack():
    return ts.fit(COORDS, SOIL, family="categorical")


@pytest.mark.parametrize("chunks", [None, 3])
def test_a_grid_has_a_band_for_each_class_and_its_files_keep_the_names(stack, chunks, tmp_path):
    layers, found = ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.2, chunks=chunks), stack.predict(CELLS)
    bands = (*(f"probability_{name}" for name in NAMES), "likeliest", "entropy")
    assert tuple(layers) == bands
    wanted = np.c_[found.probs, found.probs.argmax(1), found.entropy()]
    for write in (lambda path: layers.compute().rio.to_raster(path), lambda path: ts.raster.save(layers, path)):
        write(tmp_path / "soil.tif")
        with rasterio.open(tmp_path / "soil.tif") as file:
            close(file.read().reshape(5, -1).T, wanted)
            assert file.descriptions == bands and [file.tags(4)[f"class_{k}"] for k in range(3)] == NAMES
    assert rioxarray.open_rasterio(tmp_path / "soil.tif").shape == (5, 5, 5)
    layers.to_netcdf(tmp_path / "soil.nc")
    assert xr.load_dataset(tmp_path / "soil.nc").likeliest.attrs["class_2"] == NAMES[2]


def test_points_areas_rasters_and_draws_have_the_same_chances(stack):
    found = stack.predict(CELLS)
    points = ts.geo.predict_points(stack, gpd.GeoSeries.from_xy(*CELLS.T))
    assert points.likeliest.tolist() == found.likeliest.tolist()
    grid = ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.2, num_draws=1500)
    close((grid.draws == 1).mean("draw").values.ravel(), found.probs[:, 1], 0.05)
    layers = ts.raster.predict(stack, grid.entropy, num_draws=2)
    close(layers.probability.sel({"class": NAMES[1]}).values.ravel(), found.probs[:, 1])
    assert layers.draws.shape == (2, 5, 5) and layers.draws.attrs["class_0"] == NAMES[0]
    areas = ts.geo.predict_areas(stack, [shapely.box(0, 0, 1, 1)], total=True, num_draws=300).iloc[0]
    for name, truth in zip(NAMES, (0.3, 0.4, 0.3), strict=True):
        assert areas[f"{name}_lower"] < truth < areas[f"{name}_upper"] < truth + 0.2
    assert "clay $5 to $6_mean" in ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.5, target="signal")


def test_grades_are_mapped_in_their_own_numbers():
    stack = ts.fit(COORDS, 10 * POSITION + 10, family="ordinal")
    layers = ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.2, thresholds=[10], quantiles=[0.5])
    close(layers.above_10, layers.probability_20 + layers.probability_30)
    assert layers.likeliest[0, ::2].values.tolist() == layers["quantile_0.5"][0, ::2].values.tolist() == [10, 20, 30]


def test_a_threshold_may_be_a_grades_name():
    grades = pd.Categorical.from_codes(POSITION, ["poor", "fair", "good"], ordered=True)
    layers = ts.geo.predict_grid(ts.fit(COORDS, grades, family="ordinal"), (0, 0, 1, 1), 0.2, thresholds=["fair"])
    close(layers.above_1, layers.probability_good)


@pytest.mark.parametrize("by", [None, [2020] * 10 + [2021] * 15, list("ab") * 12 + ["c"]])
def test_the_areas_of_classes_are_plotted_with_their_names(stack, by):
    totals = stack.totals(CELLS, by=by, num_draws=20)
    ax = ts.plot.totals(totals)
    close(np.array([line.get_ydata() for line in ax.lines]).T.ravel(), totals.mean.ravel())
    assert [x.get_text() for x in (ax.get_legend().get_texts() if by else ax.get_xticklabels())] == NAMES


def test_the_gaps_of_a_class_image_are_filled():
    whole = xr.DataArray(np.tile(np.repeat([7.0, 3.0], 4), (8, 1)), {"y": np.arange(8), "x": np.arange(8)})
    filled = ts.raster.fill(whole.where((whole.y != 4) | (whole.x % 5 != 1)), family="categorical")
    assert filled.likeliest.equals(whole) and filled.probability[:, 0, 0].values.tolist() == [0, 1]


def test_a_map_has_a_legend_with_every_name_in_its_own_colour(stack):
    layer = ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.1).likeliest
    for ax in (
        ts.plot.field(layer, sites=COORDS),
        ts.plot.field(COORDS, SOIL),
        ts.plot.likeliest(CELLS, stack.predict(CELLS)),
    ):
        (legend,), drawn = ax.artists, ax.collections[0]
        assert [text.get_text() for text in legend.get_texts()] == NAMES
        close([patch.get_facecolor() for patch in legend.get_patches()], drawn.to_rgba(np.arange(3)))
        ax.figure.canvas.draw()
    table = ts.plot.confusion(stack.held_out, SOIL)
    assert sum(int(text.get_text()) for text in table.texts) == 70
    close(ts.plot.calibration(stack.held_out, SOIL).lines[0].get_ydata()[[0, -1]], [0, 1], 0.15)


@pytest.mark.parametrize(
    ("family", "y", "X", "titles"),
    [
        ("categorical", SOIL, None, ["The likeliest class", "How sure it is", "Confusion", "Calibration"]),
        (
            "categorical",
            SOIL,
            pd.DataFrame({"a": COORDS[:, 0], "b": list("uv") * 35}),
            ["The effect of b", "Surprises"],
        ),
        ("ordinal", POSITION, COORDS[:, :1], ["The effect of X0", "Confusion"]),
        ("composition", np.c_[COORDS / 2, 1 - COORDS.mean(1)], None, ["Predicted mean", "Semivariogram"]),
    ],
)
def test_a_report_suits_its_family(family, y, X, titles, tmp_path):
    ts.fit(COORDS + 0.05 * RNG.normal(size=(70, 2)), y, X, family=family).report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert all(f'alt="{title}"' in page for title in titles) and "<rock>" not in page
