import numpy as np
import pytest
import torch

import torchstack as ts
from torchstack.stacking import merging, weighing


def fit_both(monkeypatch, *data, **options):
    """As it is, and with nothing merged."""
    merged = ts.fit(*data, **options)
    with monkeypatch.context() as patch:
        patch.setattr(merging, "_UNNOTICED", 0)
        return merged, ts.fit(*data, **options)


@pytest.mark.slow
@pytest.mark.parametrize("local_sill", [True, False])
def test_default_fits_keep_fewer_candidates_and_predict_as_well(local_sill, monkeypatch):
    counts, scores = np.zeros(2), np.zeros(2)
    for seed in range(3):
        (coords, y, _), (new, truth, _), _, _ = ts.experiments.simulate("simulation4", 1400, num_test=700, seed=seed)
        for j, stack in enumerate(fit_both(monkeypatch, coords, y, local_sill=local_sill)):
            counts[j] += (stack.weights > 0).sum().item()
            scores[j] += ts.metrics.crps(stack.predict(new), truth).item()
            assert stack.gap < 1e-8
    assert counts[0] < counts[1] and scores[0] < 1.005 * scores[1]


@pytest.mark.parametrize(("n", "shift"), [(255, 0.02), (700, 0.1)])
def test_the_map_moves_by_little_and_least_where_merging_begins(n, shift, monkeypatch):
    (coords, y, X), (new, _, new_X), _, _ = ts.experiments.simulate("simulation4", n + 200, num_test=200)
    merged, whole = (x.predict(new, new_X) for x in fit_both(monkeypatch, coords, y, X, trend="linear"))
    assert ((merged.mean - whole.mean) / whole.stddev).square().mean().sqrt() < shift


def test_given_candidates_are_never_merged():
    coords, y, X = ts.experiments.simulate("simulation4", 700).train
    candidates = ts.grid(decay=[3, 8, 20], nu=[0.5, 1.5], noise_ratio=[0.1, 0.5])
    table = ts.cross_validate(candidates, coords, y, X).log_prob(y[:, None])
    weights = ts.fit(coords, y, X, candidates=candidates).weights
    assert torch.allclose(weights, ts.stack_densities(table).weights, atol=1e-6) and (weights > 0).sum() > 1


def test_nothing_is_merged_under_a_few_folds(monkeypatch):
    coords, y, _ = ts.experiments.simulate("simulation4", 700).train
    merged, whole = fit_both(monkeypatch, coords, y, folds=ts.block_folds(coords, 5))
    assert torch.equal(merged.weights, whole.weights) and (whole.weights > 0).sum() > 1


def test_a_plain_default_fit_solves_for_its_weights_once(monkeypatch):
    tables, solve = [], weighing.stack_densities
    monkeypatch.setattr(weighing, "stack_densities", lambda table, **options: tables.append(table) or solve(table))
    ts.fit(*ts.experiments.simulate("simulation4", 500).train)
    assert len(tables) == 1
