"""Types that other packages give, each against the plain input that it stands for."""

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference as ref
from reference import close, same

import torchstack as ts

COORDS, Y, X = ref.field(40)
GIVEN = {"candidates": ref.small_grid()[:1]}
COUNTS = {"family": "binomial", "candidates": ts.grid(decay=3, nu=0.5, noise_ratio=1, sill=1)}
TRIALS = np.arange(40) * 7 + 10


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_proportion_times_its_trials_is_a_whole_count(dtype):
    whole = np.random.default_rng(0).binomial(TRIALS, 0.3)
    near, trials = (whole / TRIALS).astype(dtype) * TRIALS, (TRIALS / 49).astype(dtype) * np.float64(49)
    assert (near != whole).any() and (trials != TRIALS).any()
    same(
        ts.fit(COORDS, near, trials=trials, **COUNTS).held_out, ts.fit(COORDS, whole, trials=TRIALS, **COUNTS).held_out
    )
    held_out = ts.fit(COORDS, whole, trials=TRIALS, **COUNTS).held_out
    close(
        [held_out.log_prob(near).sum(), held_out.cdf(near).sum()],
        [held_out.log_prob(whole).sum(), held_out.cdf(whole).sum()],
    )
    with pytest.raises(ValueError, match="fractional counts"):
        ts.fit(COORDS, whole + 0.001, trials=TRIALS, **COUNTS)


def test_numpys_booleans_are_options_and_can_be_saved(tmp_path):
    options = {"lonlat": True, "intercept": False, "local_sill": True, "progress": False}
    ts.fit(COORDS, Y, X, **GIVEN, **{name: np.bool_(x) for name, x in options.items()}).save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").held_out, ts.fit(COORDS, Y, X, **GIVEN, **options).held_out)


@pytest.mark.parametrize("width", [1, 60])
def test_polars_integers_of_128_bits_are_numbers(width):
    table = np.random.default_rng(0).integers(9, size=(40, width))
    wide, labels = pl.DataFrame(table).cast(pl.Int128), pl.Series(TRIALS % 3, dtype=pl.Int128)
    found = ts.fit(COORDS, wide[:, 0] + labels, wide, time=labels, folds=labels, trend="shrunk", **GIVEN)
    expected = ts.fit(
        COORDS, table[:, 0] + TRIALS % 3, table, time=TRIALS % 3, folds=TRIALS % 3, trend="shrunk", **GIVEN
    )
    same(found.held_out, expected.held_out)


MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")


@pytest.mark.parametrize(
    ("time", "plain"),
    [
        (range(40), np.arange(40)),
        (MONTHS.to_period("M"), MONTHS),
        (pd.Series(MONTHS.to_period("M")), MONTHS),
        ([cftime.DatetimeNoLeap(x.year, x.month, 1) for x in MONTHS], MONTHS),
        ([cftime.DatetimeGregorian(x.year, x.month, 1, 6) for x in MONTHS], MONTHS + pd.Timedelta("6h")),
    ],
    ids=["range", "periods", "a series of periods", "no leap years", "standard"],
)
def test_ranges_periods_and_cftime_dates_are_times(time, plain):
    stack = ts.fit(COORDS, Y, time=time, **GIVEN)
    same(stack.predict(COORDS, time=time[3]), ts.fit(COORDS, Y, time=plain, **GIVEN).predict(COORDS, time=plain[3]))


def test_the_days_of_a_360_day_year_are_evenly_spread_over_ours():
    days = cftime.num2date(np.arange(40, 80), "days since 2021-01-01", "360_day")  # with February 30
    close(ts.fit(COORDS, Y, time=days, **GIVEN).data.sites.coords[:, 2], np.arange(40) * 365 / 360)


def test_a_warning_reaches_code_that_has_no_module():
    with pytest.warns(UserWarning, match="collinear"):
        eval("fit(*data, **options)", {"fit": ts.fit, "data": (COORDS, Y, np.ones(40)), "options": GIVEN})
