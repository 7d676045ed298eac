"""Percentages and shares."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import integrate, special, stats

import torchstack as ts
from torchstack import distributions as d
from torchstack.families.logit import Bounded, BoundedMixture

COORDS, Y, X = ref.field(700)
Z = (Y - Y.mean()) / Y.std()
TRAIN, TEST = slice(250), slice(250, None)
ON_BOUNDS = {
    "rounded": (100 * special.expit(2 * Z - 3)).round(),
    "clipped at both ends": (50 + 45 * Z).clip(0, 100),
    "mostly full": (110 + 30 * Z).clip(0, 100),
    "tenths": 10.0 * np.random.default_rng(0).binomial(10, special.expit(Z - 1)),
}


def fit(y, **options):
    return ts.fit(COORDS[TRAIN], y[TRAIN], X[TRAIN], family="logit", **{"bounds": (0, 100)} | options)


@pytest.mark.parametrize("bounds", [(0, 1), (0, 100), (-5, 20)])
def test_inside_the_bounds_it_is_the_gaussian_fit_of_the_log_odds(bounds):
    (lower, upper), p = bounds, special.expit(Z)
    y, options = lower + (upper - lower) * p, {"candidates": ref.small_grid(), "local_sill": True}
    ours, odds = fit(y, bounds=bounds, **options), ts.fit(COORDS[TRAIN], Z[TRAIN], X[TRAIN], **options)
    found, expected = (stack.predict(COORDS[TEST], X[TEST]) for stack in (ours, odds))
    log_slope = -np.log((upper - lower) * p * (1 - p))
    close(found.quantiles([0.01, 0.7]), lower + (upper - lower) * expected.quantiles([0.01, 0.7]).sigmoid(), 1e-6)
    close(found.log_prob(y[TEST]), expected.log_prob(Z[TEST]).numpy() + log_slope[TEST], 1e-6)
    close(ours.log_marginal_likelihood, odds.log_marginal_likelihood + log_slope[TRAIN].sum())
    assert found.log_prob(lower).isfinite().all() and found.log_prob(upper + 1).isneginf().all()


@pytest.mark.parametrize(("loc", "scale", "df"), [(0, 1, 5), (-4, 0.3, 40), (-1, 6, 1e9), (2.5, 0.01, 9), (-9, 2, 9)])
def test_the_distribution_is_scipys_t_cut_off_at_the_bounds(loc, scale, df):
    lower, upper, below, above, *fields = torch.tensor([[2], [12], [0.02], [0.1], [1], [df], [loc], [scale]]).double()
    ours, z = BoundedMixture(Bounded(lower, upper, below, above), *fields), stats.t(df, loc, scale)
    ends = np.log([0.02 / 1.1, 1.02 / 0.1])

    def back(z):
        return 2 + 10 * np.clip(1.12 * special.expit(z) - 0.02, 0, 1)

    def mean_of(function):
        inside = integrate.quad(lambda x: function(back(x)) * z.pdf(x), *ends, points=[np.clip(loc, *ends)], limit=200)
        return inside[0] + function(2) * z.cdf(ends[0]) + function(12) * z.sf(ends[1])

    close(ours.log_prob([2, 12]).exp(), [z.cdf(ends[0]), z.sf(ends[1])], 1e-6)
    close(ours.cdf([1.9, 2, 7, 12]), [0, z.cdf(ends[0]), z.cdf(np.log(0.52 / 0.6)), 1], 1e-6)
    close(ours.quantiles([0, 0.05, 0.5, 0.99, 1]), back(z.ppf([0, 0.05, 0.5, 0.99, 1])), 1e-6)
    close(ours.mean, mean_of(lambda y: y), 1e-4)
    close(ours.variance, mean_of(lambda y: (y - ours.mean.item()) ** 2), 1e-4)
    grid = np.linspace(2, 12, 200_001)[1:-1]
    crps = integrate.trapezoid((ours.cdf(grid).numpy() - (grid >= 5)) ** 2, grid)
    close(ts.metrics.crps(ours[None], [5.0]), crps, 2e-3)


@pytest.mark.parametrize("name", ON_BOUNDS)
def test_values_on_the_bounds_get_their_chance_and_the_mean_is_right(name):
    y = ON_BOUNDS[name]
    stack, truth = fit(y), y[TEST]
    prediction, response = (stack.predict(COORDS[TEST], X[TEST], target=x) for x in ("outcome", "response"))
    for bound in (0, 100):
        assert abs(prediction.log_prob(bound).exp().mean() - (truth == bound).mean()) < 0.05
    errors = prediction.mean.numpy() - truth
    assert abs(errors.mean()) < 3 * errors.std() * np.sqrt(1 / 250 + 1 / 450)
    assert 0.92 < ((d.levels(prediction, prediction.mean.new_tensor(truth)) - 0.5).abs() < 0.475).double().mean() < 0.98
    close(response.mean, prediction.mean, 1e-3)
    gaussian = ts.fit(COORDS[TRAIN], y[TRAIN], X[TRAIN]).predict(COORDS[TEST], X[TEST])
    assert ts.metrics.crps(prediction, truth) < 1.01 * ts.metrics.crps(gaussian, truth)
    draws = stack.sample(50, seed=0).outcome
    assert draws.min() >= 0 and draws.max() <= 100 and ((draws == 0) | (draws == 100)).any()


def test_turning_the_scale_over_or_changing_its_units_changes_nothing():
    y = ON_BOUNDS["rounded"]
    percent, turned = (
        fit(values, bounds=bounds, candidates=ref.small_grid()).predict(COORDS[:9], X[:9])
        for values, bounds in ((y, (0, 100)), (1 - y / 100, None))
    )
    close(100 * (1 - turned.mean), percent.mean, 1e-5)


def test_several_outcomes_each_have_their_own_margins(tmp_path):
    both, options = np.c_[ON_BOUNDS["rounded"], 100 * special.expit(Z)], {"candidates": ref.small_grid()[:1]}
    with pytest.warns(UserWarning, match="many values on its bounds.*fit each outcome alone"):
        fit(both, **options).save(tmp_path / "stack")
    together = ts.load(tmp_path / "stack").predict(COORDS[:9], X[:9])
    first, second = (fit(y, **options).predict(COORDS[:9], X[:9]) for y in both.T)
    assert ((together.median[:, 0] - first.median).abs() < first.stddev / 2).all()
    close(together.median[:, 1], second.median, 1e-6)


def test_a_few_values_on_the_bounds_need_no_iteration_and_many_do():
    few = (100 * special.expit(2.2 * Z)).round()
    assert 0 < np.isin(few[TRAIN], (0, 100)).sum() <= 5
    assert fit(few, local_sill=True, dtype=torch.float32).held_out.log_prob(few[TRAIN]).isfinite().all()
    with pytest.raises(ValueError, match="mcmc.fit cannot take so many values on the bounds"):
        ts.mcmc.fit(COORDS, ON_BOUNDS["tenths"], family="logit", bounds=(0, 100))


def test_validation_the_head_and_the_regressor_keep_the_bounds():
    y, options = ON_BOUNDS["rounded"][:60], {"family": "logit", "bounds": (0, 100)}
    stack = ts.fit(COORDS[:60], y, candidates=ref.small_grid(), **options)
    refit = ts.fit(COORDS[30:60], y[30:], candidates=ref.small_grid(), **options)
    same(stack.validate(np.arange(60) // 30)[:30], refit.predict(COORDS[:30]), 1e-6)
    head, features = ts.nn.StackHead(ref.small_grid(), **options), torch.tensor(X[:60], requires_grad=True)
    head.loss(COORDS[:60], y, features).backward()
    assert features.grad.isfinite().all() and features.grad.any()
    same(head.condition(COORDS[:60], y)(COORDS[60:65]), stack.predict(COORDS[60:65]))
    model = ts.sklearn.StackRegressor(candidates=ref.small_grid(), **options).fit(COORDS[:60], y)
    close(model.predict(COORDS[60:65]), stack.predict(COORDS[60:65]).mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, r"needs y from 0 to 1, but y has values outside \(rows .* pass bounds="),
        ({"bounds": (100, 0)}, "the lower first"),
        ({"bounds": (0, np.inf)}, "two finite numbers"),
        ({"bounds": 100}, "two finite numbers"),
        ({"bounds": "percent"}, "two finite numbers"),
    ],
)
def test_bad_bounds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(ON_BOUNDS["tenths"], **options)


def test_other_families_refuse_bounds():
    with pytest.raises(ValueError, match="bounds applies to family='logit' only"):
        ts.fit(COORDS, Y, bounds=(0, 1))


@pytest.mark.parametrize(
    ("y", "message"), [(100.0 * (Z > 0), "family='binomial' suits"), (special.expit(Z), "pass bounds=(0, 1)")]
)
def test_presences_and_shares_given_as_percentages_warn(y, message):
    with pytest.warns(UserWarning) as caught:
        assert fit(y).predict(COORDS[:5], X[:5]).mean.isfinite().all()
    assert message in str(caught[0].message)
