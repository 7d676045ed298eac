"""Warnings about the targets' covariates. Any other warning is an error here, as in all the tests."""

import numpy as np
import pandas as pd
import pytest
import reference as ref

import torchstack as ts

COORDS, Y, _ = ref.field(60)
GIVEN = ref.small_grid()[:1]
TABLE = pd.DataFrame({"height": np.linspace(0, 3000, 60), "year": 2010 + np.arange(60) % 11})


@pytest.mark.parametrize(("column", "value"), [("height", -9999), ("height", 32767), ("height", 2e4), ("year", 25)])
def test_a_covariate_far_outside_the_data_is_named_with_its_rows(column, value):
    stack, new = ts.fit(COORDS, Y, TABLE, candidates=GIVEN), TABLE.copy()
    new.loc[[7, 9], column] = value
    for call in (stack.predict, lambda *sites: stack.sample(2, *sites)):
        expect = pytest.raises if value in (-9999, 32767) else pytest.warns  # a no-data code is refused
        with expect(
            (ValueError if expect is pytest.raises else UserWarning),
            match=rf"'{column}' holds .*{value:g} \(rows 7, 9\)",
        ):
            call(COORDS, new)


def test_a_whole_layer_in_other_units_is_named():
    metres = TABLE.assign(height=np.linspace(5, 10, 60))
    with pytest.warns(UserWarning, match="'height' holds 32.8 .* from 5 to 10; .* other units"):
        ts.fit(COORDS, Y, metres, candidates=GIVEN).predict(COORDS, metres.assign(height=3.28 * metres.height))


def test_a_forecast_or_a_somewhat_higher_peak_is_no_cause_for_a_warning():
    stack = ts.fit(COORDS, Y, TABLE, candidates=GIVEN)
    assert stack.predict(COORDS, TABLE.assign(year=2050, height=8000)).mean.isfinite().all()


@pytest.mark.parametrize(("known", "new"), [("Alpha", "alpha "), ("St. Ives", "St Ives"), ("AB", "\uff21\uff22")])
def test_a_new_level_that_is_an_old_one_spelt_otherwise_is_refused(known, new):
    stack = ts.fit(
        COORDS, Y, pd.DataFrame({"crew": [known, "other"] * 30}), terms=[ts.Random("crew")], candidates=GIVEN
    )
    with pytest.raises(ValueError, match=f"{new!r}, and the fit has {known!r}"):
        stack.predict(COORDS[:1], pd.DataFrame({"crew": [new]}))
    stack.predict(COORDS[:1], pd.DataFrame({"crew": ["new"]}))


@pytest.mark.parametrize("pair", [("clay", "clay."), ("Lab A", "LabA"), ("clay", "\uff43lay")])
def test_levels_that_differ_by_a_stop_or_in_width_are_two_spellings(pair):
    with pytest.warns(UserWarning, match="spell them alike"):
        ts.fit(COORDS, Y, pd.DataFrame({"soil": [*pair, "sand"] * 20}), candidates=GIVEN)
