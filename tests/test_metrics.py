import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import integrate, stats

import torchstack as ts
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


def test_limits_are_scored_as_limits():
    loc, y, below = np.array([-1.0, 0.3, 2, -2]), np.array([0, 0.5, 1.5, 1]), np.array([True, False, False, True])
    floors, each = [0, 0, 1, 1], stats.norm(loc)
    found = ts.metrics.scores(torch.distributions.Normal(torch.tensor(loc), 1), y, censored=below)

    def crps(mean, floor, value):
        inside = integrate.quad(lambda x: stats.norm.cdf(x - mean) ** 2, floor, value)[0]
        return inside + integrate.quad(lambda x: stats.norm.sf(x - mean) ** 2, value, 20)[0]

    close(found["crps"], np.mean(list(map(crps, loc, floors, y))), 1e-6)
    close(found["mean_log_density"], np.where(below, each.logcdf(y), each.logpdf(y)).mean(), 1e-8)
    close([found["mae"], found["coverage"]], [0.7 / 4, 1])


def test_held_out_predictions_remember_their_limits_and_so_rank_fits_as_the_truth_does():
    coords, truth, _ = ref.field(80)
    limit = np.median(truth)
    y, below = truth.clip(limit), truth < limit
    stack = ts.fit(coords, y, censored=below)
    for found in (stack.held_out, stack.validate(3)):
        close(ts.metrics.crps(found[10:], y[10:]), ts.metrics.crps(found[10:], y[10:], censored=below[10:]))
        close(ts.metrics.crps(found, truth), ts.metrics.crps(found, truth, censored=0 * below))
    table = ts.metrics.compare({"ignored": ts.fit(coords, y).held_out, "censored": stack.held_out}, y)
    assert table.crps.idxmin() == table.mean_log_density.idxmax() == "censored"
