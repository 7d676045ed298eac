"""A quick part of benchmarks/totals.py: a map's total is right, or there is a warning."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture(scope="module")
def study():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", [str(FOLDER), *sys.path])
        return importlib.import_module("totals")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "noise", "survey"),
    [
        ("hurdle", "gamma catches", None),
        ("hurdle", "negative binomial", None),
        ("gamma", "Pareto", "strong trend"),
        ("boxcox", "exponential", None),
        ("logit", "skewed beta", None),
        ("logit", "binomial", "strong trend"),
        ("binomial", "beta-binomial", None),
        ("negbin", "Poisson", "few events"),
        ("poisson", "Poisson", "targets beyond the data"),
    ],
)
def test_the_total_and_the_coverage_are_right_on_data_that_the_family_does_not_assume(study, family, noise, survey):
    found = [study.run(family, noise, study.SURVEYS.get(survey, study.Survey()), seed) for seed in range(2)]
    ratios, coverage, warned = np.array(found).T
    assert (abs(ratios - 1) < 0.15).all() and 0.92 < coverage.mean() < 0.985 and not warned.any()
