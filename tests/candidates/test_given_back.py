"""A candidate is whole, so giving it back to a fit gives the same model."""

import pickle

import numpy as np
import pytest
import reference as ref
from reference import close, same

import torchstack as ts

COORDS, Y, _ = ref.field(90)
RNG = np.random.default_rng(0)
X, NEW, NEW_X = RNG.normal(size=(90, 5)), RNG.random((20, 2)), RNG.normal(size=(20, 5))
Y = Y + np.tanh(2 * X[:, 0])
CASES = {
    "shrunk by default": {},
    "flexible": {"trend": "flexible"},
    "terms": {"terms": [ts.Smooth(0), ts.Varying(1)], "trend": "linear"},
    "stations": {"coords": COORDS[np.arange(90) % 30]},
    "means": {"method": "means", "trend": "linear"},
    "boxcox": ref.outcomes(Y)["boxcox"],
}


@pytest.mark.parametrize("case", CASES)
def test_a_fits_own_candidates_give_its_own_map(case, tmp_path):
    options = {"coords": COORDS, "y": Y, "X": X} | CASES[case]
    first = ts.fit(**options)
    first.save(tmp_path / "stack")
    proposals = ts.propose(**{name: x for name, x in options.items() if name != "method"})
    stored = ts.load(tmp_path / "stack").candidates, pickle.loads(pickle.dumps(first.candidates))
    for candidates in (first.candidates, proposals, *stored):
        again = ts.fit(**options | {"trend": None}, candidates=candidates)
        same(again.predict(NEW, NEW_X), first.predict(NEW, NEW_X))


@pytest.mark.parametrize("family", ["poisson", "binomial", "negbin", "gamma", "student", "censored"])
def test_an_iterated_family_finds_the_same_map_within_its_tolerance(family):
    options = {"coords": COORDS, "X": X[:, :1]} | ref.outcomes(Y)[family]
    first = ts.fit(**options)
    fits = first, ts.fit(**options, candidates=first.candidates)
    old, new = (fit.predict(NEW, NEW_X[:, :1], target="signal") for fit in fits)
    close((new.mean - old.mean) / old.stddev, 0, 0.05)
    close(new.stddev / old.stddev, 1, 0.05)


def test_new_rows_keep_the_model_and_other_columns_get_a_new_trend():
    first = ts.fit(COORDS[:85], Y[:85], X[:85], trend="flexible")
    later = ts.fit(COORDS, Y, X, candidates=first.candidates)
    assert "Trend: flexible" in str(later) and str(later.candidates) == str(first.candidates)
    fewer = ts.fit(COORDS, Y, X[:, :2], candidates=first.candidates)
    assert ts.metrics.rmse(fewer.held_out, Y) < 1.1 * ts.metrics.rmse(later.held_out, Y)
    assert "Trend: linear" in str(ts.fit(COORDS, Y, X, candidates=first.candidates, trend="linear"))
