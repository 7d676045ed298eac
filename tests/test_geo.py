import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import shapely
import xarray as xr
from reference import close, same

import torchstack as ts
from torchstack import geo

UNIT, Y, X = ref.field(60)
ORIGIN = np.array([600_000, 5_600_000])
COORDS = 1000 * UNIT + ORIGIN
SOIL = gpd.GeoDataFrame(
    {"zinc": Y, "height": X[:, 0]}, 7 + np.arange(60), geometry=gpd.points_from_xy(*COORDS.T), crs=32631
)
BOUNDARY = gpd.GeoSeries([shapely.Point(ORIGIN + 500).buffer(480) - shapely.Point(ORIGIN + 400).buffer(90)], crs=32631)
FIELDS = gpd.GeoSeries(
    [shapely.box(*ORIGIN + 100, *ORIGIN + [400, 300]), shapely.Polygon(ORIGIN + [[500, 500], [900, 500], [500, 800]])],
    ["a", "b"],
    crs=32631,
)
MODEL = ts.ConjugateGP(ts.Matern(1.5, decay=0.005), 0.1)


@pytest.fixture(scope="module")
def stack():
    return ts.fit(SOIL.geometry, SOIL.zinc - 2 * SOIL.height)


def test_points_are_their_coordinates_and_the_crs_is_saved_and_applied_to_targets(tmp_path):
    SOIL.to_file(tmp_path / "soil.gpkg")
    read = gpd.read_file(tmp_path / "soil.gpkg")
    MODEL.condition(read, read.zinc).save(tmp_path / "stack")
    fit, expected = ts.load(tmp_path / "stack"), MODEL.condition(COORDS, Y).predict(COORDS[:5] + 9)
    targets = SOIL.geometry[:5].translate(9, 9)
    several = gpd.GeoSeries([shapely.MultiPoint([point]) for point in targets], crs=32631)
    for form in (
        targets,
        targets.to_crs(4326),
        targets.to_crs(28992).array,
        several,
        targets.force_3d(),
        COORDS[:5] + 9,
    ):
        same(fit.predict(form), expected, 1e-4)
    close(ts.gap_folds(SOIL, targets.to_crs(4326)), ts.gap_folds(COORDS, COORDS[:5] + 9))
    with pytest.warns(UserWarning, match="heights"):
        fit.predict(targets.force_3d(np.arange(5)))
    named = MODEL.condition(SOIL[["zinc", "height"]], Y)
    same(named.predict(SOIL), named.predict(np.c_[Y, X]))


def test_a_geographic_crs_implies_lonlat():
    degrees = SOIL.to_crs(4326)
    plain, fit = ts.fit(degrees.get_coordinates().to_numpy(), Y, lonlat=True), ts.fit(degrees.geometry, Y)
    same(fit.predict(SOIL), plain.predict(SOIL))
    assert "range (km)" in str(fit)


@pytest.mark.parametrize("crs", [4326, 28992, 25832])
def test_one_job_in_two_crss_gives_one_map(stack, crs):
    other = ts.fit(SOIL.to_crs(crs).geometry, SOIL.zinc - 2 * SOIL.height)
    targets = SOIL.translate(30, -20)
    for first, second in (
        (geo.predict_points(x, targets) for x in (stack, other)),
        (geo.predict_areas(x, FIELDS) for x in (stack, other)),
    ):
        assert (abs(first["mean"] - second["mean"]) < 0.05 * first.stddev).all()
        close(second.stddev / first.stddev, 1, 0.05)
    xr.testing.assert_allclose(*(geo.predict_grid(stack, x, 50) for x in (BOUNDARY, BOUNDARY.to_crs(crs))))


