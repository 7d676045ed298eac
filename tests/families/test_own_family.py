"""The family that docs/contributing.md adds from outside the package."""

import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import reference as ref
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.families import FAMILIES

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
COORDS, Y, X = ref.field(90)
GRADE = np.digitize(Y, np.quantile(Y, [0.2, 0.6, 0.85]))


@pytest.fixture(autouse=True, scope="module")
def graded():
    code = re.search(r"## Add a family.*?```python\n(.*?)\nrng = ", PAGE, re.DOTALL)[1]
    with mock.patch.dict(FAMILIES):
        exec(code, {"__name__": "__main__"})
        yield


def test_its_chances_are_those_of_rejection_sampling():
    coords, grade, target = np.array([0, 0.2, 0.5, 0.6, 0.9]), np.array([0, 1, 2, 2, 1]), 0.4
    model = ts.ConjugateGP(ts.Matern(1.5, decay=3), 0.3, sill=1)
    found = model.condition(coords, grade, family="graded", intercept=False).predict([target])
    points = np.r_[coords, target][:, None]
    root = np.linalg.cholesky(ref.matern(points, points, 3, 1.5) + 0.3 * np.eye(6))
    cuts = stats.norm.ppf(np.cumsum(np.bincount(grade) + 0.5)[:-1] / 6.5)
    grades = np.digitize(np.random.default_rng(0).normal(size=(3_000_000, 6)) @ root.T, cuts)
    kept = grades[(grades[:, :5] == grade).all(1), 5]
    close(found.log_prob(np.arange(3)).exp(), np.bincount(kept) / len(kept), 0.025)


@pytest.mark.parametrize("options", [{}, {"solver": ts.Vecchia(), "terms": [ts.Smooth(0)], "time": np.arange(90) % 3}])
def test_it_is_validated_drawn_from_summarised_and_saved(options, tmp_path):
    stack, when = ts.fit(COORDS, GRADE, X, family="graded", **options), {"time": 1} if options else {}
    blind = np.log(np.bincount(GRADE) / 90)[GRADE].mean()
    assert stack.validate(3).log_prob(GRADE).mean() > blind + 0.3 and "Family graded" in str(stack)
    found = stack.predict(COORDS[:5] + 0.02, X[:5], **when)
    draws = stack.sample(4000, COORDS[:5] + 0.02, X[:5], seed=0, **when).outcome
    close(draws.mean(0), found.mean, 0.05)
    close(draws.std(0), found.stddev, 0.05)
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").predict(COORDS[:5] + 0.02, X[:5], **when), found)
