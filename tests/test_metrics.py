import numpy as np
import pytest
import reference as ref
import torch
from scipy import stats

from torchstack import metrics


def test_scores_equal_their_formulas_for_a_normal():
    mean, y = np.array([0.0, 1, 2, 4]), np.array([0.5, 6, 1, -1])
    z, half = (y - mean) / 2, 2 * stats.norm.ppf(0.975)
    expected = {
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "mae": np.abs(y - mean).mean(),
        "correlation": stats.pearsonr(y, mean)[0],
        "mean_log_density": stats.norm(mean, 2).logpdf(y).mean(),
        "crps": 2 * np.mean(z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5),
        "coverage": 0.5,
        "interval_score": 2 * half + 40 * np.maximum(np.abs(y - mean) - half, 0).mean(),
    }
    assert metrics.scores(
        torch.distributions.Normal(torch.tensor(mean, device=ref.DEVICE), 2), y[:, None]
    ) == pytest.approx(expected, rel=1e-7)
    with pytest.warns(UserWarning, match="constant"):
        assert metrics.correlation([1, 1], [1, 2]).isnan()
