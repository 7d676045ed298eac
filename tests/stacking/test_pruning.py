from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats

import torchstack as ts
from torchstack.stacking import pruning, weighing

RNG = np.random.default_rng(0)


def test_a_near_copy_goes_and_a_part_of_the_true_mixture_stays():
    y = RNG.normal(size=4000) + RNG.choice([-2, 2], 4000)
    table = torch.tensor(stats.norm.logpdf(y[:, None], [-2, 2.03, 1.97, 30]))
    pruned, contenders = pruning.prune(table, 4, torch.ones(4, dtype=torch.bool))
    kept = pruned.isfinite().all(0)
    assert kept[0] and kept[1:3].sum() == 1 and not kept[3]
    assert torch.equal(contenders, kept) and torch.equal(pruned[:, kept], table[:, kept])


def test_a_light_candidate_stays_if_it_alone_can_explain_a_row():
    table = torch.zeros(5000, 2, dtype=torch.float64)
    table[0, 0], table[1:, 1] = -torch.inf, -50
    assert torch.equal(pruning.prune(table, 2, None)[0], table)


@pytest.mark.slow
@pytest.mark.parametrize("local_sill", [True, False])
def test_default_fits_keep_fewer_candidates_and_predict_as_well(local_sill, monkeypatch):
    counts, scores = np.zeros(2), np.zeros(2)
    for seed in range(3):
        (coords, y, X), (new, truth, new_X), _, _ = ts.experiments.simulate(
            "simulation4", 1400, num_test=700, seed=seed
        )
        for j, rows in enumerate((500, np.inf)):
            monkeypatch.setattr(pruning, "_MANY_ROWS", rows)
            stack = ts.fit(coords, y, X, local_sill=local_sill)
            counts[j] += (stack.weights > 0).sum().item()
            scores[j] += ts.metrics.crps(stack.predict(new, new_X), truth).item()
            assert stack.gap < 1e-8
    assert counts[0] < counts[1] and scores[0] < 1.005 * scores[1]


def test_given_candidates_are_never_dropped():
    coords, y, X = ts.experiments.simulate("simulation4", 700).train
    candidates = ts.grid(decay=[3, 8, 20], nu=[0.5, 1.5], noise_ratio=[0.1, 0.5])
    table = ts.cross_validate(candidates, coords, y, X).log_prob(y[:, None])
    weights = ts.fit(coords, y, X, candidates=candidates).weights
    assert torch.allclose(weights, ts.stack_densities(table).weights, atol=1e-6) and (weights > 0).sum() > 1


@pytest.mark.parametrize("own_folds", [False, True])
def test_nothing_is_dropped_under_folds_of_ones_own(own_folds, monkeypatch):
    coords, y, X = ts.experiments.simulate("simulation4", 700).train
    monkeypatch.setattr(weighing, "prune", spy := mock.Mock(wraps=pruning.prune))
    ts.fit(coords, y, X, folds=ts.block_folds(coords, 5) if own_folds else None)
    assert spy.called != own_folds
