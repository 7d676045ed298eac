"""Under a ceiling, each distribution against plain quadrature of its definition."""

import numpy as np
import pytest
import torch
from reference import close
from scipy import stats

from torchstack import distributions as d
from torchstack.distributions.links import StraightLog
from torchstack.families.dispersed import GammaMixture, NegativeBinomialMixture

Z = np.linspace(-9, 9, 200_001)
CHANCES = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
CEILING = 20.0


def t(value):
    return torch.tensor([value], dtype=torch.float64)


def straightened(f):
    return np.where(f < np.log(CEILING), np.exp(f), CEILING * (1 + f - np.log(CEILING)))


KINDS = {
    "poisson": (lambda *x: d.PoissonMixture(t(1), *x, t(2), t(CEILING).log()), lambda m: stats.poisson(2 * m)),
    "negbin": (
        lambda *x: NegativeBinomialMixture(t(1), *x, t(2), t(1.5), t(CEILING).log()),
        lambda m: stats.nbinom(1.5, 1.5 / (1.5 + 2 * m)),
    ),
    "gamma": (lambda *x: GammaMixture(t(1), *x, t(1.5), t(CEILING).log()), lambda m: stats.gamma(1.5, scale=m / 1.5)),
}
SIGNALS = pytest.mark.parametrize(("loc", "scale"), [(1, 0.3), (2.8, 0.5), (0, 4), (6, 2)])


@SIGNALS
@pytest.mark.parametrize("kind", KINDS)
def test_moments_probabilities_and_quantiles_are_those_of_the_straightened_mean(kind, loc, scale):
    ours, given = KINDS[kind][0](t(loc), t(scale)), KINDS[kind][1](straightened(loc + scale * Z))
    close(ours.mean, CHANCES @ given.mean(), 1e-6)
    close(ours.variance / (CHANCES @ given.var() + CHANCES @ given.mean() ** 2 - ours.mean.item() ** 2), 1, 1e-5)
    for q in (0.2, 0.6, 0.99):
        y = ours.icdf(q).item()
        close(ours.cdf(y), CHANCES @ given.cdf(y), 2e-4)
        close(ours.log_prob(y), np.log(CHANCES @ (given.pdf if kind == "gamma" else given.pmf)(y)), 1e-3)
        assert ours.cdf(y - (kind != "gamma")) - 1e-6 <= q <= ours.cdf(y) + 1e-6
    torch.manual_seed(0)
    assert stats.kstest(d.levels(ours.expand((4000,)), ours.sample((4000,))), "uniform").pvalue > 1e-4


@SIGNALS
def test_a_lognormal_has_the_straightened_quantiles_and_mean(loc, scale):
    link = StraightLog(t(CEILING))
    ours = d.WarpedMixture(link, t(1), t(d.CERTAIN), t(loc), t(scale))
    close(ours.quantiles([0.1, 0.99]), straightened(stats.norm(loc, scale).ppf([0.1, 0.99])), 1e-6)
    close(link.noisy_mean(t(loc), t(scale)), [CHANCES @ straightened(loc + scale * Z)], 1e-6)
    close(ours.mean / link.noisy_mean(t(loc), t(scale)), [1], 0.003)
    close(ours.log_prob(50.0), stats.norm(loc, scale).logpdf(np.log(CEILING) + 1.5) - np.log(CEILING), 1e-6)
