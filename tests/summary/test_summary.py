import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close

import torchstack as ts
from torchstack.families import iteration
from torchstack.kernels import TwoScale
from torchstack.proposals import alternation, optimiser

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
    from pyproj import Geod

    rng = np.random.default_rng(0)
    kernel = ts.Matern(0.5, effective_range=2, anisotropy=rng.normal(size=(3, 3)))
    fit = ts.ConjugateGP(kernel, 0.1).condition([-100, 55] + (COORDS - COORDS.mean(0)) / 100, Y, lonlat=True)
    row, azimuths = fit.tables()["candidates"].iloc[0], np.arange(0, 180, 0.25)
    ends = Geod(a=6371008.8, b=6371008.8).fwd(np.full(720, -100), np.full(720, 55), azimuths, np.ones(720))[:2]
    points = fit.data.schema.read_coords(np.r_[[[-100, 55]], np.column_stack(ends)])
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


STATIONS, ROWS, DAYS = ref.field(60)[0], np.arange(60).repeat(8), np.tile(np.arange(8.0), 60)
SLOPE_OF = np.random.default_rng(1).normal(size=(480, 1))


def simulate_over_time(main):
    """Readings in which one term has a variance of 9, and the others and the noise have little."""
    over_space, over_time = ref.matern(STATIONS, STATIONS, 10, 0.5), ref.matern(DAYS[:, None], DAYS[:, None], 3, 0.5)
    over_space = over_space[np.ix_(ROWS, ROWS)]
    terms = {
        "field": over_space * over_time,
        "regional": over_time,
        "persistent": over_space,
        "varying (X0)": over_space * (SLOPE_OF @ SLOPE_OF.T),
    }
    C = 9 * terms[main] + 0.1 * terms["field"] + 0.02 * np.eye(480)
    return np.linalg.cholesky(C) @ np.random.default_rng(0).normal(size=480)


@pytest.mark.parametrize("main", ["field", "regional", "persistent", "varying (X0)"])
def test_the_summary_shows_the_main_term_with_its_variance_and_range(main):
    data, options = (
        (STATIONS[ROWS], simulate_over_time(main), SLOPE_OF),
        {"time": DAYS, "varying": [0], "trend": "linear"},
    )
    candidates = ref.as_users(ts.propose(*data, **options))
    stack = ts.fit(*data, **options, candidates=candidates, folds=ROWS, local_sill=True)
    table = stack.tables()["terms"]
    assert list(table.index) == ["field", "regional", "persistent", "station", "varying (X0)", "nugget"]
    row = table.loc[main]
    column, truth = ("time range", 1.0) if main == "regional" else ("range", 0.3)
    # One field of 60 stations or 8 days fixes neither figure to better than a factor of two or three.
    assert 3 < row.variance < 27 and truth / 3 < row[column] < 3 * truth
    assert row.variance > 0.8 * table.variance.drop("nugget").sum()  # a rough field can pass for a smooth one and noise
    (line,) = (line for line in str(stack).splitlines() if line.startswith(main))
    assert f"{row.variance:.4g}" in line and f"{row[column]:.3g}" in line


def test_the_terms_table_is_the_weighted_sum_over_the_candidates():
    models, y = ref.small_grid(), Y + 3 * np.cos(np.arange(40)) * (COORDS[:, 0] > 0.7)  # no one candidate suits it all
    stack = ts.fit(COORDS, y, X, candidates=models, terms=[ts.Varying(0, variance=0.25)])
    alone = [model.condition(COORDS, y, X, terms=[ts.Varying(0, variance=0.25)]) for model in models]
    parts = stack.weights * torch.stack([fit.sill.mean for fit in alone])
    ranges = torch.stack([model.kernel.effective_range for model in models])
    table = stack.tables()["terms"]
    assert (stack.weights > 0).sum() > 1
    close(table.variance, [parts.sum(), parts.sum() / 4, stack.nugget.mean])
    close(table["range"]["field"], (parts @ ranges.log() / parts.sum()).exp())


def test_several_outcomes_have_terms_in_their_own_units():
    stack = ts.fit(COORDS, pd.DataFrame({"g": Y, "kg": Y[::-1] / 1000}), candidates=ref.small_grid())
    close(stack.tables()["terms"].variance[["field of g", "field of kg"]], stack.sill.mean)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize(
    ("limit", "family", "message"),
    [
        ((iteration, "MOST_SWEEPS"), "poisson", "the iteration for the pseudo-data did not converge"),
        ((iteration, "MOST_SWEEPS"), "hurdle", "for the presence, the iteration for the pseudo-data did not"),
        ((iteration, "MOST_SWEEPS"), "censored boxcox", "the iteration for the pseudo-data did not converge"),
        ((iteration, "MOST_SILL_STEPS"), "censored", "the estimate of the sill did not converge"),
        ((optimiser, "MOST_STEPS"), "lognormal", "the optimiser did not converge for candidate"),
        ((alternation, "MOST_ROUNDS"), "student", "the optimiser did not converge for candidate"),
    ],
)
def test_the_summary_says_what_did_not_converge_even_after_loading(limit, family, message, monkeypatch, tmp_path):
    options = ref.outcomes(Y - 2 * X[:, 0])[family]
    assert "converge" not in str(ts.fit(COORDS, **options))
    monkeypatch.setattr(*limit, 1)
    monkeypatch.setattr(alternation, "_TOLERANCE", 0 if limit[0] is alternation else alternation._TOLERANCE)
    ts.fit(COORDS, **options).save(tmp_path / "stack")
    assert message in " ".join(str(ts.load(tmp_path / "stack")).split())


def test_a_terms_share_is_of_the_variance_that_is_expected_among_the_rows():
    for decay in (0.01, 3, 300):
        row = ts.ConjugateGP(ts.Matern(0.5, decay=decay), 0.25).condition(COORDS, Y).tables()["terms"].loc["field"]
        variation = 1 - ref.matern(COORDS, COORDS, decay, 0.5).mean()
        close(row.share, variation / (variation + 0.25), 0.005)  # from 2,000 random pairs


def test_the_short_range_is_that_of_the_shorter_part():
    kernel = TwoScale(ts.Matern(1.5, effective_range=2.0), 6.0, 0.5)
    (row,) = ts.ConjugateGP(kernel, 0.1).condition(COORDS, Y).tables()["candidates"].to_dict("records")
    close(row["short range"], -np.log(0.05) / 6)
    assert row["short range"] < row["range"] < 2
