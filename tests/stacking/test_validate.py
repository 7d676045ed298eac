"""`Stack.validate` against a loop of fits that a user would write."""

from pathlib import Path

import numpy as np
import pytest
import reference as ref
from example_terms import Curve
from reference import close, same
from scipy import special

import torchstack as ts

COORDS, Y, X = ref.field(60)
FOLDS = np.array(list("bca") * 20)
CREWS = np.c_[X, COORDS[:, 0] ** 2, np.where(np.arange(60) < 2, 9, np.arange(60) % 5)]
CASES = ref.outcomes(Y) | {
    "defaults": {},
    "given, by means": {"candidates": ref.small_grid(), "method": "means", "folds": 4, "seed": 3, "prior": ref.PRIOR},
    "given, with terms": {"candidates": ref.small_grid()[:2], "terms": [Curve(0)], "varying": [0]},
    "own folds and noise": {"folds": np.arange(60) // 6, "relative_noise": 1 + COORDS[:, 0], "solver": ref.SOLVERS[1]},
    "several outcomes": {"y": np.c_[Y, Y[::-1]]},
    "time": {"time": np.arange(60.0) % 7, "terms": [ts.Season(3.3)]},
    "flexible": {"X": CREWS, "trend": "flexible", "terms": [ts.Random(2)]},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_equals_literal_refits(name):
    options = {"coords": COORDS, "y": Y, "X": X} | CASES[name]
    found = ts.fit(**options).validate(FOLDS)

    def at(rows):
        return {key: x[rows] if isinstance(x, np.ndarray) else x for key, x in options.items()}

    for out in (fold == FOLDS for fold in "abc"):
        new = {
            key: x
            for key, x in at(out).items()
            if key in ("coords", "X", "time", "relative_noise", "trials", "exposure")
        }
        expected, y = ts.fit(**at(~out)).predict(**new), options["y"][out]
        same(found[out], expected, 1e-6)
        close(found[out].log_prob(y), expected.log_prob(y), 1e-6)
        close(found[out].interval()[1], expected.interval()[1], 1e-6)
        close(ts.metrics.crps(found[out], y), ts.metrics.crps(expected, y, censored=at(out).get("censored")), 1e-4)


def test_a_loaded_stack_gives_the_same(tmp_path):
    stack = ts.fit(COORDS, Y, CREWS, terms=[ts.Smooth(0, 1), ts.Random(2, variance=0.5)])
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").validate(2, seed=4), stack.validate(2, seed=4), 1e-12)


def test_leaving_one_out_under_one_candidate_and_a_given_prior_is_its_held_out():
    stack = ref.small_grid()[0].condition(COORDS[:12], Y[:12], X[:12], prior=ref.PRIOR)
    same(stack.validate("loo"), stack.held_out)


def test_random_folds_keep_a_stations_rows_together():
    """With its twin in the fit, a row would be predicted almost exactly."""
    y = np.tile(np.random.default_rng(0).normal(size=30), 2) + 0.01 * Y
    stack = ts.fit(np.tile(COORDS[:30], (2, 1)), y, candidates=ts.grid(decay=100, nu=0.5, noise_ratio=0.01))
    assert ts.metrics.rmse(stack.validate(), y) > 0.8 * y.std()


def test_it_shows_one_bar_for_the_folds(capsys):
    ts.fit(COORDS, Y, X).validate(2, progress=True)
    shown = capsys.readouterr().err
    assert "folds" in shown and "proposals" not in shown


def test_a_fold_that_cannot_be_left_out_is_refused_before_any_is_fitted(forbid_work):
    stack = ts.fit(COORDS, Y, X, candidates=ref.small_grid()[:1])
    forbid_work()
    with pytest.raises(ValueError, match="without the fold that has rows 2, 3.*2 rows are left"):
        stack.validate(np.arange(60) >= 2)
    with pytest.raises(ValueError, match="folds has 3 labels"):
        stack.validate([0, 1, 2])


def test_a_stack_without_a_recipe_is_refused():
    with pytest.raises(ValueError, match="kept no recipe"):
        ts.load(Path(__file__).parents[1] / "release2" / "lognormal.safetensors").validate()


def test_the_summary_points_to_it():
    assert "that were fitted. validate() refits" in str(ts.fit(COORDS, Y, X, trend="flexible"))


def test_one_power_is_validated_alone():
    y, kept = np.exp(Y / 3), np.arange(60) % 3 > 0
    stack = ts.fit(COORDS, y, X, family="boxcox", candidates=ref.small_grid())
    power, part = next(iter(stack.parts.items()))
    z = special.boxcox(y, float(power))
    median = ts.fit(COORDS[kept], z[kept], X[kept], candidates=ref.small_grid()).predict(COORDS[~kept], X[~kept]).median
    ref.close(part.validate(kept)[~kept].median, special.inv_boxcox(ref.array(median), float(power)), 1e-6)
