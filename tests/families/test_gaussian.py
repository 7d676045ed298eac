import reference as ref
from scipy import stats

import torchstack as ts


def test_a_drawn_outcome_is_the_signal_plus_normal_noise_of_the_sites_own_variance():
    coords, y, X = ref.field()
    stack = ts.fit(coords, y, X, candidates=ref.small_grid())
    draws = stack.sample(5000, coords[:1], X[:1], relative_noise=9.0, seed=0)
    noise = draws.outcome[:, 0] - draws.latent[:, 0] - draws.coefficients[:, 0] - draws.coefficients[:, 1] * X[0, 0]
    assert stats.kstest(noise / (9 * draws.nugget).sqrt(), "norm").pvalue > 1e-4