def test_a_grid_is_written_and_read_back_whole(stack, tmp_path):
    layers = geo.predict_grid(stack, BOUNDARY, 40, quantiles=[0.1], thresholds=[1.5])
    layers.rio.to_raster(tmp_path / "map.tif")
    layers.to_netcdf(tmp_path / "map.nc")
    for path in (tmp_path / "map.tif", f"netcdf:{tmp_path / 'map.nc'}:mean"):
        with rasterio.open(path) as file:
            assert (
                file.crs == "EPSG:32631"
                and np.isnan(file.nodata)
                and file.transform == rasterio.Affine(40, 0, 600_000, 0, -40, 5_601_000)
            )
            cells = np.column_stack(file.xy(*np.indices(file.shape).reshape(2, -1)))
            inside, bands = shapely.contains_xy(BOUNDARY[0], *cells.T), file.read().reshape(file.count, -1)
            prediction = stack.predict(cells[inside])
            close(
                bands[:, inside],
                np.array([prediction.mean, prediction.stddev, prediction.icdf(0.1), 1 - prediction.cdf(1.5)])[
                    : file.count
                ],
            )
            assert np.isnan(bands[:, ~inside]).all() and 0.5 < inside.mean() < 0.8
            assert file.count == 1 or file.descriptions == ("mean", "stddev", "quantile_0.1", "above_1.5")
    with xr.open_dataset(tmp_path / "map.nc", decode_coords="all") as read:
        xr.testing.assert_equal(read, layers)
        assert read.rio.crs == "EPSG:32631"
    assert geo.predict_grid(stack, (*ORIGIN + 3, *ORIGIN + [103, 13]), 10).rio.bounds() == (
        *ORIGIN + 3,
        *ORIGIN + [103, 13],
    )
    assert ts.plot.field(layers["mean"], boundary=BOUNDARY[0]).collections[0].get_array().count() == inside.sum()


def test_covariates_are_sampled_from_rasters_on_any_grid():
    def height(points):
        return 300 * (points.to_crs(4326).x - 4.42) + 200 * (points.to_crs(4326).y - 50.55)

    x, y = np.linspace(4.39, 4.45, 31), np.linspace(50.57, 50.53, 17)
    dem = (
        xr.DataArray(300 * (x - 4.42) + 200 * (y[:, None] - 50.55), {"y": y, "x": x})
        .rio.write_crs(4326)
        .expand_dims("band")
    )
    use = xr.DataArray(
        [[1, 1], [3, 3]], {"x": ORIGIN[0] + np.array([250, 750]), "y": ORIGIN[1] + np.array([250, 750])}
    ).rio.write_crs(32631)
    table = SOIL.assign(
        height=height(SOIL.geometry), use=pd.Categorical(np.where(UNIT[:, 0] < 0.5, 1, 3)), year=np.arange(60) % 2
    )
    fit, layers = MODEL.condition(table, Y, table[["height", "use", "year"]]), {"use": use, "height": dem, "year": 1}
    found = geo.predict_points(fit, SOIL.to_crs(3857), layers)
    close(found["mean"], geo.predict_points(fit, table.assign(year=1))["mean"], 1e-6)
    assert found.crs == 3857 and found.index.equals(SOIL.index)
    cell = gpd.GeoSeries.from_xy([600_750], [5_600_450], crs=32631)
    close(
        geo.predict_grid(fit, BOUNDARY, 100, layers)["mean"].sel(x=600_750, y=5_600_450),
        geo.predict_points(fit, cell, layers)["mean"][0],
    )
    assert geo.predict_areas(fit, FIELDS, layers).stddev.gt(0).all()
    for hole in (dem.sel(x=slice(4.42, None)), dem.where(dem.x > 4.42, -9999).assign_attrs(nodata=-9999)):
        with pytest.raises(ValueError, match="'height' is missing in"):
            geo.predict_grid(fit, BOUNDARY, 100, layers | {"height": hole})


def fine_points(polygon, step=10):
    west, south, east, north = polygon.bounds
    x, y = np.meshgrid(np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step))
    return np.c_[x.ravel(), y.ravel()][shapely.contains_xy(polygon, x, y).ravel()]


