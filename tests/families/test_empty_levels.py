"""No result may depend on which level of a factor is the reference."""

import numpy as np
import pandas as pd
import pytest
from reference import close, same

import torchstack as ts

RNG = np.random.default_rng(0)
SITES, YEARS = RNG.random((200, 2)), np.arange(2015, 2020).repeat(40)
AMOUNTS = np.exp(1 + (YEARS - 2017) / 2 + np.sin(4 * SITES[:, 0]) / 2 + 0.4 * RNG.normal(size=200))
GIVEN = ts.grid(decay=4, nu=0.5, noise_ratio=0.5, sill=0.3)


def table(first):
    return pd.DataFrame({"year": pd.Categorical(YEARS, np.roll(np.arange(2015, 2020), 2015 - first))})


@pytest.mark.parametrize("family", ["hurdle", "poisson", "binomial"])
@pytest.mark.parametrize("empty", [[2015], [2015, 2018]], ids=str)
def test_years_without_a_catch_are_predicted_alike_under_any_reference(family, empty):
    catch = AMOUNTS * ~np.isin(YEARS, empty) * (np.arange(200) % 4 > 0)
    y = {"hurdle": catch, "poisson": catch.round(), "binomial": catch > 0}[family]
    found = [ts.fit(SITES, y, table(x), family=family, candidates=GIVEN).predict(SITES, table(x)) for x in (2015, 2017)]
    close(found[0].mean / found[1].mean, np.ones(200), 1e-3)
    assert found[0].mean[:40].mean() < 0.1 * y[40:].mean()


def test_a_level_without_amounts_gets_the_mean_effect_of_the_others():
    stack = ts.fit(SITES, AMOUNTS * (YEARS > 2015), table(2015), family="hurdle", candidates=GIVEN)
    signal = stack.predict(np.full((5, 2), 0.5), table(2015)[::40], target="signal")
    close(signal.mean[0], signal.mean[1:].mean())
    assert signal.stddev[1:].max() < signal.stddev[0] < 1


def test_a_fold_that_holds_a_whole_level_gets_a_useful_interval_under_any_reference():
    found = [ts.fit(SITES, np.log(AMOUNTS), table(x), candidates=GIVEN).validate(YEARS) for x in (2015, 2017)]
    same(*found, 1e-3)
    assert found[0].stddev.max() < 1
