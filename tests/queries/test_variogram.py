import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy.spatial.distance import cdist
from scipy.stats import chi2

import torchstack as ts


def survey(seed, n=130, stretch=(1, 1)):
    """An exponential field with a range of 0.6, a sill of 4 and a nugget of 1."""
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    K = 4 * 0.05 ** (cdist(coords * stretch, coords * stretch) / 0.6) + np.eye(n)
    return coords, np.linalg.cholesky(K) @ rng.normal(size=n)


@pytest.mark.slow
def test_the_intervals_hold_the_truth_and_are_not_vague():
    truth, hits, widths = np.array([0.6, 4, 1, 0.5, 1]), [], []
    for seed in range(30):
        table = ts.fit(*survey(seed)).tables()["variogram"].loc[["range", "sill", "nugget", "smoothness", "anisotropy"]]
        hits.append((table.lower - 1e-9 <= truth) & (truth <= table.upper))
        widths.append(table.upper / table["median"])
    assert np.mean(hits, 0).min() > 0.8 and np.mean(hits) > 0.9 and np.median(widths, 0)[1] < 6


def test_the_table_has_the_distributions_quantiles_and_a_clear_anisotropy():
    stack = ts.fit(*survey(0, 300, stretch=(5, 1)))
    table = stack.tables()["variogram"]
    for name in ("range", "sill", "nugget"):
        close(getattr(stack, name).quantiles([0.5, 0.025, 0.975]), table.loc[name])
    assert 1.5 < table.lower["anisotropy"] < 5 < table.upper["anisotropy"]
    north = 180 * round(table["median"]["azimuth"] / 180)
    assert north - 25 < table.lower["azimuth"] < north < table.upper["azimuth"] < north + 25


def test_they_follow_the_units_and_outlast_a_file(tmp_path):
    coords, y = survey(1)
    stack, other = ts.fit(coords, y), ts.fit(1000 * coords[::-1], 3 * y[::-1])
    close([other.range.median / 1000, other.sill.median / 9], [stack.range.median, stack.sill.median], 1e-4)
    stack.save(tmp_path / "stack")
    close(ts.load(tmp_path / "stack").nugget.median, stack.nugget.median)


def test_each_of_several_outcomes_has_its_own_sill():
    coords, y = survey(2)
    alone, both = ts.fit(coords, y).sill.median, ts.fit(coords, np.c_[y, 10 * y]).sill.median
    close(both / alone, [1, 100], 0.1)


def test_with_ones_own_kernels_the_range_is_theirs_under_their_weights():
    stack = ts.fit(*survey(3), candidates=ref.small_grid())
    ranges = torch.stack([candidate.kernel.effective_range for candidate in stack.candidates])
    close(stack.range.mean, stack.weights @ ranges, 1e-6)
    close(stack.tables()["variogram"].loc["range", "upper"], ranges[stack.weights > 0.025].max(), 1e-4)


def test_levels_make_a_fit_no_surer_of_its_sill():
    (coords, y), level = survey(1, 400), np.arange(400) % 130
    effects = 2 * np.random.default_rng(2).normal(size=130)[level]
    stacks = ts.fit(coords, y), ts.fit(coords, y + effects, level, terms=[ts.Random(0)])
    without, with_levels = ((upper / lower).log() for lower, upper in (x.sill.interval(0.95) for x in stacks))
    assert with_levels > 0.7 * without


@pytest.mark.parametrize("seed", range(3))
def test_the_nugget_of_pure_noise_ends_where_its_variance_does(seed):
    rng = np.random.default_rng(seed)
    coords, y = rng.random((150, 2)), rng.normal(size=150)
    nugget = ts.fit(coords, y).nugget
    close(nugget.icdf(0.975) / (150 * y.var() / chi2.ppf(0.025, 149)), 1, 0.1)
    assert nugget.icdf(0.5) > 0.6 * y.var()
