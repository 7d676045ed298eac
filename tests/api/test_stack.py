import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.conjugate import prediction

COORDS, Y, X = ref.field(60)


@pytest.fixture(scope="module")
def stack():
    return ts.fit(COORDS, Y, X, candidates=ref.small_grid(), prior=ref.PRIOR, folds=5)


def test_draws_follow_the_weights_and_the_marginals(stack):
    draws = stack.sample(20_000, COORDS[:1] + 0.05, X[:1], seed=1)
    assert np.abs(ref.array(draws.candidate.bincount(minlength=8) / 20_000 - stack.weights)).max() < 0.015
    marginals = [(draws.outcome[:, 0], stack.predict(COORDS[:1] + 0.05, X[:1])), (draws.nugget, stack.nugget)]
    for values, marginal in marginals:
        assert stats.kstest(marginal.cdf(values), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_a_seed_repeats_and_leaves_the_global_generators_alone(solver):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    fits = [ts.fit(COORDS, Y, candidates=ref.small_grid(), folds=4, seed=seed, solver=solver) for seed in (3, 3, 4)]
    draws = [fit.sample(5, seed=1).latent for fit in fits]
    assert torch.equal(draws[0], draws[1]) and not torch.equal(fits[0].weights, fits[2].weights)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert not torch.equal(fits[0].sample(5).latent, fits[0].sample(5).latent)
    assert fits[0].sample(2, COORDS[:0]).outcome.shape == (2, 0)


@pytest.mark.real_device
def test_a_stack_survives_pickle_deepcopy_and_a_worker():
    stack = ts.fit(COORDS, Y, X, candidates=ref.small_grid(), prior=ref.PRIOR, folds=5)
    expected = stack.predict(COORDS, X)
    with_graph = ts.fit(COORDS, Y, X, candidates=ref.small_grid().requires_grad_(), prior=ref.PRIOR, folds=5)
    for clone in (pickle.loads(pickle.dumps(stack)), copy.deepcopy(stack), copy.deepcopy(with_graph)):
        same(clone.predict(COORDS, X), expected, 1e-12)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same(pool.submit(stack.predict, COORDS, X).result(), expected, 1e-12)


@pytest.mark.host
def test_many_targets_go_in_bounded_batches_with_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(prediction, "_KEPT_SHARE", 0)
    stack, targets = ts.fit(COORDS, Y, candidates=ref.small_grid()[:1]), np.random.default_rng(0).random((60_000, 2))
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        result = stack.predict(targets, progress=True)
    assert max(event.cpu_memory_usage for event in profile.events()) < 8 * 60 * 60_000 / 2
    assert "predictions" in capsys.readouterr().err
    close(result.mean[-3:], stack.predict(targets[-3:]).mean)


def test_the_summary_reports_what_the_stack_holds(stack):
    text, best = str(stack), int(stack.weights.argmax())
    assert f"{stack.weights[best]:.3f}  {best}: {stack.candidates[best].kernel}" in text
    assert f"{stack.coefficients.interval(0.95)[0][1]:.5g}" in text
    assert f"5-fold cross-validation: RMSE {ts.metrics.rmse(stack.held_out, Y):.4g}" in text
    assert "Exact()" in text and "no spatial structure" not in text


@pytest.mark.parametrize(
    ("decay", "noise_ratio", "advice"),
    [
        ([40, 80, 160], 0.1, "smallest decay; widen it with smaller"),
        (4, [1e-5, 1e-4], "largest noise_ratio; widen it with larger"),
    ],
)
def test_the_summary_says_which_way_to_widen_a_grid(decay, noise_ratio, advice):
    assert advice in str(ts.fit(COORDS, Y, X, candidates=ts.grid(decay=decay, nu=1.5, noise_ratio=noise_ratio)))


def test_repeated_targets_are_drawn_once(stack):
    once, thrice = (stack.sample(5, np.tile(COORDS[:9] + 0.1, (k, 1)), np.tile(X[:9], (k, 1)), seed=0) for k in (1, 3))
    close(thrice.latent, once.latent.repeat(1, 3))
