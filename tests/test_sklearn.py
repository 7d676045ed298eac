import inspect

import numpy as np
import pandas as pd
import pytest
import reference as ref
import sklearn
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchstack as ts
from torchstack.sklearn import StackClassifier, StackRegressor

COORDS, Y, X = ref.field(60)


@pytest.mark.filterwarnings("ignore:X has collinear columns")  # several checks use such data
@parametrize_with_checks([StackRegressor(candidates=tuple(ts.grid(decay=[0.3, 3], nu=0.5, noise_ratio=0.5)))])
def test_scikit_learns_estimator_checks(estimator, check):
    # That check hashes the parameters, and no two copies of a tensor hash alike.
    check(StackRegressor() if check.func.__name__ == "check_estimators_overwrite_params" else estimator)


@pytest.mark.slow
@parametrize_with_checks([StackClassifier()])
def test_scikit_learns_checks_of_the_classifier(estimator, check):
    check(estimator)


def test_the_classifier_has_the_chances_of_fit_in_sorted_order():
    y = pd.Series(pd.cut(Y, 3, labels=["low", "middle", "high"]))
    with pytest.raises(ValueError, match="pass grades as numbers"):
        StackClassifier(family="ordinal").fit(COORDS, y)
    model = StackClassifier().fit(np.c_[COORDS, X], y)
    expected = ts.fit(COORDS, y, X, family="categorical").predict(COORDS + 0.01, X)
    ref.close(model.predict_proba(np.c_[COORDS + 0.01, X]), expected.probs[:, [2, 0, 1]], 1e-4)
    assert model.predict(np.c_[COORDS + 0.01, X]).tolist() == expected.likeliest.tolist()


def test_the_estimator_equals_fit_with_columns_by_name():
    frame = pd.DataFrame(np.c_[X, COORDS], columns=["height", "east", "north"])
    mean, deviation = StackRegressor(coords=["east", "north"]).fit(frame, Y).predict(frame + 0.01, return_std=True)
    expected = ts.fit(COORDS, Y, X).predict(COORDS + 0.01, X + 0.01)
    ref.close([mean, deviation], [expected.mean.numpy(), expected.stddev.numpy()])
    with pytest.raises(ValueError, match="distinct columns"):
        StackRegressor(coords=["east", "up"]).fit(frame, Y)


def test_it_works_in_a_pipeline_under_cross_validation():
    pipeline = make_pipeline(StandardScaler(), StackRegressor(candidates=ts.grid(decay=[1, 3], nu=1, noise_ratio=0.1)))
    assert cross_val_score(pipeline, np.c_[COORDS, X], Y, cv=3).min() > 0.8


RNG = np.random.default_rng(0)
EFFORT, DAYS = np.exp(RNG.normal(2, 1, 60)), np.datetime64("2024-01-01") + np.arange(60) % 4


@pytest.mark.parametrize(
    ("family", "y", "each"),
    [
        ("poisson", RNG.poisson(EFFORT * np.exp(Y / 4)), {"exposure": EFFORT}),
        ("binomial", RNG.binomial(1 + np.arange(60), 1 / (1 + np.exp(-Y / 4))), {"trials": 1 + np.arange(60)}),
        ("gaussian", Y + np.arange(60) % 4, {"time": DAYS, "relative_noise": EFFORT}),
    ],
)
def test_cross_validation_scores_with_the_routed_keywords(family, y, each):
    matrix, weights, expected = np.c_[COORDS, X], np.linspace(1, 3, 60), []
    for a, b in KFold(2).split(matrix):
        fit = ts.fit(COORDS[a], y[a], X[a], family=family, **{name: x[a] for name, x in each.items()})
        mean = fit.predict(COORDS[b], X[b], **{name: x[b] for name, x in each.items()}).mean
        expected.append(r2_score(y[b], mean, sample_weight=weights[b]))
    with sklearn.config_context(enable_metadata_routing=True):
        wanted = dict.fromkeys(each, True)
        model = StackRegressor(family=family).set_fit_request(**wanted).set_score_request(**wanted, sample_weight=True)
        ref.close(cross_val_score(model, matrix, y, cv=KFold(2), params=each | {"sample_weight": weights}), expected)


@pytest.mark.parametrize(
    "coords", [np.array([1, 2]), pd.Index(["east", "north"]), np.array(["east", "north"]), range(1, 3)]
)
def test_columns_may_be_any_kind_of_sequence_and_slopes_may_vary_by_name(coords):
    frame = pd.DataFrame(np.c_[X, COORDS], columns=["height", "east", "north"])
    found = StackRegressor(coords=coords, varying=["height"]).fit(frame, Y).predict(frame)
    ref.close(found, ts.fit(COORDS, Y, X, varying=[0]).predict(COORDS, X).mean)


def test_outcomes_with_gaps_are_scored_where_they_were_measured():
    outcomes, matrix = np.c_[Y, Y + np.sin(5 * COORDS[:, 0])], np.c_[COORDS, X]
    outcomes[::3, 1] = np.nan
    model = StackRegressor(gaps=True).fit(matrix, outcomes)
    mean, seen = ts.fit(COORDS, outcomes, X, gaps=True).predict(COORDS, X).mean.numpy(), np.arange(60) % 3 > 0
    ref.close(model.score(matrix, outcomes), (r2_score(Y, mean[:, 0]) + r2_score(outcomes[seen, 1], mean[seen, 1])) / 2)


def test_it_takes_every_keyword_of_fit_but_a_process_group():
    taken = {*StackRegressor().get_params(), *inspect.signature(StackRegressor.fit).parameters}
    assert set(inspect.signature(ts.fit).parameters) - taken == {"group"}


def test_a_score_without_the_exposure_that_the_fit_had_is_refused():
    counts = RNG.poisson(EFFORT)
    model = StackRegressor(family="poisson").fit(COORDS, counts, exposure=EFFORT)
    with pytest.raises(ValueError, match="the fit had exposure="):
        model.score(COORDS, counts)
