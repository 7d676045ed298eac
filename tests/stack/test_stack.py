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
from torchstack import batching, experiments, prediction

COORDS, Y, X = ref.field(60)


@pytest.fixture(scope="module")
def stack():
    return ts.fit(COORDS, Y, X, candidates=ref.small_grid(), prior=ref.PRIOR, folds=5)


@pytest.mark.parametrize("method", ["densities", "means"])
def test_fit_is_its_steps_taken_one_at_a_time(method):
    candidates, options = ref.small_grid(), {"prior": ref.PRIOR, "device": ref.DEVICE}
    stack = ts.fit(COORDS, Y, X, candidates=iter(candidates), method=method, folds=5, **options)
    held_out = ts.cross_validate(candidates, COORDS, Y, X, folds=5, **options)
    result = (
        ts.stack_means(held_out.mean, Y) if method == "means" else ts.stack_densities(held_out.log_prob(Y[:, None]))
    )
    close(stack.weights, result.weights)
    assert (stack.weights > 0).sum() > 1
    close(stack.held_out.mean, held_out.mean @ stack.weights)
    densities = [
        model.condition(COORDS, Y, X, **options).predict(COORDS + 0.01, X).log_prob(Y).exp() for model in candidates
    ]
    close(stack.predict(COORDS + 0.01, X).log_prob(Y).exp(), stack.weights @ torch.stack(densities))


def test_draws_follow_the_weights_and_the_marginals(stack):
    draws = stack.sample(20_000, COORDS[:1] + 0.05, X[:1], seed=1)
    assert np.abs(ref.array(draws.candidate.bincount(minlength=8) / 20_000 - stack.weights)).max() < 0.015
    marginals = [(draws.outcome[:, 0], stack.predict(COORDS[:1] + 0.05, X[:1])), (draws.nugget, stack.nugget)]
    for values, marginal in marginals:
        assert stats.kstest(marginal.cdf(values), "uniform").pvalue > 1e-4


def test_intervals_cover_in_the_papers_third_simulation():
    coverage = []
    for seed in range(6):
        train, test, _, _ = experiments.simulate("simulation3", 900, num_test=600, seed=seed)
        options = experiments.paper_options("simulation3")
        stack = ts.fit(*train, candidates=options["candidates"], prior=options["prior"], folds=10)
        coverage.append(ts.metrics.coverage(stack.predict(test[0], test[2]), test[1]))
    assert 0.93 <= np.mean(coverage) <= 0.97


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_a_seed_repeats_and_leaves_the_global_generators_alone(solver):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    fits = [ts.fit(COORDS, Y, candidates=ref.small_grid(), folds=4, seed=seed, solver=solver) for seed in (3, 3, 4)]
    draws = [fit.sample(5, seed=1).latent for fit in fits]
    assert torch.equal(draws[0], draws[1]) and not torch.equal(fits[0].weights, fits[2].weights)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert not torch.equal(fits[0].sample(5).latent, fits[0].sample(5).latent)
    assert fits[0].sample(2, COORDS[:0]).outcome.shape == (2, 0)


def test_a_stack_survives_pickle_deepcopy_and_a_worker(stack):
    expected = stack.predict(COORDS, X)
    with_graph = ts.fit(COORDS, Y, X, candidates=ref.small_grid().requires_grad_(), prior=ref.PRIOR, folds=5)
    for clone in (pickle.loads(pickle.dumps(stack)), copy.deepcopy(stack), copy.deepcopy(with_graph)):
        same(clone.predict(COORDS, X), expected, 1e-12)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same(pool.submit(stack.predict, COORDS, X).result(), expected, 1e-12)


def test_many_targets_go_in_bounded_batches_with_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(prediction, "_KEPT_BYTES", 0)
    stack, targets = ts.fit(COORDS, Y, candidates=ref.small_grid()[:1]), np.random.default_rng(0).random((60_000, 2))
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        result = stack.predict(targets, progress=True)
    assert max(event.cpu_memory_usage for event in profile.events()) < 8 * 60 * 60_000 / 2
    assert "predictions" in capsys.readouterr().err
    close(result.mean[-3:], stack.predict(targets[-3:]).mean)


def test_progress_is_silent_off_a_terminal():
    assert batching.progress_bar(10, "work", None).disable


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


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
@pytest.mark.parametrize("folds", ["loo", 4])
@pytest.mark.parametrize("method", ["densities", "means"])
def test_a_candidate_that_cannot_be_factorised_is_named_and_gets_no_weight(solver, folds, method):
    bad, good = ts.ConjugateGP(ts.Matern(10, decay=1e-4), 0), ref.small_grid().requires_grad_()
    y, options = torch.tensor(Y, requires_grad=True), {"solver": solver, "folds": folds}
    with pytest.warns(UserWarning, match=r"candidate 0, .*nu=10"):
        stack = ts.fit(COORDS, y, candidates=[bad, *good], method=method, **options)
        held_out = ts.cross_validate([bad, *good], COORDS, Y, **options)
    assert stack.weights[0] == 0 and "candidate 0" in str(stack)
    assert (
        ts.stack_means(held_out.mean, Y).weights[0] == ts.stack_densities(held_out.log_prob(Y[:, None])).weights[0] == 0
    )
    same(stack.predict(COORDS), ts.fit(COORDS, Y, candidates=good, method=method, **options).predict(COORDS))
    stack.predict(COORDS).mean.sum().backward()
    assert y.grad.isfinite().all() and all(p.grad.isfinite().all() for p in good.parameters())
    with pytest.raises(ValueError, match="no candidate could be factorised"):
        ts.fit(COORDS, Y, candidates=[bad], **options)


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_a_nearly_singular_candidate_has_no_negative_variance(solver):
    stack = ts.fit(COORDS, Y, candidates=ts.grid(decay=0.05, nu=5, noise_ratio=1e-12), solver=solver)
    for result in (stack.held_out, stack.predict(COORDS), stack.predict(COORDS + 1e-9, target="latent")):
        assert (result.variance >= 0).all() and result.stddev.isfinite().all()
