"""Each row's response with its own effect."""

import numpy as np
import pytest
import reference as ref
from reference import array, close, same
from scipy import stats
from scipy.special import expit

import torchstack as ts

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_counts_response_is_that_of_importance_sampling(family):
    coords, y, response = RNG.random((4, 2)), np.array([0, 3, 9, 5]), np.exp if family == "poisson" else expit
    drawn = response(
        RNG.multivariate_normal(np.full(4, -1), ref.matern(coords, coords, 3, 0.5) + 0.5 * np.eye(4) + 1, 10**6)
    )
    weights = (stats.poisson(12 * drawn) if family == "poisson" else stats.binom(12, drawn)).pmf(y).prod(1)
    options = {"exposure" if family == "poisson" else "trials": 12, "prior": ts.Prior(-1.0, 1.0)}
    found = ts.fit(
        coords, y, family=family, candidates=[ts.ConjugateGP(ts.Matern(0.5, decay=3), 0.5, sill=1)], **options
    ).fitted
    mean = weights @ drawn / weights.sum()
    close(array(found.mean) / mean, 1, 0.03)
    close(array(found.stddev) / np.sqrt(weights @ (drawn - mean) ** 2 / weights.sum()), 1, 0.2)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
@pytest.mark.parametrize("expected", [3, 500])
def test_smoothed_rates_beat_the_raw_ones_and_cover_the_truth(family, expected):
    coords = RNG.random((200, 2))
    risk = 0.01 * np.exp(0.3 * np.sin(4 * coords[:, 0]) + RNG.normal(0, 0.3, 200))
    y, size = RNG.poisson(100 * expected * risk), {"trials" if family == "binomial" else "exposure": 100 * expected}
    found = ts.fit(coords, y, family=family, **size).fitted
    assert ts.metrics.mae(found, risk) < (0.7 if expected == 3 else 1.05) * np.abs(y / 100 / expected - risk).mean()
    assert ts.metrics.coverage(found, risk) > 0.88


def test_a_place_with_several_rows_lends_them_all_to_each():
    coords, level = RNG.random((30, 2)).repeat(8, 0), RNG.lognormal(1, 0.7, 30).repeat(8)
    y = RNG.poisson(level)
    assert ts.metrics.mae(ts.fit(coords, y, family="poisson").fitted, level) < 0.55 * np.abs(y - level).mean()


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "hurdle"])
def test_any_other_readings_noise_is_error(family):
    coords, y, X = ref.field(40)
    stack = ts.fit(coords, np.exp(y / 3) * (y > -1 if family == "hurdle" else 1), X, family=family, trend="linear")
    same(stack.fitted, stack.predict(coords, X, target="response"))
