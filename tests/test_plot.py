import re

import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import close
from scipy import integrate
from scipy.spatial.distance import pdist

import torchstack as ts
from torchstack import plot

COORDS, Y, X = ref.field(60)
FRAME = pd.DataFrame(np.c_[COORDS, Y, X], columns=["east", "north", "zinc", "height"])


@pytest.fixture(scope="module")
def stack():
    return ts.fit(FRAME[["east", "north"]], FRAME.zinc, FRAME[["height"]], candidates=ref.small_grid())


def test_maps_show_the_values_under_the_users_names(stack):
    prediction = stack.predict(FRAME, FRAME)
    for draw, values in ((plot.mean, prediction.mean), (plot.stddev, prediction.stddev)):
        ax = draw(FRAME[["east", "north"]], prediction)
        close(ax.collections[0].get_array(), values)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "north") and "zinc" in ax.figure.axes[1].get_ylabel()
    with pytest.raises(ValueError, match=r"\[60, 2\] and \[3\]"):
        plot.field(COORDS, [1, 2, 3])


def test_a_grid_is_drawn_as_cells_with_north_up():
    cells, given = np.indices((8, 6)).reshape(2, -1).T[:-1], plot.plt.subplots()[1]
    assert plot.field(cells, cells @ [1, 10], ax=given) is given
    image = given.collections[0].get_array()
    assert image[2, 3] == 23 and image.mask[5, 7]


def points_and_curve(ax):
    return (
        next(line for line in ax.lines if line.get_label().startswith(x)).get_data() for x in ("resid", "the stack")
    )


def test_the_semivariogram_is_the_mean_over_pairs_and_its_curve_is_what_the_model_expects_of_it():
    X, residuals = COORDS, np.eye(60) - ref.with_ones(COORDS) @ np.linalg.pinv(ref.with_ones(COORDS))
    fit = ts.ConjugateGP(ts.Matern(0.5, decay=0.5), 0.02, sill=3).condition(COORDS, Y, X)
    ax = plot.semivariogram(fit)
    (lags, points), (_, curve) = points_and_curve(ax)
    close(plot.semivariogram(COORDS, Y, X).lines[0].get_ydata(), points)
    fields = np.linalg.cholesky(3 * (ref.matern(COORDS, COORDS, 0.5, 0.5) + 0.02 * np.eye(60)))
    fields = residuals @ np.c_[Y, fields @ np.random.default_rng(0).normal(size=(60, 5000))]
    (first, second), distance = np.triu_indices(60, 1), pdist(COORDS)
    counts = [int(text.get_text()) for text in ax.texts]
    start = next(k for k in range(60) if np.isclose(np.sort(distance)[k : k + counts[0]].mean(), lags[0]))
    groups = np.split(np.argsort(distance)[start : start + sum(counts)], np.cumsum(counts)[:-1])
    halves = np.array([np.square(fields[first[pairs]] - fields[second[pairs]]).mean(0) / 2 for pairs in groups])
    close(points, halves[:, 0])
    close(curve / halves[:, 1:].mean(1), 1, 0.02)
    assert curve[-1] < 0.6 * 3 * (1.02 - np.exp(-0.5 * lags[-1]))  # the kernel's own formula
    band = ax.collections[0].get_paths()[0].vertices
    close(np.sort(band[band[:, 0] == lags[5], 1]) / np.quantile(halves[5, 1:], [0.025, 0.975]), 1, 0.1)


def test_directions_are_azimuths_and_a_faint_candidate_does_not_set_the_scale(stack):
    north, east = plot.semivariogram(COORDS, COORDS[:, 0], directions=[0, 90]).lines
    assert north.get_label() == "residuals at 0°" and north.get_ydata()[-1] < east.get_ydata()[-1] / 3
    ax = plot.semivariogram(stack)
    assert ax.get_ylim()[1] < 1.15 * max(values.max() for _, values in points_and_curve(ax))
    with pytest.raises(ValueError, match="either a fit alone"):
        plot.semivariogram(stack, Y)


