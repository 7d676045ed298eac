import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from pyproj import Geod
from reference import close

import torchstack as ts
from torchstack.kernels import TwoScale

COORDS, Y, X = ref.field(40)


def test_the_range_azimuth_and_ratio_are_those_at_which_the_correlation_falls():
    along, across = np.array([np.sin(np.radians(30)), np.cos(np.radians(30))]), np.array([np.cos(np.radians(30)), -0.5])
    short = ts.Matern(1.5, decay=20, anisotropy=np.c_[along / 3, across])
    for kernel in (short, TwoScale(short, 4, 0.6)):
        row = ts.ConjugateGP(kernel, 0.25).condition(COORDS, Y).tables()["candidates"].iloc[0]
        close([row.azimuth, row.ratio, row["nugget share"]], [30, 3, 0.2])
        ends = torch.tensor(np.array([row.range * along, row.range / 3 * across]))
        close(kernel(0 * ends, ends, diag=True), 0.05)
    close(row["short range"], 3 * short.effective_range)


def test_with_lonlat_they_are_on_the_ground():
    rng = np.random.default_rng(0)
    kernel = ts.Matern(0.5, effective_range=2, anisotropy=rng.normal(size=(3, 3)))
    fit = ts.ConjugateGP(kernel, 0.1).condition([-100, 55] + (COORDS - COORDS.mean(0)) / 100, Y, lonlat=True)
    row, azimuths = fit.tables()["candidates"].iloc[0], np.arange(0, 180, 0.25)
    ends = Geod(a=6371008.8, b=6371008.8).fwd(np.full(720, -100), np.full(720, 55), azimuths, np.ones(720))[:2]
    points = fit.problem.data.schema.read_coords(np.r_[[[-100, 55]], np.column_stack(ends)])
    ranges = 0.001 * np.log(0.05) / kernel(points[:1], points[1:]).to_dense().log()[0].numpy()
    close(
        [row.range, row.ratio, row.azimuth],
        [ranges.max(), ranges.max() / ranges.min(), azimuths[ranges.argmax()]],
        0.005,
    )
    assert "range (km)" in str(fit) and f"{row.ratio:.1f}:1" in str(fit)


def test_the_tables_hold_the_stacks_numbers_and_the_summary_leads_with_the_readable_ones():
    frame = pd.DataFrame({"soil": ["sand", "clay", "loam", "clay"] * 10, "sill": X[:, 0]})
    stack = ts.fit(COORDS, pd.Series(Y, name="zinc"), frame, candidates=ref.small_grid())
    tables, text = stack.tables(), str(stack)
    close(tables["candidates"].weight, stack.weights[tables["candidates"].index.tolist()])
    close(tables["coefficients"]["mean"], [*stack.coefficients.mean, stack.sill.mean, stack.nugget.mean])
    close(tables["validation"].loc["zinc", "RMSE"], ts.metrics.rmse(stack.held_out, Y))
    assert tables["coefficients"].reference["soil[sand]"] == "clay"
    assert text.index("nugget share") < text.index("reference") < text.index("gap") < text.index("decay=")


def test_several_outcomes_and_nuts_have_tables_of_their_own():
    stack = ts.fit(COORDS, np.c_[Y, X], time=np.arange(40) % 3)
    close(stack.tables()["correlation"], stack.correlation)
    assert "time range" in stack.tables()["candidates"] and len(stack.tables()["validation"]) == 2
    with pytest.warns(UserWarning):  # the chain is far too short
        result = ts.mcmc.fit(COORDS, Y, nu=0.5, num_samples=5, warmup_steps=0, num_chains=1)
    close(result.tables()["draws"].loc["range", "median"], -np.log(0.05) / result.draws["decay"].median())
