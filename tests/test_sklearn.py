import numpy as np
import pandas as pd
import pytest
import reference as ref
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchstack as ts
from torchstack.sklearn import StackRegressor

COORDS, Y, X = ref.field(60)


@pytest.mark.filterwarnings("ignore:X has collinear columns")  # several checks use such data
@parametrize_with_checks([StackRegressor(candidates=tuple(ts.grid(decay=[0.3, 3], nu=0.5, noise_ratio=0.5)))])
def test_scikit_learns_estimator_checks(estimator, check):
    # That check hashes the parameters, and no two copies of a tensor hash alike.
    check(StackRegressor() if check.func.__name__ == "check_estimators_overwrite_params" else estimator)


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
