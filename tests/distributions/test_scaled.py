import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from torchstack import distributions as d

Z = np.linspace(-4, 4, 21)
WEIGHTS, DF, LOC = np.array([0.3, 0.7]), np.array([4.0, 1e12]), np.array([1.0, 3.0])


@pytest.mark.parametrize(("log_odds", "spread", "scale"), [(0, 1, 1), (-30, 6, 0.05), (8, 0, 2), (-3, 3, 1e-3)])
def test_the_quantiles_of_a_chance_times_an_amount_are_those_of_scipys_root_finder(log_odds, spread, scale):
    shares, chances = special.softmax(-(Z**2) / 2), special.expit(log_odds + spread * Z)
    amount = d.WarpedMixture(d.Log(torch.tensor(1e9).double()), WEIGHTS, DF, LOC[None], np.full(2, float(scale)))
    product = d.ScaledMixture(torch.tensor(shares), torch.tensor(chances), amount)

    def excess(log_y, level):
        return shares @ stats.t.cdf(log_y - np.log(chances)[:, None], DF, LOC, scale) @ WEIGHTS - level

    levels = [1e-6, 0.025, 0.4, 0.975, 0.9999]
    expected = [optimize.brentq(excess, -500, 500, args=(level,), xtol=1e-13) for level in levels]
    assert np.abs(product.quantiles(levels)[:, 0].log().numpy() - expected).max() < 1e-7
    assert product.quantiles([0, 1])[:, 0].tolist() == [0, np.inf]
