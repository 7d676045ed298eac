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


@pytest.mark.parametrize("when", [{}, {"time": np.arange(90) % 3}], ids=["map", "times"])
def test_a_hurdles_own_candidates_give_its_own_map(when):
    rng = np.random.default_rng(1)
    amounts = np.exp(Y / 3 + 0.5 * rng.normal(size=90)) * rng.gamma(3, size=90) * (rng.random(90) < 0.8)
    first = ts.fit(COORDS, amounts, X[:, :1], family="hurdle", **when)
    again = ts.fit(COORDS, amounts, X[:, :1], family="hurdle", candidates=first.candidates, **when)
    close(again.held_out.mean / first.held_out.mean, 1, 0.01)
    later = ts.fit(COORDS, amounts**1.2, X[:, :1], family="hurdle", candidates=first.candidates, **when)
    assert set(map(repr, later.candidates)) & set(map(repr, first.candidates))


def test_a_kernel_with_covariates_gets_another_trend_and_is_validated():
    noise = 0.1 * np.random.default_rng(1).normal(size=90)
    y = np.sin(4 * COORDS[:, 0]) + np.tanh(2 * X[:, 0]) + 2 * COORDS[:, 1] * X[:, 1] + noise
    first = ts.fit(COORDS, y, X[:, :2], varying=[1], trend="shrunk")
    bare = ts.fit(COORDS, y, X[:, :2], varying=[1], trend="shrunk", candidates=ref.as_users(first.candidates))
    close((bare.held_out.mean - first.held_out.mean).std() / first.held_out.stddev.mean(), 0, 0.2)
    curved = ts.fit(COORDS, y, X[:, :3], varying=[1], trend="flexible", candidates=first.candidates)
    assert ts.metrics.rmse(curved.validate(5), y) < 0.8 * ts.metrics.rmse(first.validate(5), y)


def test_the_trend_is_not_lost_beside_a_further_candidate_or_without_terms():
    flexible, smooth = (ts.fit(COORDS, Y, X[:, :2], **x) for x in ({"trend": "flexible"}, {"terms": [ts.Smooth(0)]}))
    assert "Trend: flexible" in str(ts.fit(COORDS, Y, X[:, :2], candidates=[*flexible.candidates, *ref.small_grid()]))
    same(ts.fit(COORDS, Y, X[:, :2], candidates=smooth.candidates).held_out, smooth.held_out)
    assert "smooth" not in str(ts.fit(COORDS, Y, X[:, :2], candidates=smooth.candidates, terms=[]).tables()["terms"])


@pytest.mark.parametrize("options", [{"time": np.arange(90) % 3}, {"lonlat": True}])
def test_an_anisotropy_for_other_columns_is_refused(options):
    model = ts.ConjugateGP(ts.Matern(0.5, decay=3, anisotropy=[[1, 0], [0, 2]]), 0.1)
    with pytest.raises(ValueError, match="candidate 0 does not accept coords with 3 columns.*anisotropy is for 2"):
        ts.fit(COORDS, Y, candidates=[model], **options)
