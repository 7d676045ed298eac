import numpy as np
import pytest
from reference import close, same
from scipy import special

import torchstack as ts

RNG = np.random.default_rng(0)
COORDS = RNG.random((420, 2))
FIELD, SEEN, NEW = np.sin(5 * COORDS[:, 0]) * np.cos(4 * COORDS[:, 1]), slice(120), slice(120, None)
CASES = {  # the values, and the families that may win
    "signed": (FIELD + 0.3 * RNG.normal(size=420), {"gaussian", "student"}),
    "skewed": (np.exp(2 * FIELD + 0.6 * RNG.normal(size=420)), {"lognormal", "boxcox"}),
    "zeros": (np.exp(FIELD) * RNG.gamma(2, size=420) * (RNG.random(420) < 0.5), {"hurdle"}),
    "counts": (RNG.poisson(0.6 * np.exp(1.5 * FIELD)), {"poisson"}),
    "binary": (1 * (RNG.random(420) < special.expit(2 * FIELD)), {"binomial"}),
    "whole metres": (
        np.round(900 + 20 * FIELD + 2 * RNG.normal(size=420)),
        {"gaussian", "student", "lognormal", "boxcox"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_family_that_suits_wins_and_the_fit_is_nearly_as_good_as_its_own(case, tmp_path):
    y, suited = CASES[case]
    stack = ts.fit(COORDS[SEEN], y[SEEN], family="auto")
    winner, found = next(iter(stack.parts)), stack.predict(COORDS[NEW])
    assert winner in suited and f"Family {winner}" in str(stack) and "It won among" in " ".join(str(stack).split())
    own = ts.fit(COORDS[SEEN], y[SEEN], family=winner).predict(COORDS[NEW])
    assert ts.metrics.crps(found, y[NEW]) < 1.02 * ts.metrics.crps(own, y[NEW])
    each = [part.predict(COORDS[:5]).cdf(y[:5]).numpy() for part in stack.parts.values()]
    close(stack.predict(COORDS[:5]).cdf(y[:5]), stack.shares.numpy() @ each)
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").predict(COORDS[NEW]), found)


def test_a_mixture_of_scales_has_exact_quantiles_and_is_validated_whole():
    y = np.exp(FIELD) * np.where(np.arange(420) % 2, RNG.lognormal(0, 0.3, 420), 1) + 0.1 * RNG.normal(size=420)
    stack = ts.fit(COORDS[SEEN], y[SEEN].clip(0.1), family="auto")
    found = stack.predict(COORDS[NEW])
    assert len(stack.parts) > 1
    close(found.cdf(found.quantiles([0.01, 0.7])), np.tile([[0.01], [0.7]], 300), 1e-7)
    assert ts.metrics.coverage(stack.validate(2), y[SEEN].clip(0.1)) > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ts.grid(decay=1, nu=0.5, noise_ratio=1)}, "cannot take candidates="),
        ({"prior": ts.Prior(shape=2)}, "cannot take prior="),
        ({"exposure": 2}, "negative values"),
        ({"bounds": (0, 1)}, "from 0 to 1"),
        ({"folds": 1}, "folds"),
    ],
)
def test_what_no_family_takes_is_refused_before_any_work(options, message, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match=message):
        ts.fit(COORDS, CASES["signed"][0], family="auto", **options)
