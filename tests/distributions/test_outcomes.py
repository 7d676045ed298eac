"""The distributions of counts, positive amounts and proportions."""

import numpy as np
import pytest
import torch
from reference import close
from scipy import integrate, special, stats

import torchstack as ts
from torchstack import distributions as d
from torchstack.families.dispersed import GammaMixture, NegativeBinomialMixture


def t(*values):
    return torch.tensor(values, dtype=torch.float64)


WEIGHTS, DF, LOC, SCALE = t(0.3, 0.7), t(6, 40), t([0.2, 0.9], [-1, -1.2]), t([0.5, 0.8], [0.3, 0.2])
AMOUNT = d.WarpedMixture(d.Log(t(9)), WEIGHTS, DF, LOC, SCALE)
EVERY = {
    "log": AMOUNT,
    "powers": d.WarpedMixture(d.Power(t(0.25, 1), t(0.2), t(1.5), t(9)), WEIGHTS, DF, LOC, SCALE),
    "logit": d.WarpedMixture(d.Logit(), WEIGHTS, DF, LOC, SCALE),
    "product": d.ScaledMixture(t(0.2, 0.5, 0.3), t(0.3, 0.4, 0.6), AMOUNT),
    "hurdle": d.HurdleMixture(t(0.6, 0.1), AMOUNT),
    "poisson": d.PoissonMixture(WEIGHTS, LOC, SCALE, t([30], [0.5])),
    "binomial": d.BinomialMixture(WEIGHTS, LOC, SCALE, t([25], [1])),
    "negbin": NegativeBinomialMixture(WEIGHTS, LOC, SCALE, t([10], [0.5]), t([2], [0.3])),
    "gamma": GammaMixture(WEIGHTS, LOC, SCALE, t(2.5)),
}
CONTINUOUS, COUNTS = ["log", "powers", "logit", "product", "gamma"], ["poisson", "binomial", "negbin"]


def by_quadrature(function, loc, scale, middle, width):
    """The mean over a normal f of a function that changes around `middle`."""
    points = np.r_[loc + scale * np.arange(-8, 9), middle + width * np.arange(-30, 31, 2)]
    points = np.unique(points.clip(loc - 12 * scale, loc + 12 * scale))
    pieces = zip(points, points[1:], strict=False)
    return sum(integrate.fixed_quad(lambda f: function(f) * stats.norm.pdf(f, loc, scale), *x, n=60)[0] for x in pieces)


@pytest.mark.parametrize("scale", [0.003, 0.4, 6])
@pytest.mark.parametrize(
    ("y", "size", "loc"), [(0, 1, 0), (0, 500, -6), (3, 5, 0.5), (5, 5, 1), (2_000_000, 5e6, -0.4)]
)
def test_probabilities_of_counts_are_those_of_quadrature(y, size, loc, scale):
    cases = {
        d.PoissonMixture: (lambda f: stats.poisson(size * np.exp(f)), np.log((y + 0.5) / size), loc - 0.516 * (y > 9)),
        d.BinomialMixture: (lambda f: stats.binom(size, special.expit(f)), special.logit((y + 0.5) / (size + 1)), loc),
    }
    for kind, (given, middle, loc) in cases.items():
        mixture, place = kind(t(1), t(loc), t(scale), t(size)), (loc, scale, middle, (y + 1) ** -0.5)
        close(mixture.log_prob(y), np.log(by_quadrature(lambda f, given=given: given(f).pmf(y), *place)), 1e-5)
        close(mixture.cdf(y), by_quadrature(lambda f, given=given: given(f).cdf(y), *place), 1e-6)


@pytest.mark.parametrize("name", COUNTS)
def test_the_probabilities_of_counts_sum_to_one_and_give_the_cdf_moments_quantiles_and_crps(name):
    mixture, k, y = EVERY[name], torch.arange(12_000.0).double()[:, None], t(20, 1)
    mass = mixture.log_prob(k).exp()
    close(mass.sum(0), 1, 1e-7)
    close(mixture.cdf(k[:200] + 0.5), mass.cumsum(0)[:200], 1e-6)
    close(mixture.mean, (k * mass).sum(0), 1e-6)
    close(mixture.variance, ((k - mixture.mean).square() * mass).sum(0), 1e-4)
    for level in (0.001, 0.3, 0.975):
        close(mixture.icdf(level), (mass.cumsum(0) < level).sum(0))
    close(d.crps_each(mixture, y), (mass.cumsum(0) - (k >= y).double()).square().sum(0), 1e-3)
    assert mixture.log_prob(t([-1], [0.5], [np.inf])).isneginf().all() and mixture.log_prob(np.nan).isnan().all()