@pytest.mark.parametrize(("solver", "tolerance"), [(ts.Exact(), 0.005), (ts.Vecchia(neighbors=6), 0.05)], ids=repr)
def test_block_kriging_agrees_with_dense_algebra(solver, tolerance):
    fit = MODEL.condition(SOIL, SOIL.zinc, SOIL[["height"]], prior=ref.PRIOR, solver=solver)
    found = geo.predict_areas(
        fit, FIELDS.to_frame("geometry").assign(height=[0.5, -1]).to_crs(4326), level=0.9, thresholds=[0]
    )
    assert list(found.index) == ["a", "b"] and found.crs == 4326
    for (_, row), polygon, height in zip(found.iterrows(), FIELDS, [0.5, -1], strict=True):
        m = len(points := fine_points(polygon))
        design = np.tile([1, height], (m, 1))
        df, loc, scale, _ = ref.lemma(
            COORDS, Y, ref.with_ones(X), points, design, lambda a, b: ref.matern(a, b, 0.005, 1.5), 0.1
        )
        weights = np.r_[1, height, np.full(m, 1 / m), np.zeros(m)]
        exact = ts.StudentTMixture(1, df, weights @ loc, np.sqrt(weights @ scale @ weights))
        close(
            row[["mean", "lower", "upper", "above_0"]].astype(float),
            [exact.mean, *exact.interval(0.9), 1 - exact.cdf(0)],
            tolerance,
        )
        close(row.stddev / exact.stddev.item(), 1, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lognormal", "boxcox", "hurdle", "poisson", "binomial", "local"])
def test_other_averages_agree_with_joint_draws_of_the_outcome(name):
    """Over so many points the noise averages away, and leaves the response."""
    y = Y - 2 * X[:, 0]
    options = ref.outcomes(y).get(name, {"y": y * np.exp(3 * UNIT[:, 0])})
    fit = ts.fit(SOIL, **options)
    sizes = {key: 100 for key in ("trials", "exposure") if key in options}
    found = geo.predict_areas(fit, FIELDS[1:], num_draws=4000).iloc[0]
    draws = fit.sample(4000, fine_points(FIELDS["b"]), seed=1, **sizes).outcome.mean(1).numpy() / (100 if sizes else 1)
    close(
        (found[["mean", "lower", "upper"]].to_numpy(float) - [draws.mean(), *np.quantile(draws, [0.025, 0.975])])
        / draws.std(),
        0,
        0.35,
    )
    close(found.stddev / draws.std(), 1, 0.07)


def test_times_several_outcomes_and_awkward_polygons():
    days = np.datetime64("2024-01-01") + np.arange(60) % 3
    fit = ts.fit(SOIL, SOIL[["zinc", "height"]], time=days, local_sill=False)
    sliver, point = shapely.LineString(COORDS[:2]).buffer(0.01), shapely.Point(COORDS[0]).buffer(0.01)
    found = geo.predict_areas(fit, [point, sliver, BOUNDARY[0], FIELDS.union_all()], time=days[:4])
    close(
        found.loc[0, ["zinc_stddev", "height_stddev"]].astype(float),
        fit.predict(COORDS[:1], time=days[0], target="signal").stddev[0],
        1e-3,
    )
    assert found.drop(columns="geometry").notna().all(axis=None) and found.crs == 32631
    assert "height_quantile_0.5" in geo.predict_grid(fit, BOUNDARY, 200, time=days[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(SOIL.buffer(1)), r"takes points, but has a Polygon \(rows 0, 1"),
        (
            lambda fit: fit.predict(gpd.GeoSeries([shapely.Point(0, 0), shapely.Point(), None], crs=32631)),
            r"empty geometries \(rows 1, 2",
        ),
        (lambda fit: fit.predict(gpd.GeoSeries.from_xy(*COORDS.T)), "has no CRS"),
        (lambda fit: fit.predict(SOIL.set_crs(4326, allow_override=True)), "cannot be taken from WGS 84"),
        (lambda fit: ts.fit(SOIL, Y, lonlat=True), "takes degrees, but the points are in"),
        (lambda fit: geo.predict_points(fit, COORDS), "GeoSeries"),
        (lambda fit: geo.predict_points(ts.fit(Y, Y), SOIL), "two coordinates"),
        (lambda fit: geo.predict_areas(fit, SOIL), "not polygons"),
        (lambda fit: geo.predict_areas(fit, [shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])]), "make_valid"),
        (lambda fit: geo.predict_areas(fit, COORDS), "must be polygons"),
        (lambda fit: geo.predict_areas(fit, FIELDS, level=95), "level must be"),
        (lambda fit: geo.predict_areas(fit, FIELDS, X[:3]), "3 rows, but there are 2 areas"),
        (lambda fit: geo.predict_grid(fit, BOUNDARY, 5000), "too wide .* in m"),
        (lambda fit: geo.predict_grid(fit, [shapely.box(x, x, x + 0.1, x + 0.1) for x in (0, 1000)], 2), "too wide"),
        (lambda fit: geo.predict_grid(fit, BOUNDARY, 0.001), "GiB"),
        (lambda fit: geo.predict_grid(fit, (1, 0, 0, 1), 0.1), "west, south, east, north"),
        (lambda fit: geo.predict_grid(fit, BOUNDARY, 50, {"h": X}), "DataArray or one value"),
    ],
)
def test_bad_geometry_is_refused(stack, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(stack)
