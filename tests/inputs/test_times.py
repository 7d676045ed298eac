import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference as ref
import torch
from reference import close, same

import torchstack as ts

COORDS, Y, _ = ref.field(30)
DAYS = np.arange(30) % 6 * 2
DATES = np.datetime64("2024-03-25") + DAYS  # across the change to summer time
ZONED = pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
MODEL = ts.ConjugateGP(ts.Matern(0.5, decay=3, active_dims=[0, 1]) * ts.Matern(1.5, decay=0.3, active_dims=[2]), 0.2)
FORMS = {
    "tensor": torch.tensor(DAYS),
    "column": DAYS[:, None] + 1e9,
    "days": DATES,
    "nanoseconds": DATES.astype("M8[ns]"),
    "dates": DATES.tolist(),
    "series": pd.Series(DATES),
    "frame": pd.DataFrame({"when": DATES}),
    "index": pd.DatetimeIndex(ZONED),
    "zoned": ZONED,
    "timestamps": list(ZONED),
    "polars": pl.Series(DATES),
    "polars zoned": pl.Series(DATES.astype("M8[us]")).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
    "durations": pd.Series(DATES - DATES[0]),
    "timedeltas": [dt.timedelta(int(day)) for day in DAYS],
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_time_is_a_last_column_of_days(name, tmp_path):
    MODEL.condition(COORDS, Y, time=FORMS[name]).save(tmp_path / "stack")
    fit, plain = ts.load(tmp_path / "stack", candidates=[MODEL]), MODEL.condition(np.c_[COORDS, DAYS], Y)
    same(fit.predict(COORDS + 0.1, time=FORMS[name]), plain.predict(np.c_[COORDS + 0.1, DAYS]))


def test_one_time_serves_all_targets_in_any_zone():
    expected = MODEL.condition(COORDS, Y, time=DAYS).predict(COORDS, time=7.5)
    same(
        MODEL.condition(COORDS, Y, time=ZONED).predict(
            COORDS, time=pd.Timestamp("2024-04-01 08:00", tz="America/New_York")
        ),
        expected,
    )
    for time in (np.datetime64("2024-04-01T12"), dt.datetime(2024, 4, 1, 12)):
        same(MODEL.condition(COORDS, Y, time=DATES).predict(COORDS, time=time), expected)


@pytest.mark.parametrize("stations", [10, 30])
def test_folds_cut_time_too_in_any_unit(stations):
    coords, time = COORDS[np.arange(30) % stations], np.arange(30) // 10 + np.arange(30) * 0.013
    for unit, origin in ((86_400, 1.7e9), (1 / 365.25, 2024)):
        close(ts.block_folds(coords, 8, time=time * unit + origin), ts.block_folds(coords, 8, time=time))
        folds = (
            ts.gap_folds(coords, coords[:5], time=time * a + b, target_time=4 * a + b)
            for a, b in ((1, 0), (unit, origin))
        )
        close(*folds)
    assert len(set(ts.block_folds(0 * coords, 2, time=time)[:15].tolist())) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ts.fit(pd.DataFrame({"x": Y, "day": DATES}), Y),
            "column 'day' holds dates or times; pass them as time=",
        ),
        (lambda: ts.fit([[1, day] for day in DATES.tolist()], Y), "pass them as time="),
        (lambda: ts.fit(COORDS, Y, time=DATES.astype(str)), "holds '2024-03-25'; convert it"),
        (lambda: ts.fit(COORDS, Y, time=ZONED.mask(np.arange(30) == 4)), r"1 missing value \(row 4"),
        (lambda: ts.fit(COORDS, Y, time=[None, *DATES.tolist()[1:]]), r"1 missing value \(row 0"),
        (lambda: ts.fit(COORDS, Y, time=[dt.datetime(2024, 1, 1), *ZONED[1:]]), "mixes dates"),
        (lambda: ts.fit(COORDS, Y, time=DAYS[:9]), r"shape \[9\], but there are 30"),
        (lambda: ts.fit(COORDS, pd.Series(Y), time=ZONED[::-1]), "indexes of y and time"),
        (
            lambda: MODEL.condition(COORDS, Y, time=ZONED).predict(COORDS, time=DATES),
            "without a time zone, but .* with",
        ),
        (lambda: MODEL.condition(COORDS, Y, time=DATES).predict(COORDS, time=3), "holds numbers, but"),
        (lambda: MODEL.condition(COORDS, Y, time=DATES).sample(1, COORDS), "time is needed"),
        (lambda: MODEL.condition(np.c_[COORDS, DAYS], Y).predict(np.c_[COORDS, DAYS], time=3), "has no times"),
        (lambda: ts.gap_folds(COORDS, COORDS, time=DAYS), "target_time is needed"),
    ],
)
def test_bad_times_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
