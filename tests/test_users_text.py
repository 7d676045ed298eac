"""Names from users' data stay text in files, figures and exports."""

import arviz as az
import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import xarray as xr
from reference import close

import torchstack as ts

COORDS, Y, X = ref.field(40)
MATHS = "$ a % b $"


def test_layers_keep_their_names_in_memory_and_in_files_as_far_as_those_allow(tmp_path):
    outcomes = pd.DataFrame({"Zn (mg/kg)": Y, MATHS: X[:, 0], "Zn (mg_kg)": Y * X[:, 0]})
    layers = ts.geo.predict_grid(ts.fit(COORDS, outcomes), (0, 0, 1, 1), 0.25, quantiles=[])
    names = [f"{outcome}_{layer}" for outcome in outcomes for layer in ("mean", "stddev")]
    assert list(layers) == names
    layers.isel(x=slice(3)).to_netcdf(tmp_path / "map.nc")
    with netCDF4.Dataset(tmp_path / "map.nc") as file:
        stored = {x.long_name: x[:].data for x in file.get_variables_by_attributes(long_name=lambda x: x in names)}
    close([stored[name] for name in names], layers.to_dataarray()[..., :3])
    layers.to_zarr(tmp_path / "map.zarr", consolidated=False)
    assert {x.attrs.get("long_name") for x in xr.open_zarr(tmp_path / "map.zarr", consolidated=False).values()} >= set(
        names
    )
    layers.rio.to_raster(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert list(file.descriptions) == names


FIGURES = {
    "mean": lambda fit, coords: ts.plot.mean(coords, fit.held_out),
    "stddev": lambda fit, coords: ts.plot.stddev(coords, fit.held_out),
    "field": lambda fit, coords: ts.plot.field(coords, pd.Series(Y, name=MATHS)),
    "intervals": lambda fit, coords: ts.plot.intervals(fit.held_out, Y),
    "calibration": lambda fit, coords: ts.plot.calibration(fit.held_out, Y),
    "density": lambda fit, coords: ts.plot.density(fit, f"x {MATHS}"),
    "effects": lambda fit, coords: ts.plot.effects(fit),
    "semivariogram": lambda fit, coords: ts.plot.semivariogram(fit),
}


@pytest.mark.parametrize("name", FIGURES)
def test_figures_draw_names_as_they_are(name):
    coords = pd.DataFrame(COORDS, columns=[f"east {MATHS}", f"north {MATHS}"])
    covariates = pd.DataFrame({f"x {MATHS}": X[:, 0], "price": [MATHS, "$5 to $10"] * 20})
    FIGURES[name](ts.fit(coords, pd.Series(Y, name=MATHS), covariates, trend="linear"), coords)
    plt.gcf().canvas.draw()
    texts = [text for text in plt.gcf().findobj(plt.Text) if "$" in text.get_text()]
    assert any(MATHS in text.get_text() for text in texts) and not any(text.get_parse_math() for text in texts)


def test_a_label_that_the_caller_writes_may_be_mathematics():
    ts.plot.field(COORDS, Y, label=r"$\mu$g")
    assert plt.gcf().axes[1].yaxis.label.get_parse_math()


def test_arviz_tells_a_covariate_called_intercept_from_the_intercept():
    fit = ts.fit(COORDS, pd.Series(Y, name="intercept"), pd.DataFrame({"intercept": X[:, 0]}))
    means = az.summary(fit.to_arviz(), var_names="coefficients", kind="stats")["mean"]
    assert list(means.index) == ["coefficients[intercept]", "coefficients[intercept′]"]
    assert (np.abs(means.to_numpy(float) - fit.coefficients.mean.numpy()) < 0.2 * fit.coefficients.stddev.numpy()).all()
