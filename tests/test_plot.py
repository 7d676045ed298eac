import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import close
from scipy import integrate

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


def test_the_semivariogram_draws_the_models_formula():
    fit = ts.ConjugateGP(ts.Matern(0.5, decay=4), 0.2).condition(COORDS, Y, X)
    lags, curve = plot.semivariogram(fit).lines[1].get_data()
    close(curve, fit.sill.mean.item() * (1.2 - np.exp(-4 * lags)))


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
