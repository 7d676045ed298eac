"""Values above a limit, as well as below."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import close
from scipy import stats

import torchstack as ts
from torchstack.distributions import mean_beyond

COORDS, Y, _ = ref.field(80)
NEW = COORDS[:6] + 0.02
LOW, HIGH = np.quantile(Y, [0.15, 0.75])
MARKS = np.select([Y < LOW, Y > HIGH], ["<", ">"], "")


def test_a_tiny_problem_has_the_moments_of_its_truncated_normal():
    coords, y = np.array([0, 0.2, 0.5, 0.6, 0.9]), np.array([-0.5, 0.1, 0.8, 0.4, 0.2])
    model, marks = ts.ConjugateGP(ts.Matern(1.5, decay=3), 0.3, sill=1), ["<", "", ">", "", ""]
    found = model.condition(coords, y, censored=marks, intercept=False).predict([0.4])
    points = np.r_[coords, 0.4][:, None]
    K = ref.matern(points, points, 3, 1.5) + 0.3 * np.eye(6)
    steps = np.stack(np.meshgrid(*[np.arange(0.01, 5, 0.02)] * 2), -1).reshape(-1, 2)
    values = y + steps @ [[-1, 0, 0, 0, 0], [0, 0, 1, 0, 0]]
    weights, kriging = stats.multivariate_normal(cov=K[:5, :5]).pdf(values), np.linalg.solve(K[:5, :5], K[:5, 5])
    close(found.mean, np.average(values @ kriging, weights=weights), 0.003)
    close(found.variance, K[5, 5] - kriging @ K[:5, 5] + np.cov(values @ kriging, aweights=weights), 0.003)


def test_above_is_the_mirror_of_below_in_fits_scores_and_files(tmp_path):
    y = Y.clip(LOW, HIGH)
    stack = ts.fit(COORDS, y, censored=pd.Series(MARKS).replace("", None))
    mirror = ts.fit(COORDS, -y, censored=np.select([Y < LOW, Y > HIGH], [" > ", "<="], "="))
    close(stack.predict(NEW).mean, -mirror.predict(NEW).mean, 1e-4)
    scores = ts.metrics.scores(stack.held_out, y)
    assert scores == pytest.approx(ts.metrics.scores(mirror.held_out, -y), abs=1e-3)
    found = stack.predict(COORDS)
    below = found.cdf(y).numpy()
    each = np.select([MARKS == "<", MARKS == ">"], [np.log(below), np.log1p(-below)], found.log_prob(y))
    close(ts.metrics.mean_log_density(found, y, censored=MARKS), each.mean())
    close(ts.metrics.rmse(found, y, censored=MARKS), np.square(found.mean.clamp(LOW, HIGH).numpy() - y).mean() ** 0.5)
    stack.save(tmp_path / "stack")
    assert ts.metrics.scores(ts.load(tmp_path / "stack").held_out, y) == pytest.approx(scores)
    more = [stack.update(NEW[:1], [HIGH], censored=[mark]).predict(NEW[:1]).mean for mark in ("<", "", ">")]
    assert more[0] < more[1] < more[2]


@pytest.mark.parametrize("noise", ["lognormal", "gamma"])
def test_concentrations_keep_their_total_with_a_fifth_above_the_range(noise):
    rng = np.random.default_rng(0)
    coords = rng.random((250, 2))
    errors = rng.lognormal(0, 0.4, 250) if noise == "lognormal" else rng.gamma(2, 0.5, 250)
    y = 20 * np.exp(np.sin(5 * coords[:, 0]) * np.cos(3 * coords[:, 1])) * errors
    limit = np.quantile(y, 0.8)
    stack = ts.fit(coords, y.clip(max=limit), family="lognormal", censored=np.where(y > limit, ">", ""))
    assert y.clip(max=limit).mean() < 0.9 * y.mean()
    close(stack.predict(coords).mean.mean() / y.mean(), 1, 0.07)


def test_the_mean_beyond_a_limit_is_that_of_a_truncated_normal():
    normal = ts.StudentTMixture([1], df=1e12, loc=[[0], [0]], scale=1)
    found = mean_beyond(normal, normal.mean + 0.5, normal.mean.new_tensor([-1, 1]))
    close(found, [stats.truncnorm.mean(-np.inf, 0.5), stats.truncnorm.mean(0.5, np.inf)], 0.01)


def test_an_unknown_qualifier_is_refused_by_row():
    with pytest.raises(ValueError, match=r"\(row 3\), but has 'J'"):
        ts.fit(COORDS, Y, censored=np.where(np.arange(80) == 3, "J", MARKS))


def test_a_lognormal_keeps_its_tail_when_half_of_the_values_are_above_the_limit():
    rng = np.random.default_rng(0)
    coords = rng.random((400, 2))
    y = np.exp(1.5 * np.sin(5 * coords[:, 0]) + 0.5 * rng.normal(size=400))
    limit = np.median(y)
    stack = ts.fit(
        coords[:150], y[:150].clip(max=limit), family="lognormal", censored=np.where(y[:150] > limit, ">", "")
    )
    assert (y[150:] > stack.predict(coords[150:]).interval()[1].numpy()).mean() < 0.06
    assert 0.5 < stack.model.main.family.ceiling.largest / y[:150].max() < 5