@pytest.mark.parametrize("stretch", [[4, 1], [1, 4]])
def test_a_map_shows_sites_and_a_boundary_in_its_crs_and_its_bar_is_as_tall(stretch):
    import geopandas as gpd

    points = gpd.GeoSeries.from_xy(*(1000 * COORDS * stretch + [5e5, 5.6e6]).T, crs=32631)
    outline = gpd.GeoSeries([points.union_all().convex_hull], crs=32631)
    ax = plot.field(points, Y, sites=points.to_crs(4326), boundary=outline.to_crs(3857))
    close(ax.collections[1].get_offsets(), points.get_coordinates())
    close(ax.lines[0].get_xydata(), outline.get_coordinates())
    assert [text.get_text() for text in ax.get_legend().texts] == ["sites", "boundary"]
    ax.figure.canvas.draw()
    close(ax.figure.axes[1].get_window_extent().intervaly, ax.get_window_extent().intervaly, 1e-3)


def test_every_mark_is_in_a_legend_and_the_weights_have_readable_labels(stack):
    calibration = plot.calibration(stack.held_out, Y, ax=plot.calibration(stack.held_out, Y), label="again")
    for ax, count in ((plot.intervals(stack.held_out, Y), 3), (calibration, 4), (plot.semivariogram(stack), 4)):
        assert len(ax.get_legend().texts) == count
    band = calibration.collections[0].get_paths()[0].vertices
    close(np.sort(band[band[:, 0] == 0.5, 1]), [22 / 60, 38 / 60])
    assert re.fullmatch(
        r"(exponential|Matérn 1.25)\nrange [\d.]+, nugget \d+%", plot.weights(stack).get_yticklabels()[0].get_text()
    )


def test_density_draws_what_nuts_sampled(stack):
    with pytest.warns(UserWarning):  # the chain is far too short
        result = ts.mcmc.fit(COORDS, Y, X, num_samples=10, warmup_steps=0, num_chains=1)
    for parameter in ("decay", "nu"):
        x, height = plot.density(result, parameter).lines[0].get_data()
        assert x.min() == result.draws[parameter].min() and 0.85 < integrate.trapezoid(height, x) <= 1 + 1e-9
    with pytest.raises(ValueError, match="only where mcmc.fit sampled it"):
        plot.density(stack, "decay")


def test_weights_intervals_and_calibration_show_the_stacks_numbers(stack):
    close(
        [bar.get_width() for bar in plot.weights(stack).patches],
        sorted(stack.weights[stack.weights > 0.001], reverse=True),
    )
    coverage = ts.metrics.coverage(stack.held_out, Y, level=0.8)
    assert plot.intervals(stack.held_out, Y, level=0.8).get_title() == f"80% intervals cover {coverage:.1%}"
    close(plot.calibration(stack.held_out, Y, label="stack").lines[0].get_ydata()[80], coverage)


@pytest.mark.parametrize("parameter", ["sill", "nugget", "height"])
def test_densities_integrate_to_one(stack, parameter):
    x, density = plot.density(stack, parameter, truth=1).lines[0].get_data()
    close(integrate.trapezoid(density, x), 0.995, 1e-3)


def test_one_of_several_outcomes_is_drawn_as_it_would_be_alone():
    model, both = ts.ConjugateGP(ts.Matern(0.5, decay=3), 0.1), FRAME[["zinc"]].assign(lead=30 * np.sin(Y))
    together, alone = model.condition(COORDS, both, X), model.condition(COORDS, both.lead, X)
    for outcome in ("lead", 1):
        ax = plot.semivariogram(together, outcome=outcome)
        close(list(points_and_curve(ax)), list(points_and_curve(plot.semivariogram(alone))))
        curves = (plot.effects(together, outcome=outcome)[0], plot.effects(alone)[0])
        close(*(panel.lines[1].get_ydata() for panel in curves))
        assert "lead" in ax.get_ylabel() and "lead" in curves[0].get_ylabel()
    for outcome in (None, "copper", 2, True):
        with pytest.raises(ValueError, match="pass outcome= with a name or position from.*lead"):
            plot.effects(together, outcome=outcome)
    with pytest.raises(ValueError, match="this has one"):
        plot.semivariogram(alone, outcome=0)


def test_a_cokriged_outcome_has_the_semivariogram_of_its_own_rows_and_in_its_own_units():
    lead = np.where(np.arange(60) % 3 > 0, 100 * (Y - 2 * X[:, 0]), np.nan)
    ax, measured = plot.semivariogram(ts.fit(COORDS, np.c_[Y, lead], gaps=True), outcome=1), np.isfinite(lead)
    (_, points), (_, curve) = points_and_curve(ax)
    close(points, plot.semivariogram(COORDS[measured], lead[measured]).lines[0].get_ydata())
    assert 0.5 < curve.mean() / points.mean() < 2
