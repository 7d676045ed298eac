import numpy as np
import pytest
import reference as ref
import torch
from reference import close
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


def test_compare_has_the_scores_and_the_standard_errors_of_a_paired_bootstrap():
    rng = np.random.default_rng(0)
    y, shared = rng.normal(size=(2, 400))
    means = {"first": y + shared, "second": y + 0.8 * shared + 0.3 * rng.normal(size=400)}
    predictions = {label: torch.distributions.Normal(torch.tensor(mean), 0.9) for label, mean in means.items()}
    table, resampled = metrics.compare(predictions, y), rng.integers(400, size=(4000, 400))
    for name in ("rmse", "mae", "crps", "mean_log_density", "coverage"):
        scores = np.array([getattr(metrics, name)(prediction, y) for prediction in predictions.values()])
        close(table[name], scores)
        close(table[f"{name}_difference"], scores - scores[0])
    errors = np.stack([(mean - y)[resampled] for mean in means.values()])
    for name, scores in {"rmse": np.sqrt(np.mean(errors**2, 2)), "mae": np.abs(errors).mean(2)}.items():
        close(table[f"{name}_se"] / np.std(scores[1] - scores[0]), [0, 1], 0.03)


def test_compare_refuses_predictions_without_labels():
    with pytest.raises(TypeError, match="must be a dict by label"):
        metrics.compare([torch.distributions.Normal(torch.zeros(3), 1)], [0, 1, 2])