def test_far_below_the_largest_value_a_log_link_is_scipys_lognormal():
    ours, theirs = d.WarpedMixture(d.Log(t(1e9)), t(1), t(1e12), t(2), t(0.8)), stats.lognorm(0.8, scale=np.exp(2))
    x, q = np.geomspace(0.1, 300, 9), [0, 0.01, 0.5, 0.999, 1]
    close(ours.log_prob(x), theirs.logpdf(x))
    close(ours.cdf(x), theirs.cdf(x))
    close(ours.quantiles(q), theirs.ppf(q))
    close([ours.mean, ours.variance], theirs.stats())


def test_a_power_is_scipys_box_cox_to_far_below_the_data_and_has_an_inverse_everywhere():
    for power in (0, 0.25, 1):
        link, inside, y = d.Power(t(power), t(0.2), t(1.5), t(9)), t(0.001, 1, 9, 1e4), t(1e-7, 0.1, 0.5, 10, 1e9)
        close(link.to_model(inside), np.log(1.5) + special.boxcox(inside.numpy() / 1.5, power))
        close(link.from_model(link.to_model(y)) / y, 1)


@pytest.mark.parametrize("name", [*CONTINUOUS, "hurdle"])
def test_a_density_integrates_to_its_cdf_moments_and_crps(name):
    mixture, y = EVERY[name], t(0.7, 0.2)
    x = np.geomspace(1e-12, 1e5, 40_001) if name != "logit" else special.expit(np.linspace(-25, 25, 40_001))
    density, zero = mixture.log_prob(x[:, None]).exp().numpy(), mixture.log_prob(0).exp().numpy()
    below = zero + integrate.cumulative_trapezoid(density, x, axis=0, initial=0)
    close(below[-1], 1, 1e-5)
    close(mixture.cdf(x[::500, None]), below[::500], 1e-5)
    if name in ("logit", "gamma"):  # the others have no moments of their own; see below
        mean, square = (integrate.trapezoid(density * x[:, None] ** k, x, axis=0) for k in (1, 2))
        close(mixture.mean.numpy() / mean, 1, 1e-3)
        close(mixture.variance.numpy() / (square - mean**2), 1, 5e-3)
    close(d.crps_each(mixture, y), integrate.trapezoid((below - (x[:, None] >= y.numpy())) ** 2, x, axis=0), 1e-3)
    levels = t([1e-4], [0.5], [0.95])
    close(mixture.cdf(mixture.icdf(levels)), levels.maximum(torch.tensor(zero)))
    assert (mixture.icdf(0) == 0).all() and (mixture.cdf(-1) == 0).all() and mixture.log_prob(-1).isneginf().all()


@pytest.mark.parametrize("power", [0, 0.25, 1])
@pytest.mark.parametrize(("df", "loc", "scale"), [(6, 0.2, 0.5), (40, 3, 0.3), (9, 2, 1.6)])
def test_the_moments_of_a_transform_continue_it_as_a_straight_line_from_far_in_its_tail(power, df, loc, scale):
    largest = special.boxcox(9, power)
    top = np.clip(largest, loc + min(3 * scale, min(1, scale**-2) + max(loc - largest, 0), 3), loc + 8 * scale)

    def straightened(z):
        y = special.inv_boxcox(max(min(z, top), -1 / max(power, 1e-9)), power)
        return y + y ** (1 - power) * max(z - top, 0)

    link = d.Power(t(power), t(0.2), t(1), t(9)) if power else d.Log(t(9))
    ours = d.WarpedMixture(link, t(1), t(df), t(loc), t(scale))
    mean, square = (stats.t(df, loc, scale).expect(lambda z, k=k: straightened(z) ** k) for k in (1, 2))
    close(ours.mean / mean, 1, 3e-3)
    close(ours.variance / (square - mean**2), 1, 1e-2)
    hurdle = d.HurdleMixture(t(0.6), ours[None], t(2))
    close([hurdle.mean / (1.2 * mean), (hurdle.variance + hurdle.mean**2) / (2.4 * square)], 1, 1e-2)


@pytest.mark.parametrize("name", EVERY)
def test_draws_have_uniform_levels_and_the_batch_is_indexed_like_a_tensor(name):
    mixture = EVERY[name]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        draws = mixture.sample((3000,))
    assert draws.min() >= 0
    for column in d.levels(mixture.expand((3000, 2)), draws).mT:
        assert stats.kstest(column, "uniform").pvalue > 1e-4
    close(mixture[[1, 1, 0]].median, mixture.median[[1, 1, 0]])
    close(mixture.expand((3, 2))[2, 1].stddev, mixture.stddev[1])
    assert mixture[:0].interval()[0].shape == mixture[:0].stddev.shape == (0,)
    assert np.isfinite(list(ts.metrics.scores(mixture, [1, 0] if name in COUNTS else [0.4, 0.3]).values())).all()
