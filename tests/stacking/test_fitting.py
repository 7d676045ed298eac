import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same

import torchstack as ts
from torchstack import experiments

COORDS, Y, X = ref.field(60)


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


def test_intervals_cover_in_the_papers_third_simulation():
    coverage = []
    for seed in range(6):
        train, test, _, _ = experiments.simulate("simulation3", 900, num_test=600, seed=seed)
        options = experiments.paper_options("simulation3")
        stack = ts.fit(*train, candidates=options["candidates"], prior=options["prior"], folds=10)
        coverage.append(ts.metrics.coverage(stack.predict(test[0], test[2]), test[1]))
    assert 0.93 <= np.mean(coverage) <= 0.97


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


def test_a_keyword_of_fit_that_another_function_cannot_use_is_refused():
    with pytest.raises(TypeError, match=r"propose\(\) got an unexpected keyword argument 'folds'"):
        ts.propose(COORDS, Y, folds=3)
    with pytest.raises(TypeError, match=r"fit\(\) missing a required argument: 'y'"):
        ts.fit(COORDS)
